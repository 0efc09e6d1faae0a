"""Mass that lies along a thin valley, beyond where the chains have been."""

from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import problem_of

import blackjax_mfm as bm
from benchmarks import hard
from benchmarks.hard.quadrature import midpoints
from blackjax_mfm.adaptation.extending import extend
from blackjax_mfm.adaptation.job import Turn
from blackjax_mfm.adaptation.opening import blank_with_base
from blackjax_mfm.adaptation.state import Warmup
from blackjax_mfm.adaptation.training import remember
from blackjax_mfm.exploration import Modes, follow_arms
from blackjax_mfm.fitting import Draws, fit_mixture
from blackjax_mfm.flows import Mixture

WIDTH = 0.05


def on_parabola(points, scored=True):
    x, across = points[:, 0], (points[:, 1] - points[:, 0] ** 2) / WIDTH
    scores = np.column_stack([2 * x * across / WIDTH - x, -across / WIDTH])
    return Draws(points, np.arange(len(x)) % 128, scores, -(x**2 + across**2) / 2)


def exact_draws(rng, count):
    x = rng.normal(size=count)
    return on_parabola(np.column_stack([x, x**2 + WIDTH * rng.normal(size=count)]))


def test_the_mass_beyond_a_mixture_is_followed_and_weighed():
    rng = np.random.default_rng(0)
    draws = exact_draws(rng, 8000)
    inner = draws.select(abs(draws.positions[:, 0]) < 1.2)
    mixture, _ = fit_mixture(Mixture.standard(2), inner, 24)
    arms = follow_arms(rng, on_parabola, mixture, inner, mixture.heaviest(1))
    x = arms.draws.positions[:, 0]
    # Masses are relative to the 77% that the mixture was fitted to.
    for side in (-1, 1):
        parts = 0.77 * arms.masses * (side * x > 2)
        assert abs(parts.sum() - 0.02275) < 4 * np.linalg.norm(parts) < 0.01
    assert arms.visited < 0.01


def test_an_arm_is_followed_from_its_tip_though_the_mixture_is_thinner_elsewhere():
    def on_long_ridge(points, scored=True):
        scores = -points / [16, 1]
        return Draws(points, np.arange(len(points)), scores, (points * scores).sum(axis=1) / 2)

    # The draws stop short at 2, and one beside the middle looks the least covered.
    rng = np.random.default_rng(0)
    draws = on_long_ridge(np.column_stack([rng.uniform(-2, 2, 500), rng.normal(0, 0.3, 500)]))
    draws.logdensities[np.abs(draws.positions[:, 0]).argmin()] += 10
    mixture = Mixture.of(np.ones(1), np.zeros((1, 2)), np.eye(2)[None])
    centres = []

    def recorded(points, scored=True):
        centres.append(points)
        return on_long_ridge(points)

    follow_arms(rng, recorded, mixture, draws, mixture)
    starts = centres[1].reshape(-1, 4, 2).mean(axis=1)  # the first differences of the score
    assert sorted(np.abs(starts[:, 0]).round()) == [0, 2]


def test_a_mixture_that_covers_its_target_has_no_arms():
    rng = np.random.default_rng(0)

    def normal(points, scored=True):
        return Draws(points, np.arange(len(points)), -points, -(points**2).sum(axis=1) / 2)

    mixture = Mixture.of(np.ones(1), np.zeros((1, 3)), 1.1 * np.eye(3)[None])
    arms = follow_arms(rng, normal, mixture, normal(rng.normal(size=(2000, 3))), mixture)
    assert not len(arms.masses)


