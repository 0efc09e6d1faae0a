"""Tempering in NumPy, against its compiled twin and exact laws."""

import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.mcmc.mala import MALAState
from blackjax.smc.ess import ess
from scipy import special
from support import problem_of, recorded_compilations

import blackjax_mfm as bm
from blackjax_mfm.adaptation.job import Turn
from blackjax_mfm.adaptation.opening import blank_with_base
from blackjax_mfm.adaptation.tempering import evaluate_tempered, heat_step, tempered
from blackjax_mfm.exploration import GaussianBase
from blackjax_mfm.kernels import Preconditioner
from blackjax_mfm.problem import unconstrain_all

pytestmark = pytest.mark.usefixtures("x64")

SPACE = {"bounds": (np.zeros(3), np.array([2 * np.pi, 1, np.inf])), "periodic": np.r_[1, 0, 0] > 0}


def logdensity_fn(x):
    """A von Mises that straddles the cut, a beta and a gamma."""
    return 2 * jnp.cos(x[0]) + jnp.log(x[1]) + 3 * jnp.log1p(-x[1]) + 2 * jnp.log(x[2]) - x[2]


@pytest.fixture
def ensemble():
    """A turn, and a state whose chains are exact draws."""
    rng, count = np.random.default_rng(0), 1024
    job = problem_of(logdensity_fn, np.full(3, 0.5), num_chains=count, **SPACE)
    draws = rng.vonmises(0, 2, count) % (2 * np.pi), rng.beta(2, 4, count), rng.gamma(3, 1, count)
    positions = unconstrain_all(job.space, np.column_stack(draws))
    factor = np.eye(3) + 0.3 * rng.normal(size=(3, 3))
    state = blank_with_base(job).tuning_with(step_size=0.3, num_local_steps=40)
    factors = np.geomspace(0.3, 2, len(state.tuning.step_size_factors))
    preconditioner = Preconditioner(factor, np.linalg.inv(factor))
    tuning = state.tuning._replace(preconditioner=preconditioner, step_size_factors=factors)
    chains = MALAState(positions, *job.evaluator()(positions))
    state = dataclasses.replace(state, chains=chains, tuning=tuning, temperature=np.float64(1))
    return state, Turn(state.seed, job, job.eager)


@pytest.mark.parametrize("is_boxed", [[True, True, False], [False] * 3])
def test_the_tempered_density_is_the_compiled_one(ensemble, is_boxed):
    (state, turn), rng = ensemble, np.random.default_rng(1)
    base = GaussianBase(rng.normal(size=3), rng.normal(size=(3, 3)), np.array(is_boxed))
    state = dataclasses.replace(state, base=base, temperature=np.float64(0.3))
    points = state.chains.position
    expected = jax.jit(jax.vmap(jax.value_and_grad(tempered(state, turn.job))))(points)
    for ours, theirs in zip(evaluate_tempered(state, turn, points), expected, strict=True):
        np.testing.assert_allclose(ours, theirs, atol=1e-9)


@pytest.mark.parametrize("xp", [np, jnp])
@pytest.mark.parametrize("spread", [10.0, 1e20])
def test_a_rise_keeps_the_ess_asked_for_and_resamples_by_weight(xp, spread):
    values = spread * np.random.default_rng(0).normal(size=200)
    values[[0, -1]] = -np.inf
    rows = xp.arange(200.0)[:, None]
    target, base = (xp.asarray(values), 0 * rows), (xp.zeros(200), 0 * rows)
    step = heat_step if xp is np else jax.jit(heat_step, static_argnums=6)
    chains, raised = step(jax.random.key(0), np.float64(0), rows, target, base, 0.6, True)
    assert ess(raised * values) == pytest.approx(0.6 * 198, rel=0.005)
    counts = np.bincount(np.asarray(chains.position[:, 0], int), minlength=200)
    assert np.abs(counts - 200 * special.softmax(raised * values)).max() < 1


def test_a_small_run_compiles_its_density_only_to_evaluate_it():
    with recorded_compilations() as compiled:
        bm.sample(jax.random.key(0), lambda x: -jnp.sum(x**2) / 2.7, np.zeros(2), num_samples=50)
    assert "jit(evaluate_batch)" in compiled
    assert not {"jit(_local_moves)", "jit(heat_step)", "jit(_push)"} & set(compiled)
