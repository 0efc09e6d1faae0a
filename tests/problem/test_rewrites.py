"""The value and gradient that a run uses are those of a direct call, whatever is in the density."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import Phase, example, given, settings
from hypothesis import strategies as st
from support import assert_evidence, assert_expectation, problem_of
from test_closures import WRAPPERS

import blackjax_mfm as bm
from blackjax_mfm.problem import replay

KEY = jax.random.key(0)
DAYS = np.linspace(0, 3, 8, dtype=np.float32)


def with_ref(inner, data):
    def function(x):
        total = jax.new_ref(jnp.zeros_like(x))
        total[...] += inner(x) * data
        return total[...]

    return function


def with_stacked_scan(inner, data):
    def step(total, day):
        return total + day * data, inner(total) * day

    return lambda x: sum(y.sum(0) for y in jax.lax.scan(step, x, DAYS, reverse=True))


def with_custom_vmap(inner, data):
    scale = jax.custom_batching.sequential_vmap(lambda x: jnp.cos(x * data))
    return lambda x: inner(x) * scale(jax.lax.stop_gradient(x))


def with_old_random_bits(inner, data):
    def function(x):
        with jax.threefry_partitionable(False):
            return inner(x) + data * jax.random.normal(jax.random.key(1), x.shape)

    return function


def with_unused_check(inner, data):
    checked = jax.jit(lambda x: (inner(x) + data, eqx.error_if(x, x[0] < 99, "unused")))
    return lambda x: checked(x)[0]


def nan_if_large(value, x):
    return eqx.error_if(value, x > 0.5, "far", on_error="nan")


PIECES = WRAPPERS | {
    "ref": with_ref,
    "stacked scan": with_stacked_scan,
    "custom_vmap": with_custom_vmap,
    "random bits": with_old_random_bits,
    "unused check": with_unused_check,
    "sines": lambda inner, data: lambda x: jnp.cos(jnp.outer(DAYS, inner(x)) + data).mean(0),
    "check": lambda inner, data: lambda x: eqx.error_if(inner(x), x[0] > 1e9, "far") * data,
    "nan check": lambda inner, data: (
        lambda x: jnp.nan_to_num(eqx.error_if(inner(x), x[0] > 0, "far", on_error="nan")) + data
    ),
    "mapped nan check": lambda inner, data: (
        lambda x: jnp.nan_to_num(jax.vmap(nan_if_large)(inner(x), x)) + data
    ),
    "linalg": lambda inner, data: lambda x: jnp.linalg.solve(jnp.eye(2) + data**2, inner(x)),
}


def assert_as_direct_call(logdensity_fn, points):
    evaluate = problem_of(logdensity_fn, points[0]).evaluator()
    direct = jax.jit(logdensity_fn), jax.jit(jax.grad(logdensity_fn))
    values, gradients = (np.array(list(map(function, points))) for function in direct)
    for ours, theirs in zip(evaluate.raw(points), (values, gradients), strict=True):
        np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-4)
    alone = jax.jit(jax.vmap(evaluate.density))(points)
    np.testing.assert_allclose(alone, values, rtol=1e-4, atol=1e-4)


def assert_pieces_as_direct_call(names, seed):
    rng, function = np.random.default_rng(seed), jnp.tanh
    for name in names:
        function = PIECES[name](function, jnp.asarray(rng.normal(size=2), np.float32))
    points = np.float32([[-0.5, 1], [0.3, -0.2], *rng.normal(size=(2, 2))])
    assert_as_direct_call(lambda x: function(x).sum(), points)


@pytest.mark.parametrize("name", PIECES)
def test_each_piece(name):
    assert_pieces_as_direct_call([name], 0)


# A reference cannot be made inside a custom derivative, in a direct call either.
nestings = st.tuples(
    st.lists(st.sampled_from(sorted(PIECES.keys() - {"ref"})), min_size=2, max_size=3),
    st.sampled_from([[], ["ref"], ["ref", "jit"], ["ref", "scan"]]),
).map(lambda parts: parts[0] + parts[1])


@example(["remat", "ref", "scan"], 67)
@settings(max_examples=8, phases=[Phase.generate])  # shrinking would compile for minutes
@given(nestings, st.integers(0, 99))
def test_nested_pieces(names, seed):
    assert_pieces_as_direct_call(names, seed)


@pytest.mark.slow
@settings(max_examples=100, phases=[Phase.generate])
@given(nestings, st.integers(0, 99))
def test_many_nested_pieces(names, seed):
    assert_pieces_as_direct_call(names, seed)


@pytest.mark.parametrize("primitive", ["jit", "scan", "cond", "custom_jvp_call", "sin"])
def test_what_a_rule_cannot_read_runs_as_written(monkeypatch, primitive):
    asked = []

    def outdated(self, equation, args, raised):
        asked.append(primitive)
        return equation.params["a parameter that JAX has dropped"]

    monkeypatch.setitem(replay._RULES, primitive, outdated)
    assert_pieces_as_direct_call(["custom_jvp", "jit", "cond", "scan"], 0)
    assert asked


def test_data_in_a_reference_are_read():
    centre = jax.new_ref(jnp.ones(2))

    def logdensity_fn(x):
        return -jnp.sum((x - centre[...]) ** 2) / 2

    assert_expectation(bm.sample(KEY, logdensity_fn, np.zeros(2)).samples, 1)
    centre[...] += 2
    assert_expectation(bm.sample(KEY, logdensity_fn, np.zeros(2)).samples, 3)


def two_modes_behind_a_check(x):
    x = eqx.error_if(x, jnp.abs(x).max() > 15, "too far", on_error="nan")
    terms = jax.scipy.stats.norm.logpdf(x, np.array([[0], [8]]), 0.5).sum(axis=1)
    return jax.nn.logsumexp(terms) - np.log(2)


def test_an_error_that_gives_nan_spoils_only_its_own_point():
    result = bm.sample(KEY, two_modes_behind_a_check, np.zeros(2))
    assert_expectation(result.samples > 4, 0.5)
    assert_evidence(result, 0)
    kernel = bm.mfm(two_modes_behind_a_check, **result.parameters)
    states = jax.jit(jax.vmap(kernel.init))(np.float32([[0, 0], [20, 0]]))
    assert np.isfinite(states.logdensity).tolist() == [True, False]


@pytest.mark.parametrize("make_key", [jax.random.key, jax.random.PRNGKey])
def test_a_key_made_in_the_density_is_of_the_callers_kind(make_key):
    def logdensity_fn(x):
        return -jnp.sum((x - 5 * jax.random.normal(make_key(1), (2,))) ** 2) / 2

    with jax.default_prng_impl("rbg"):
        centre = 5 * jax.random.normal(make_key(1), (2,))
        assert_expectation(bm.sample(KEY, logdensity_fn, np.zeros(2)).samples, centre)


@pytest.mark.parametrize("precision", ["default", "highest"])
def test_every_move_multiplies_matrices_as_a_direct_call_does(precision):
    design = np.ones((37, 2), np.float32)
    flow = bm.Flow.create(np.zeros(2))
    kernel = bm.mfm(lambda x: -jnp.sum((design @ x) ** 2), flow, 0.1, num_temperatures=2)
    with jax.default_matmul_precision(precision):
        step = jax.jit(jax.vmap(lambda key, x: kernel.step(key, kernel.init(x))))
        lowered = step.lower(jax.random.split(KEY, 3), np.zeros((3, 2), np.float32)).as_text()
    products = [line for line in lowered.splitlines() if "dot_general" in line and "37x" in line]
    assert len(products) >= 4
    assert {"HIGHEST" in line for line in products} == {precision == "highest"}
