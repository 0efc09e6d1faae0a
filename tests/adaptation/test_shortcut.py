"""Moves through an untrained flow skip the ODE, and must agree with it and with the target."""

import dataclasses
import pickle

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.mcmc.mala import MALAState
from support import (
    random_grouped_field,
    random_marginal_field,
    random_whitening,
    recorded_compilations,
    z_scores,
)

import blackjax_mfm as bm
from blackjax_mfm.adaptation.host_flow import HostFlow, HostShortcut
from blackjax_mfm.adaptation.job import Job, Turn
from blackjax_mfm.adaptation.moves import flow_moves
from blackjax_mfm.adaptation.opening import blank_with_base
from blackjax_mfm.adaptation.presets import resolve
from blackjax_mfm.base import host_key
from blackjax_mfm.flows.mixture import Mixture

KEY = jax.random.key(0)
COUNT = 8192
TARGET = bm.targets.gaussian_mixture([[-1.5, 0], [1, 1]], [[0.5], [1.0]], [0.7, 0.3])


@pytest.fixture(scope="module")
def problem():
    return Job.of(TARGET.logdensity_fn, np.zeros(2), resolve({"num_chains": COUNT}))


@pytest.fixture(scope="module", params=["mixture", "marginals", "groups"])
def state(problem, request):
    """Exact draws, and a flow that fits them badly. Its mixture has three components and a pad."""
    rng, state = np.random.default_rng(0), blank_with_base(problem)
    mixture = Mixture(
        np.log([[0.5], [0.15], [0.35]]),
        0.8 * rng.normal(size=(4, 2))[:3],
        0.4 * rng.normal(size=(4, 2))[:3],
        np.linalg.qr(rng.normal(size=(4, 2, 2)))[0][:3],
    )
    if request.param == "marginals":
        mixture = random_marginal_field(5, 2).mixture.astype(float)
        mixture = mixture.joined()  # which normalises the weights
    if request.param == "groups":
        mixture = random_grouped_field(5, 2).mixture.astype(float)
    whitening = jax.tree.map(
        lambda x: x if x.dtype == bool else x.astype(np.float32), random_whitening(0, 2)
    )
    model = dataclasses.replace(state.model, whitening=whitening).with_mixture(mixture, 4)
    x = TARGET.sample(KEY, COUNT)
    chains = MALAState(x, *jax.vmap(jax.value_and_grad(TARGET.logdensity_fn))(x))
    return dataclasses.replace(state, model=model, chains=chains, temperature=np.float32(1))


def test_the_shortcut_has_the_law_of_the_ode(problem, state):
    shortcut = HostFlow.of(state.model, problem).as_sampled(KEY, problem)
    solved = HostFlow.of(state.model, problem).with_steps(24)
    assert isinstance(shortcut, HostShortcut)
    references = np.random.default_rng(1).normal(size=(2, COUNT, 2))
    ours, theirs = (
        flow.weigh(z, problem.evaluator())
        for flow, z in zip([shortcut, solved], references, strict=True)
    )
    np.testing.assert_allclose(ours.log_probs, solved.log_probs(ours.positions), atol=1e-3)
    np.testing.assert_allclose(theirs.log_probs, shortcut.log_probs(theirs.positions), atol=1e-3)
    features = [np.c_[np.tanh(d.positions), d.log_probs] for d in (ours, theirs)]
    assert np.abs(z_scores(features[0] - features[1], 0)).max() < 4


@pytest.mark.parametrize(("step_size", "tail_weight"), [(1.0, 0.03), (0.5, 0.0), (0.7, 0.5)])
def test_moves_keep_the_target(problem, state, step_size, tail_weight):
    steps = {"flow_step_size": np.float32(step_size), "tail_weight": np.float32(tail_weight)}
    state = dataclasses.replace(state, tuning=state.tuning._replace(**steps))
    start = state.chains.position
    for index in range(30):
        chains, _ = flow_moves(state, Turn(host_key(KEY, index), problem, problem.eager))
        state = dataclasses.replace(state, chains=chains)
    x = np.asarray(chains.position)
    assert (x != start).any(axis=1).mean() > 0.8
    assert np.abs(z_scores(np.c_[x, x**2], [-0.75, 0.3, 2.35, 0.775])).max() < 4
    gradients = jax.vmap(jax.grad(TARGET.logdensity_fn))(x)
    np.testing.assert_allclose(chains.logdensity_grad, gradients, atol=1e-4)


def test_short_steps_keep_their_component(problem, state):
    tuning = state.tuning._replace(flow_step_size=np.float32(0.02), tail_weight=np.float32(0))
    turn = Turn(host_key(KEY), problem, problem.eager)
    _, info = flow_moves(dataclasses.replace(state, tuning=tuning), turn)
    assert info.acceptance_rate.mean() > 0.95


def test_the_returned_flow_is_ready_to_solve_wherever_it_is_first_used():
    target = bm.targets.gaussian_mixture([[-30, 0], [30, 0]], [[0.05], [0.2]], [0.7, 0.3])
    with recorded_compilations() as compiled:
        result = bm.sample(KEY, target.logdensity_fn, np.zeros(2), num_samples=50)
    assert not any("transport" in name for name in compiled)
    x = result.samples[:, -1]
    log_probs = jax.jit(jax.vmap(lambda x: result.parameters["flow"].log_prob(x)))(x)
    assert jnp.abs(log_probs - jax.vmap(target.logdensity_fn)(x)).mean() < 0.02
    assert result.parameters is result.parameters


def test_a_result_pickles_though_its_log_density_does_not(two_modes):
    result = bm.sample(KEY, two_modes.logdensity_fn, np.zeros(2), num_samples=50)
    copy = pickle.loads(pickle.dumps(result))
    assert copy.parameters["flow"].solver == result.parameters["flow"].solver
    np.testing.assert_array_equal(copy.samples, result.samples)
