"""Awkward inputs that must give right draws."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy import stats
from scipy.stats import beta, t
from support import assert_evidence, assert_expectation, recorded_compilations

import blackjax_mfm as bm
from blackjax_mfm.adaptation.job import Job
from blackjax_mfm.adaptation.presets import resolve

KEY = jax.random.key(0)


class Pair(NamedTuple):
    location: float
    scale: float


def numbered_normal(position):
    """Flat coordinate i has mean i, so that a mix-up of leaves shows."""
    flat = jnp.concatenate([jnp.ravel(leaf) for leaf in jax.tree.leaves(position)])
    return stats.norm.logpdf(flat, jnp.arange(flat.size)).sum()


def assert_numbered(result):
    flat = np.concatenate(
        [x.reshape(*x.shape[:2], -1) for x in jax.tree.leaves(result.samples)], -1
    )
    assert_expectation(flat, np.arange(flat.shape[2]))
    assert_expectation((flat - np.arange(flat.shape[2])) ** 2, 1)


@pytest.mark.parametrize(
    "position",
    [{"a": 0.0, "b": np.zeros((2, 3))}, (0.0, 0, np.zeros(8)), Pair(0.0, 1.0), 0.0, np.zeros(1)],
    ids=["dict", "tuple", "namedtuple", "scalar", "one"],
)
def test_draws_keep_the_structure(position):
    result = bm.sample(KEY, numbered_normal, position, num_samples=50)
    expected = jax.tree.map(lambda leaf: f"{(256, 50, *np.shape(leaf))}", position)
    assert jax.tree.map(lambda leaf: f"{leaf.shape}", result.samples) == expected
    assert_numbered(result)
    assert_evidence(result, 0)


def test_number_types_and_key_types_give_the_same_draws_and_compile_once():
    expected = bm.sample(KEY, numbered_normal, jnp.zeros(2)).samples
    calls = [(KEY, [0.0, 0.0]), (KEY, np.zeros(2, int)), (jax.random.PRNGKey(0), np.zeros(2))]
    other_key = jax.random.key(1)
    with recorded_compilations() as compiled:
        draws = [bm.sample(key, numbered_normal, position).samples for key, position in calls]
        other = bm.sample(other_key, numbered_normal, [0, 0]).samples
    assert not compiled
    for same in draws:
        np.testing.assert_array_equal(same, expected, strict=True)
    assert not np.array_equal(other, expected)


def test_data_changed_in_place_are_not_stale():
    data = {"centre": np.zeros(2)}

    def logdensity_fn(x):
        return stats.norm.logpdf(x, data["centre"]).sum()

    for centre in (1.0, 50.0):
        data["centre"] = np.full(2, centre)
        assert_expectation(bm.sample(KEY, logdensity_fn, np.zeros(2)).samples, centre)


@pytest.mark.slow
@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_x64_keeps_the_position_type(x64, two_modes, dtype):
    result = bm.sample(KEY, two_modes.logdensity_fn, np.zeros(2, dtype), num_steps=50)
    assert result.samples.dtype == dtype and np.isfinite(result.history.loss[-1])
    assert_expectation(result.samples[..., 0] < -1, 0.7)
    kernel = bm.mfm(two_modes.logdensity_fn, **result.parameters)
    assert jax.jit(kernel.step)(KEY, kernel.init(result.samples[0, 0]))[0].position.dtype == dtype


@pytest.mark.slow
def test_half_normal_written_with_where():
    result = bm.sample(KEY, lambda x: jnp.where(x > 0, -(x**2) / 2, -jnp.inf), 1.0)
    assert result.samples.min() > 0
    assert_expectation(result.samples, np.sqrt(2 / np.pi))
    assert_evidence(result, np.log(np.pi / 2) / 2)


def test_nan_outside_the_support():
    result = bm.sample(KEY, lambda x: 2 * jnp.log(x) - x, 1.0)
    assert_expectation(result.samples, 3)
    assert_evidence(result, np.log(2))


def test_nan_gradient_away_from_the_start_walls_nothing_off():
    result = bm.sample(KEY, lambda x: -(x**2) / 2 + jnp.where(x > 0, 0 * jnp.sqrt(x), 0), 1.0)
    assert_expectation(result.samples < 0, 0.5)


@pytest.mark.slow
def test_bounds_of_every_kind():
    def logdensity_fn(p):
        return -jnp.log(p["share"] * (1 - p["share"])) / 2 - p["tails"] @ jnp.array([1.0, -1.0])

    lower, upper = {"share": 0, "tails": [2, -np.inf]}, {"share": 1, "tails": [np.inf, 0]}
    result = bm.sample(KEY, logdensity_fn, {"share": 0.5, "tails": [3, -1]}, bounds=(lower, upper))
    share = result.samples["share"]
    assert 0 < share.min() and share.max() < 1
    assert_expectation(share < 0.01, beta.cdf(0.01, 0.5, 0.5))
    assert_expectation(result.samples["tails"], [3, -1])
    assert_evidence(result, np.log(np.pi) - 2)
    last = jax.tree.map(lambda x: x[:, -1], result.samples)
    np.testing.assert_allclose(
        result.sample_stats["lp"][:, -1], jax.vmap(logdensity_fn)(last), atol=1e-4
    )

    # The flow and the frozen kernel live in the user's space too.
    kernel = bm.mfm(logdensity_fn, **result.parameters)
    some = jax.tree.map(lambda x: x[:, ::10].reshape(2560, *x.shape[2:]), result.samples)
    move = jax.jit(jax.vmap(lambda key, x: kernel.step(key, kernel.init(x))))
    state, info = move(jax.random.split(KEY, 2560), some)
    assert info.acceptance_rate.mean() > 0.6
    assert_expectation(state.position["tails"].reshape(256, 10, 2), [3, -1])


@pytest.mark.slow
def test_cauchy_prior_with_a_narrow_likelihood():
    result = bm.sample(KEY, lambda x: stats.cauchy.logpdf(x) + stats.norm.logpdf(x, 30, 0.01), 0.0)
    assert result.history.temperature[-1] == 1
    assert_expectation((np.asarray(result.samples, float) - 30) ** 2, 1e-4)
    assert_evidence(result, -np.log(np.pi * 901))


def test_student_t():
    result = bm.sample(KEY, lambda x: stats.t.logpdf(x, 3).sum(), np.zeros(2))
    levels = np.array([0.005, 0.05, 0.5, 0.95, 0.995])
    assert_expectation(result.samples[..., None] < t.ppf(levels, 3), levels)
    assert_evidence(result, 0)


def test_raw_scales_far_mean_and_strong_correlation():
    mean, scale = np.array([5.0, -300.0, 5e4]), np.array([1e-3, 1.0, 1e4])
    whitener = np.linalg.inv(np.linalg.cholesky(0.999 + 0.001 * np.eye(3)))

    def white(x):
        return ((x - mean) / scale) @ whitener.T

    result = bm.sample(KEY, lambda x: -jnp.sum(white(x) ** 2) / 2, np.zeros(3))
    z = white(np.asarray(result.samples, float))
    assert_expectation(z, 0)
    assert_expectation(z[..., None] * z[..., None, :], np.eye(3))


def test_large_constant_shifts_only_the_evidence(two_modes):
    result = bm.sample(KEY, lambda x: two_modes.logdensity_fn(x) - 1e4, np.zeros(2))
    assert_expectation(result.samples[..., 0] < -1, 0.7)
    assert_evidence(result, -1e4)


@pytest.mark.slow
def test_ragged_data_in_batches_compiles_each_program_once():
    rng = np.random.default_rng(0)
    groups = [rng.normal(i, 1, size) for i, size in enumerate([3, 40])]

    def logdensity_fn(x):
        return sum(stats.norm.logpdf(group, x[i]).sum() for i, group in enumerate(groups))

    with recorded_compilations() as compiled:
        result = bm.sample(KEY, logdensity_fn, np.zeros(2), batch_size=100)
    assert compiled.count("jit(evaluate_batch)") == 2  # one for each size of batch
    assert "jit(_local_moves)" not in compiled
    assert_expectation(result.samples, [group.mean() for group in groups])


def test_many_data_rows_are_batched_unasked():
    rows = np.ones(100_000)
    problem = Job.of(lambda x: -jnp.sum((rows - x) ** 2), 0.0, resolve({}))
    assert problem.placement.batch_size * len(rows) < 2**22


@pytest.mark.parametrize(("num_chains", "num_samples"), [(1, 400), (7, 3), (801, 10)])
@pytest.mark.slow
def test_any_number_of_chains(num_chains, num_samples):
    result = bm.sample(
        KEY, numbered_normal, np.zeros(10), num_chains=num_chains, num_samples=num_samples
    )
    assert result.samples.shape == (num_chains, num_samples, 10)
    # Draws of this target are nearly independent.
    assert_expectation((result.samples - np.arange(10)).reshape(-1, 1) ** 2, 1)


def test_too_few_chains_for_an_own_loop_states_the_minimum():
    with pytest.raises(ValueError, match="at least 16"):
        bm.adaptive_mfm(numbered_normal).init(np.zeros((7, 2)), KEY)


def test_fewer_initial_positions_than_chains():
    starts = np.arange(8.0).reshape(4, 2)
    result = bm.sample(KEY, numbered_normal, np.zeros(2), initial_positions=starts, num_chains=256)
    assert result.samples.shape == (256, 100, 2)
    assert_numbered(result)
