import dataclasses

import blackjax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.util import run_inference_algorithm
from support import z_scores

import blackjax_mfm as bm
from blackjax_mfm.kernels.local import Preconditioner

TARGET = bm.targets.gaussian_mixture([[-1.5, 0], [1.5, 1]], [[0.6], [1.0]], [0.7, 0.3])
FACTOR = np.array([[1.0, 0.0], [0.7, 0.5]], np.float32)
KERNELS = {
    "rwmh": bm.flow_rwmh,
    "imh": lambda f, flow: bm.flow_imh(f, flow, tail_weight=0.2),
    "cis": bm.flow_cis,
    "pcn": bm.flow_pcn,
    "mfm": lambda f, flow: bm.mfm(
        f,
        flow,
        0.3,
        num_local_steps=2,
        preconditioner=Preconditioner(FACTOR, np.linalg.inv(FACTOR)),
        step_size_factors=np.array([0.3, 2.0]),
    ),
}


class Poor(eqx.Module):
    """Nothing like the target's field. A `sign` of -1 flips the log-determinant."""

    sign: jax.Array

    def __call__(self, time, x):
        return jnp.sin(1.5 * x) + 0.4 * time * x[::-1]

    def dynamics(self):
        return lambda time, x: (self(time, x), self.sign * 1.5 * jnp.cos(1.5 * x).sum())


def poor_flow(sign=1.0):
    return bm.Flow.create(
        np.zeros(2), Poor(jnp.asarray(sign, float)), solver=bm.flows.FixedSteps(8)
    )


def statistics(x):
    return np.column_stack([x, x**2, x[:, 0] * x[:, 1], x[:, 0] > 0, np.abs(x) < 0.5])


@eqx.filter_jit
def push(name, flow, positions):
    kernel = KERNELS[name](TARGET.logdensity_fn, flow)

    def chain(key, position):
        state, (_, info) = run_inference_algorithm(key, kernel, 4, initial_position=position)
        return state, info

    return jax.vmap(chain)(jax.random.split(jax.random.key(1), len(positions)), positions)


@pytest.mark.parametrize("name", KERNELS)
def test_exact_draws_stay_exact_unless_the_log_determinant_is_flipped(name):
    start = TARGET.sample(jax.random.key(0), 20_000)

    def drift(state):
        return np.abs(z_scores(statistics(state.position) - statistics(start), 0)).max()

    state, info = push(name, poor_flow(), start)
    assert drift(state) < 4
    assert 0.1 < info.is_accepted.mean() < 0.9
    assert abs(z_scores(info.is_accepted[:, 0] - info.acceptance_rate[:, 0], 0)) < 4
    value, gradient = jax.vmap(jax.value_and_grad(TARGET.logdensity_fn))(state.position)
    np.testing.assert_allclose(state.logdensity, value, atol=1e-4)
    np.testing.assert_allclose(state.logdensity_grad, gradient, atol=1e-4)
    assert drift(push(name, poor_flow(-1.0), start)[0]) > 10

    wrecked, info = push(name, poor_flow(np.nan), start)
    assert info.failed_solves.min() > 0 and not info.is_accepted.any()
    assert all(np.isfinite(leaf).all() for leaf in wrecked[:3])


def test_solver_out_of_steps_is_a_counted_rejection():
    flow = dataclasses.replace(poor_flow(), solver=bm.flows.AdaptiveSteps(max_steps=1))
    kernel = bm.flow_imh(TARGET.logdensity_fn, flow)
    state, info = jax.jit(kernel.step)(jax.random.key(0), kernel.init(jnp.ones(2)))
    assert info.failed_solves == 2 and info.acceptance_rate == 0
    np.testing.assert_array_equal(state.position, 1)


def test_a_point_that_has_not_moved_is_not_solved_again():
    calls = []

    def counted(time, x):
        jax.debug.callback(lambda: calls.append(1))
        return 0.3 * x

    flow = bm.Flow.create(np.zeros(2), counted, solver=bm.flows.FixedSteps(jnp.array(1)))
    kernel = bm.flow_pcn(TARGET.logdensity_fn, flow)
    step = jax.jit(kernel.step)

    def solves(state):
        calls.clear()
        state, _ = jax.block_until_ready(step(jax.random.key(0), state))
        jax.effects_barrier()
        return state, len(calls) / 4

    state, first = solves(kernel.init(jnp.ones(2)))
    state, second = solves(state)
    _, after_moving = solves(state._replace(position=state.position + 1))
    assert (first, second, after_moving) == (2, 1, 2)


@pytest.mark.parametrize("kernel", [bm.flow_rwmh, bm.flow_imh, bm.flow_cis, bm.flow_pcn])
def test_build_kernel_chains_with_blackjax_states(kernel):
    flow, key = bm.Flow.create(np.zeros(2)), jax.random.key(0)
    mala = blackjax.mala(TARGET.logdensity_fn, 0.1)

    def both(state, key):
        first, second = jax.random.split(key)
        state, info = kernel.build_kernel()(first, state, TARGET.logdensity_fn, flow)
        return mala.step(second, state)[0], info.is_accepted

    state, accepted = jax.lax.scan(both, mala.init(jnp.zeros(2)), jax.random.split(key, 30))
    assert accepted.any()
    fresh = kernel.init(state.position, TARGET.logdensity_fn)
    np.testing.assert_allclose(state.logdensity, fresh.logdensity, atol=1e-5)


def test_mfm_without_a_flow_shows_how_to_get_one():
    with pytest.raises(ValueError, match=r"adaptation\(logdensity_fn\)\n.*warmup.run"):
        bm.mfm(TARGET.logdensity_fn)


@pytest.mark.parametrize(
    ("kernel", "name", "value"),
    [
        (bm.flow_pcn, "step_size", 1.5),
        (bm.flow_rwmh, "step_size", 0),
        (bm.flow_imh, "tail_weight", -0.1),
        (bm.flow_cis, "num_proposals", 0),
        (bm.mfm, "step_size", np.nan),
    ],
)
def test_bad_arguments_are_named(kernel, name, value):
    with pytest.raises(ValueError, match=name):
        kernel(TARGET.logdensity_fn, poor_flow(), **{name: value})
