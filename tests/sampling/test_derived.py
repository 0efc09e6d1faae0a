"""`has_aux`, `Result.derived` and `Result.best`."""

import collections
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_evidence

import blackjax_mfm as bm
from blackjax_mfm.problem import constrain_all, space_of

KEY, START = jax.random.key(0), np.array([0.3, 0.4])
SMALL = {"num_samples": 50, "num_chains": 128}


def plain(x):
    return -((x - 1) ** 2).sum(axis=-1) / 2


def with_aux(x):
    return plain(x), {"sum": x.sum(axis=-1), "pair": (x**2, x[..., 0] > 1)}


def assert_derived(result):
    expected = with_aux(np.asarray(result.samples))[1]
    assert jax.tree.structure(result.derived) == jax.tree.structure(expected)
    jax.tree.map(lambda *x: np.testing.assert_allclose(*x, 1e-5, 1e-6), result.derived, expected)


def num_distinct(result):
    return len(np.unique(np.concatenate(result.samples), axis=0))


def test_a_jax_function_costs_one_more_call_a_distinct_draw():
    bare = bm.sample(KEY, plain, START, **SMALL)
    result = bm.sample(KEY, with_aux, START, has_aux=True, **SMALL)
    assert_derived(result)
    np.testing.assert_array_equal(result.samples, bare.samples)
    counts = [x.diagnostics["logdensity_evaluations"] for x in (bare, result)]
    assert bare.derived is None and counts[1] - counts[0] == num_distinct(result)
    assert "\nsum " in result.summary() and "\nsum " in result.summary(mode=0)
    np.testing.assert_array_equal(result.to_arviz().posterior["sum"], result.derived["sum"])


@pytest.mark.parametrize("vectorized", [False, True])
def test_a_numpy_function_through_a_pool_and_a_checkpoint(vectorized, tmp_path):
    calls, values = [], []

    def counted(x):
        calls.extend(map(bytes, np.atleast_2d(x)))
        values.extend(np.atleast_1d(plain(x)))
        return with_aux(x)

    def run():
        density = bm.from_numpy(counted, vectorized=vectorized, pool=pool, has_aux=True)
        return bm.sample(KEY, density, START, checkpoint=tmp_path / "run.npz", **SMALL)

    with ThreadPoolExecutor(2) as pool:
        result = run()
        assert len(calls) == result.diagnostics["logdensity_evaluations"]
        assert max(collections.Counter(calls).values()) == 2
        assert result.best.logdensity == pytest.approx(max(values), abs=1e-5)
        again = run()
    assert_derived(result)
    assert_derived(again)
    np.testing.assert_array_equal(again.best.position, result.best.position)


@pytest.mark.parametrize("budget", [400, 12_000])
def test_a_stopped_run_has_derived_values_and_its_best_point(budget):
    values = []

    def recorded(x):
        values.append(plain(x))
        return with_aux(x)

    options = {"has_aux": True, "max_evaluations": budget, "bounds": (-3, 4), "num_samples": 500}
    with pytest.warns(bm.MFMWarning, match="The budget ran out"):
        result = bm.sample(KEY, bm.from_numpy(recorded), START, **options)
    assert_derived(result)
    assert len(values) <= budget and len(result.warnings) == 1
    assert result.best.logdensity == pytest.approx(max(values), abs=1e-3)
    assert result.best.logdensity == pytest.approx(plain(result.best.position), abs=1e-5)


def test_the_best_point_is_of_the_users_density_and_not_the_unconstrained_one():
    result = bm.sample(KEY, lambda x: jnp.log(x) - x, 5.0, bounds=(0, np.inf))
    assert result.best.position == pytest.approx(1, abs=0.01)
    assert result.best.logdensity >= result.sample_stats["lp"].max()
    assert result.modes.peaks == pytest.approx([1], abs=0.01)


@settings(max_examples=20)
@given(st.integers(0, 2**32 - 1))
def test_log_determinants_on_the_host_are_those_of_the_map(seed):
    bounds = [-1e5, 2, -np.inf, 0, -np.inf, 1], [3, np.inf, 7, 6, np.inf, 1e7]
    space = space_of(np.full(6, 2.5), bounds, np.arange(6) == 3)
    points = np.random.default_rng(seed).normal(0, 5, (8, 6)).astype(space.dtype)
    expected = constrain_all(space, points)[1]
    np.testing.assert_allclose(space.bounds.log_dets(points), expected, atol=1e-4)


@pytest.mark.parametrize(
    ("density", "has_aux", "message"),
    [
        (plain, True, "must return a pair"),
        (with_aux, False, "has_aux=True"),
        (lambda x: (plain(x), {"name": "text"}), True, r"derived\['name'\] is a str"),
        (bm.from_numpy(plain, has_aux=True), False, "must return a tuple"),
        (bm.from_numpy(with_aux), False, "has_aux=True"),
    ],
)
def test_a_wrong_return_value_is_named(density, has_aux, message):
    with pytest.raises(ValueError, match=message):
        bm.sample(KEY, density, START, has_aux=has_aux)


def test_ragged_derived_values_do_not_cost_the_draws():
    density = bm.from_numpy(lambda x: (plain(x), x[x > 1]), has_aux=True)
    with pytest.warns(bm.MFMWarning, match="Derived values are missing"):
        result = bm.sample(KEY, density, START, **SMALL)
    assert result.derived is None
    assert_evidence(result, np.log(2 * np.pi))


@pytest.mark.parametrize("prior", ["bounds", "base"])
@pytest.mark.parametrize("floor", [-1e300, -1e30])
@pytest.mark.filterwarnings("ignore:overflow encountered in cast")
def test_a_start_on_a_floor_is_moved_to_an_allowed_point(prior, floor):
    def logdensity_fn(x):
        return jnp.where((jnp.abs(x - 6) < 0.6).all(), -50 * jnp.sum((x - 6) ** 2), floor)

    base = bm.Base(lambda x: -x @ x / 50, lambda key: 5 * jax.random.normal(key, (2,)))
    options = {"bounds": (-10, 10)} if prior == "bounds" else {"base": base}
    assert_evidence(bm.sample(KEY, logdensity_fn, START, **options), np.log(2 * np.pi / 100))