def test_a_mixture_that_is_exact_at_every_chain_is_still_extended(x64):
    def logdensity_fn(x):
        """A standard normal, and as much again in a shelf that begins where its draws end."""
        shelf = jax.scipy.stats.norm.logpdf(x, jnp.array([6.0, 0]), jnp.array([0.7, 1])).sum()
        return jnp.logaddexp(jax.scipy.stats.norm.logpdf(x).sum(), shelf)

    job, rng = problem_of(logdensity_fn, np.zeros(2)), np.random.default_rng(0)
    state = blank_with_base(job)
    twins = Mixture.of(np.full(2, 0.5), np.zeros((2, 2)), np.stack([np.eye(2)] * 2))
    model = state.model.with_mixture(twins)
    peak = Modes.of(np.zeros((1, 2)), np.eye(2)[None], *np.zeros((2, 1)))
    state = replace(state, model=model, modes=peak._replace(complete=np.array(True)))
    for _ in range(8):
        points = rng.normal(size=(job.ensemble_size, 2)).clip(-2, 2)
        points[0] = 3, 0
        state = replace(state, chains=job.chains_at(points))
        state = remember(state, Turn(state.seed, job, job.eager))
    law = extend(Warmup.of(state.seed, state), job).state.model.law()
    shelf, centre = law.log_prob(np.array([[6.0, 0], [0, 0]]))
    assert shelf > centre - 2


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(2))
def test_rosenbrocks_valley_is_sampled_to_its_end(x64, seed):
    problem = hard.rosenbrock()
    result = bm.sample(
        jax.random.key(seed), problem.logdensity_fn, problem.position, bounds=problem.bounds
    )
    assert abs(result.log_evidence - problem.solve().log_evidence) < 3 * result.log_evidence_error
    shares = np.mean(result.samples[..., -1] > 3, axis=1)
    exact = 0.0307  # by transfer matrices
    assert abs(shares.mean() - exact) < 4 * shares.std() / np.sqrt(len(shares))


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(5))
def test_a_run_to_min_ess_reaches_the_valleys_end(x64, seed):
    problem, options = hard.rosenbrock(), {"min_ess": 10_000}
    key = jax.random.key(seed)
    result = bm.sample(
        key, problem.logdensity_fn, problem.position, bounds=problem.bounds, **options
    )
    shares = np.mean(result.samples[..., -1] > 3, axis=1)
    assert abs(shares.mean() - 0.0307) < 4 * shares.std() / np.sqrt(len(shares))


def exact_rosenbrock_draws(rng, count):
    """A Markov chain on a fine grid, given the mass that lies ahead of each coordinate."""
    grid, _ = midpoints(-5, 5, 2000)
    link = np.exp(-100 * (grid - grid[:, None] ** 2) ** 2 - (1 - grid[:, None]) ** 2)
    ahead = [np.ones(len(grid))]
    for _ in range(9):
        ahead.insert(0, link @ ahead[0])
    columns = [rng.choice(len(grid), count, p=ahead[0] / ahead[0].sum())]
    for rest in ahead[1:]:
        totals = (link * rest).cumsum(axis=1)[columns[-1]]
        columns.append((totals < rng.random((count, 1)) * totals[:, -1:]).sum(axis=1))
    return grid[np.column_stack(columns)]


@pytest.mark.slow
def test_the_flow_leaves_no_notable_part_of_the_valley_out(x64):
    problem, lost = hard.rosenbrock(), []
    points = exact_rosenbrock_draws(np.random.default_rng(0), 5000)
    values = jax.vmap(problem.logdensity_fn)(points)
    for seed in range(70, 74):
        options = {"bounds": problem.bounds, "min_ess": 2000}
        result = bm.sample(jax.random.key(seed), problem.logdensity_fn, problem.position, **options)
        log_weights = values - jax.vmap(result.parameters["flow"].log_prob)(points)
        lost.append(np.mean(~(log_weights < result.log_evidence + 4)))
    assert np.mean(lost) < 0.004  # the share that counts as an arm


@pytest.mark.slow
def test_a_thin_helix_is_sampled_to_its_ends(x64):
    def helix(x):
        turns = x[0] * jnp.array([1.0, 1.5, 2.0])
        across = (x[1:] - jnp.concatenate([jnp.sin(turns), jnp.cos(turns)])) / WIDTH
        return jax.scipy.stats.norm.logpdf(jnp.append(across, x[0])).sum() - 6 * np.log(WIDTH)

    result = bm.sample(jax.random.key(0), helix, np.zeros(7))
    assert abs(result.log_evidence) < 3 * result.log_evidence_error
    shares = np.mean(abs(result.samples[..., 0]) > 2, axis=1)
    assert abs(shares.mean() - 0.0455) < 4 * shares.std() / np.sqrt(len(shares))
