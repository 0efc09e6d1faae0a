"""Mixtures fitted to the density's values at few draws."""

import numpy as np

from blackjax_mfm.fitting import Draws, match_mixture
from blackjax_mfm.flows import Mixture


def two_gaussians(weight=0.3, shift=0.0, spread=1.0):
    shapes = np.array([[[1, 0.6], [0.6, 1]], [[0.5, -0.2], [-0.2, 0.3]]])
    means = np.array([[0, 0], [2.0, 1.0]])
    return Mixture.of(np.array([weight, 1 - weight]), means + shift, spread * shapes)


def draws_of(mixture, target, count=1024, seed=0):
    rng = np.random.default_rng(seed)
    components = rng.choice(mixture.size, (count, 1), p=mixture.weights)
    points = mixture.place(rng.normal(size=(count, 2)), components)
    return Draws(points, np.arange(count) % 256, None, target.log_prob(points) + 7)


def test_matching_finds_the_target_from_its_values_though_the_chains_lag():
    target, start = two_gaussians(), two_gaussians(0.45, 0.2, 1.3)
    matched = match_mixture(start, draws_of(two_gaussians(0.35), target), 2)
    # The draws' own moments would be off by 0.03 or more.
    for part in ("weights", "means", "covariances"):
        np.testing.assert_allclose(getattr(matched, part), getattr(target, part), atol=0.003)


def test_a_gaussian_is_split_as_far_as_the_capacity_allows():
    target = two_gaussians()
    draws, fresh = draws_of(target, target), draws_of(target, target, 8192, seed=1)
    mean, covariance = draws.positions.mean(axis=0), np.cov(draws.positions.T)
    start = Mixture.of(np.ones(1), mean[None], covariance[None])
    assert match_mixture(start, draws, 1).size == 1
    matched = match_mixture(start, draws, 8)
    before, after = (fresh.misfit(x.log_prob(fresh.positions)) for x in (start, matched))
    assert before > 0.2 and after < 0.02


def test_matching_is_refused_if_it_leaves_the_chains_or_could_learn_them_by_heart():
    target, start = two_gaussians(), two_gaussians(0.6, 0.2)
    assert match_mixture(start, draws_of(target, target), 2) is not start
    assert match_mixture(start, draws_of(start, target), 2) is start
    assert match_mixture(start, draws_of(target, target, 64), 2) is start
