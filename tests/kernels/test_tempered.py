"""The tempered move: reversible whatever the flow, and quick where plain flow moves stall."""

import dataclasses
import functools
from typing import NamedTuple
from unittest import mock

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from support import (
    random_field,
    random_grouped_field,
    random_marginal_field,
    random_mixture_field,
    random_whitening,
    z_scores,
)

import blackjax_mfm as bm
from blackjax_mfm.kernels import flow_tempered

KEY = jax.random.key(0)
COUNT = 20_000
TARGET = bm.targets.gaussian_mixture([[-1.5, 0, 1], [1, 1, 0]], [[0.5], [1.0]], [0.7, 0.3])
FIELDS = {"marginals": random_marginal_field, "mixture": random_mixture_field, "net": random_field}
FIELDS["groups"] = random_grouped_field
SOLVED = pytest.param("net", marks=pytest.mark.slow)


def poor_flow(kind, seed):
    whitening, solver = random_whitening(seed, 3), bm.flows.FixedSteps(3)
    return bm.Flow.create(np.zeros(3), FIELDS[kind](seed, 3), whitening=whitening, solver=solver)


def moved(flow, x, *ladder):
    kernel = bm.flow_tempered(TARGET.logdensity_fn, flow, *ladder)
    keys = jax.random.split(jax.random.key(1), len(x))
    return jax.vmap(lambda key, x: kernel.step(key, kernel.init(x)))(keys, x)


compiled = eqx.filter_jit(moved)


def asymmetry(move, kind, seed, *ladder, heavy_tails=False):
    """From exact draws, a reversible move's start and end can swap places unnoticed."""
    x = TARGET.sample(KEY, COUNT)
    state, _ = move(poor_flow(kind, seed), x, *map(np.asarray, ladder), heavy_tails)
    assert (state.position != x).any(axis=1).mean() > 0.02
    start, end = (
        np.c_[np.ones(COUNT), np.tanh(y), np.tanh(jax.vmap(TARGET.logdensity_fn)(y) / 3 + 1)]
        for y in (x, state.position)
    )
    i, j = np.triu_indices(start.shape[1], 1)
    return np.abs(z_scores(start[:, i] * end[:, j] - end[:, i] * start[:, j], 0)).max()


@pytest.mark.parametrize("kind", ["marginals", "mixture", "groups", SOLVED])
@settings(max_examples=5)
@given(st.integers(0, 10**6), st.integers(1, 4), st.sampled_from([0, 0.4, 1]), st.floats(0.05, 1))
def test_the_move_is_reversible(kind, seed, size, lowest, share):
    assert asymmetry(compiled, kind, seed, size, float(lowest), share) < 4.5


@pytest.mark.slow
@pytest.mark.parametrize("lowest", [0.0, 1.0])
def test_the_move_is_reversible_with_heavy_tails(lowest):
    assert asymmetry(compiled, "mixture", 0, 3, lowest, 0.5, heavy_tails=True) < 4.5


@pytest.mark.slow
def test_a_walk_taken_without_its_test_is_not_reversible():
    def unweighed(*args, walk=flow_tempered.walk):
        return walk(*args)._replace(log_weight=jnp.zeros(()))

    with mock.patch.object(flow_tempered, "walk", unweighed):
        assert (
            asymmetry(eqx.filter_jit(lambda *args: moved(*args)), "marginals", 0, 3, 0.0, 0.5) > 9
        )


@pytest.mark.slow
def test_it_crosses_where_flow_draws_are_all_but_never_accepted():
    target = bm.targets.gaussian_mixture([[-1.0] * 6, [1.0] * 6], 0.3, [0.3, 0.7])
    flow = bm.Flow.create(np.zeros(6))

    def share_that_cross(kernel):
        def chain(key):
            start = kernel.init(-1 + 0.3 * jax.random.normal(key, (6,)))
            return kernel.step(jax.random.fold_in(key, 1), start)[0].position.mean() > 0

        return jax.jit(jax.vmap(chain))(jax.random.split(KEY, 512)).mean()

    assert share_that_cross(bm.flow_imh(target.logdensity_fn, flow)) < 0.01
    assert share_that_cross(bm.flow_tempered(target.logdensity_fn, flow, 500)) > 0.15


@pytest.mark.slow
def test_mfm_tempers_within_bounds_and_keeps_its_state_true():
    class Position(NamedTuple):
        rate: float
        share: float

    def logdensity_fn(p):
        return 2 * jnp.log(p.rate) - p.rate + jnp.log(p.share)

    start = Position(1.0, 0.5)
    space = bm.problem.space_of(start, (0.0, Position(np.inf, 1.0)))
    flow = dataclasses.replace(bm.Flow.create(start), space=space)
    # Neither the local steps nor the plain flow move go anywhere.
    still = {"num_local_steps": 0, "flow_step_size": 1e-4}
    kernel = bm.mfm(logdensity_fn, flow, 0.1, num_temperatures=8, lowest_temperature=0.5, **still)

    def chain(key):
        return jax.lax.scan(lambda s, k: kernel.step(k, s), kernel.init(start), key)[0]

    state = jax.jit(jax.vmap(chain))(jax.random.split(KEY, (256, 200)))
    assert np.abs(z_scores(np.c_[state.position], [3, 2 / 3])).max() < 4
    values, gradients = jax.vmap(jax.value_and_grad(logdensity_fn))(state.position)
    close = functools.partial(np.testing.assert_allclose, rtol=1e-4, atol=1e-4)
    jax.tree.map(close, (state.logdensity, state.logdensity_grad), (values, gradients))


@pytest.mark.parametrize(
    "bad", [{"num_temperatures": 0}, {"lowest_temperature": 1.5}, {"redraw_share": 0}]
)
def test_bad_settings_are_named(bad):
    with pytest.raises(ValueError, match=next(iter(bad))):
        bm.flow_tempered(TARGET.logdensity_fn, bm.Flow.create(np.zeros(3)), **bad)
