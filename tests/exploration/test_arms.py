"""Mass that lies along a thin valley, beyond where the chains have been."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import blackjax_mfm as bm
from benchmarks import hard
from blackjax_mfm.exploration import follow_arms
from blackjax_mfm.fitting import Draws, fit_mixture
from blackjax_mfm.flows import Mixture

WIDTH = 0.05


def on_parabola(points):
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


def test_a_mixture_that_covers_its_target_has_no_arms():
    rng = np.random.default_rng(0)

    def normal(points):
        return Draws(points, np.arange(len(points)), -points, -(points**2).sum(axis=1) / 2)

    mixture = Mixture.of(np.ones(1), np.zeros((1, 3)), 1.1 * np.eye(3)[None])
    arms = follow_arms(rng, normal, mixture, normal(rng.normal(size=(2000, 3))), mixture)
    assert not len(arms.masses)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [20, 21])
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
def test_a_thin_helix_is_sampled_to_its_ends(x64):
    def helix(x):
        turns = x[0] * jnp.array([1.0, 1.5, 2.0])
        across = (x[1:] - jnp.concatenate([jnp.sin(turns), jnp.cos(turns)])) / WIDTH
        return jax.scipy.stats.norm.logpdf(jnp.append(across, x[0])).sum() - 6 * np.log(WIDTH)

    result = bm.sample(jax.random.key(0), helix, np.zeros(7))
    assert abs(result.log_evidence) < 3 * result.log_evidence_error
    shares = np.mean(abs(result.samples[..., 0]) > 2, axis=1)
    assert abs(shares.mean() - 0.0455) < 4 * shares.std() / np.sqrt(len(shares))
