"""Bounds that are very wide, very close, or that the mass lies against."""

import warnings

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import example, given, settings
from hypothesis import strategies as st
from jax.scipy import stats
from scipy.stats import beta, gamma
from support import assert_evidence, assert_expectation, problem_of

import blackjax_mfm as bm

KEY = jax.random.key(0)
LARGEST = float(np.finfo(np.float32).max)


def normal(x):
    return stats.norm.logpdf(x).sum()


sizes = st.sampled_from([0.5, 3.0, 1e3, 1e8, 1e30, LARGEST, np.inf])


@settings(max_examples=20)
@example(1e8, 0.5, 0)
@given(sizes, sizes, st.integers(0, 99))
def test_the_map_keeps_the_digits_of_a_position_and_knows_its_slope(below, above, seed):
    space = problem_of(normal, np.full(1, 0.1), bounds=(-below, [above])).space
    rng = np.random.default_rng(seed)
    for x in np.float32(rng.uniform(-0.4, 0.4, (4, 1)) * np.c_[[1, 1, below, above]].clip(max=1e6)):
        if -below < x[0] < above:
            coordinates, back = space.unconstrain(x)
            (again, log_det), slope = space.constrain(coordinates), slope_of(space, coordinates)
            np.testing.assert_allclose(again, x, rtol=1e-5, atol=1e-6)
            np.testing.assert_allclose([log_det, -back], np.log(np.abs(slope)), atol=1e-4)


def slope_of(space, coordinates):
    return jax.grad(lambda u: space.constrain(u)[0][0])(jnp.asarray(coordinates))[0]


@pytest.mark.parametrize(
    ("bounds", "mean"),
    [
        ((-1e8, 1e8), 0),
        ((-1e6, 3e8), 0),
        ((-1e8, None), 0),
        ((None, 1e12), 0),
        ((-LARGEST, LARGEST), 0),
        ((0, LARGEST), 7),
    ],
    ids=str,
)
def test_wide_bounds_cost_no_precision(bounds, mean):
    result = bm.sample(KEY, lambda x: normal(x - jnp.array(mean)), [0.5, 1.0], bounds=bounds)
    assert_expectation(result.samples, mean)
    assert_expectation((result.samples - mean) ** 2, 1)
    assert_evidence(result, 0)
    assert len(np.unique(result.samples[..., 0])) > 20_000


def test_mass_as_wide_as_its_wide_bounds_is_no_flat_direction():
    result = bm.sample(KEY, lambda x: normal(x / 1e20 - 3), np.zeros(2), bounds=(-1e22, 1e22))
    assert_expectation(result.samples / 1e20, 3)
    assert_evidence(result, 2 * np.log(1e20))


@pytest.mark.slow
def test_wide_bounds_go_with_the_checkpoint_and_the_flow(tmp_path):
    def run(**options):
        return bm.sample(KEY, normal, [0.5, 1.0], bounds=(-1e6, 3e8), **options)

    run(num_samples=50, checkpoint=tmp_path / "run")
    result = run(checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(result.samples, run().samples)
    result.parameters["flow"].save(tmp_path / "flow")
    flow, x = bm.Flow.load(tmp_path / "flow"), result.samples[:, -1]
    np.testing.assert_allclose(jax.vmap(flow.log_prob)(x), jax.vmap(normal)(x), atol=0.2)


def test_a_flow_for_existing_draws_keeps_their_digits_within_wide_bounds():
    draws = np.random.default_rng(0).normal(size=(2000, 2))
    flow = bm.fit_flow(KEY, draws, bounds=(-1e30, 1e20), max_steps=0)
    misfits = jax.vmap(flow.log_prob)(draws) - jax.vmap(normal)(draws)
    assert np.abs(misfits).mean() < 0.1


def warnings_of(logdensity_fn, start, bounds):
    with warnings.catch_warnings(action="ignore"):
        return bm.sample(KEY, logdensity_fn, {"p": start}, bounds=bounds).warnings


@pytest.mark.parametrize(
    ("law", "bounds", "named", "lost"),
    [
        (
            lambda p: stats.beta.logpdf(p, 0.1, 0.1),
            (0, 1),
            "upper bound 1.0",
            beta.cdf(6e-8, 0.1, 0.1),
        ),
        (
            lambda p: stats.gamma.logpdf(p, 0.01),
            (0, None),
            "lower bound 0.0",
            gamma.cdf(1e-38, 0.01),
        ),
        (
            lambda p: stats.gamma.logpdf(p, 0.01, scale=1000),  # this underflows before `p` does
            *((0, None), "lower bound 0.0", gamma.cdf(1e-38, 0.01)),
        ),
    ],
)
def test_mass_against_a_bound_is_named_and_weighed(law, bounds, named, lost):
    message = warnings_of(lambda x: law(x["p"]), 0.5, bounds)[0]
    assert f"has p within rounding of its {named} in float32" in message
    assert float(message.split("about ")[1].split("%")[0]) == pytest.approx(100 * lost, rel=0.25)


@pytest.mark.slow
def test_mass_against_a_bound_in_float64(x64):
    message = warnings_of(lambda x: stats.beta.logpdf(x["p"], 0.05, 0.05), 0.5, (0, 1))[0]
    assert "has p within rounding of its upper bound 1.0 in float64" in message


@pytest.mark.parametrize(
    "law",
    [lambda x: stats.beta.logpdf(x, 0.5, 0.5, 2, 3), lambda x: stats.expon.logpdf(x, 2, 5e-4)],
    ids=["pole", "steep"],
)
def test_mass_that_is_only_near_a_bound_is_right_and_unwarned(law):
    assert_evidence(bm.sample(KEY, law, 2.5, bounds=(2, 5)), 0)


def test_an_interval_of_a_few_floats_names_their_type():
    messages = warnings_of(
        lambda x: stats.beta.logpdf((x["p"] - 1) / 1e-6, 2, 2), 1 + 5e-7, (1, 1.000001)
    )
    assert "bound 1.000001 in float32" in messages[0] and "float32 is too coarse" in messages[1]


@pytest.mark.parametrize("start", [1.001, 1.5, 2.0])
def test_mass_within_one_float_of_a_bound_is_not_called_improper(start):
    try:
        message = warnings_of(lambda x: -1e9 * (x["p"] - 1), start, (1, None))[0]
    except ValueError as error:
        message = str(error)
    assert "float32" in message and "bound 1.0" in message and "improper" not in message
