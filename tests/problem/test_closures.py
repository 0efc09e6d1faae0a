"""Whatever a density closes over, a call uses today's values, and keeps none of them."""

import gc
import weakref

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import assert_expectation, problem_of, recorded_compilations

import blackjax_mfm as bm

KEY = jax.random.key(0)


def with_custom_jvp(inner, data):
    function = jax.custom_jvp(inner)
    # The rule has data of its own, which the value never shows.
    function.defjvp(lambda x, dx: (inner(*x), jax.jvp(inner, x, dx)[1] + data * dx[0]))
    return function


def with_custom_vjp(inner, data):
    function = jax.custom_vjp(inner)
    function.defvjp(lambda x: (inner(x), x), lambda x, g: (jax.vjp(inner, x)[1](g)[0] + data * g,))
    return function


def with_callback(inner, data):
    def offset(x):
        return jax.pure_callback(
            lambda x: np.float32(data) + 0 * np.asarray(x), x, x, vmap_method="expand_dims"
        )

    return lambda x: inner(x) + offset(jax.lax.stop_gradient(x))


def with_linear_solve(inner, data):
    product = jax.jit(lambda v: (2 + data**2) * v)
    return lambda x: jax.scipy.sparse.linalg.cg(product, inner(x))[0]


WRAPPERS = {
    "jit": lambda inner, data: jax.jit(lambda x: inner(x) * data),
    "remat": lambda inner, data: jax.checkpoint(lambda x: inner(x + data)),
    "scan": lambda inner, data: (
        lambda x: jax.lax.scan(lambda y, _: (jnp.sin(inner(y)) + data, None), x, length=2)[0]
    ),
    "cond": lambda inner, data: lambda x: jax.lax.cond(x[0] > 0, inner, lambda y: y * data, x),
    "custom_jvp": with_custom_jvp,
    "custom_vjp": with_custom_vjp,
    "callback": with_callback,
    "solve": with_linear_solve,
}
KINDS = {"numpy": np.float32, "jax": jnp.asarray, "scalar": lambda values: float(values[0])}
layers = st.lists(st.tuples(*map(st.sampled_from, (list(WRAPPERS), list(KINDS)))), max_size=4)


def nested(layers, values):
    function = jnp.tanh
    for (wrapper, kind), value in zip(layers, values, strict=False):
        function = WRAPPERS[wrapper](function, KINDS[kind](value))
    return function


@pytest.mark.slow
@settings(max_examples=25)
@given(layers.filter(len), st.integers(0, 3))
def test_nested_closures_agree_with_a_direct_call_after_a_change(layers, changed):
    rng, model = np.random.default_rng(0), {}
    values, points = rng.normal(size=(4, 2)), np.float32([[0.5, -1], [-0.3, 0.2]])

    def logdensity_fn(x):
        return model["function"](x).sum()

    for _ in range(2):
        values[changed % len(layers)] += 1
        model["function"] = nested(layers, values)
        problem = problem_of(logdensity_fn, np.zeros(2))
        direct = jax.jit(jax.vmap(jax.value_and_grad(lambda x: logdensity_fn(x))))(points)
        for ours, theirs in zip(problem.evaluator()(points), direct, strict=True):
            np.testing.assert_allclose(ours, theirs, rtol=1e-4, atol=1e-5)
    with recorded_compilations() as compiled:
        problem_of(logdensity_fn, np.zeros(2))
    assert not compiled


def jitted_likelihood(centre):
    data = jnp.full(3, centre)
    return jax.jit(lambda x: -jnp.sum((x - data) ** 2) / 2)


def test_a_rebuilt_likelihood_gives_the_new_posterior_and_compiles_nothing():
    model = {"likelihood": jitted_likelihood(1.0)}

    def logdensity_fn(x):
        return model["likelihood"](x)

    assert_expectation(bm.sample(KEY, logdensity_fn, 0.0).samples, 1)
    model["likelihood"] = jitted_likelihood(5.0)
    with recorded_compilations() as compiled:
        draws = bm.sample(KEY, logdensity_fn, 0.0).samples
    assert_expectation(draws, 5)
    assert not compiled


@pytest.mark.slow
def test_an_own_loop_follows_a_new_init_even_under_jit():
    model = {}
    algorithm = bm.adaptive_mfm(lambda x: model["likelihood"](x))
    step = jax.jit(algorithm.step)
    for centre in (1.0, 5.0):
        model["likelihood"] = jitted_likelihood(centre)
        state = algorithm.init(np.random.default_rng(0).normal(size=128), KEY)
        for key in jax.random.split(KEY, 16):
            state, _ = step(key, state)
        assert_expectation(state.position[:, None], centre)


@pytest.mark.parametrize("wrapper", ["jit", "custom_jvp", "callback"])
def test_data_are_freed_though_the_result_is_kept(wrapper):
    def run():
        data = jnp.zeros(()) + 1e-9
        function = WRAPPERS[wrapper](lambda x: x, data)
        shape = jnp.ones(7) / 7

        def logdensity_fn(x):
            return 1e-9 * function(x) - jnp.sum(shape * x**2) / 2

        return bm.sample(KEY, logdensity_fn, 0.0), weakref.ref(data), weakref.ref(shape)

    result, *references = run()
    gc.collect()
    assert [reference() for reference in references] == [None, None]
    assert result.parameters["flow"].dim == 1
