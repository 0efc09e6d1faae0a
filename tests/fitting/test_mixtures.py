import numpy as np

from blackjax_mfm.fitting import Draws
from blackjax_mfm.fitting.mixture_growth import fit_mixture
from blackjax_mfm.fitting.splits import split_components
from blackjax_mfm.flows import Mixture

CHAINS = np.arange(8192) % 256


def arc(seed, thickness=0.1):
    noise = np.random.default_rng(seed).normal(size=(8192, 3))
    x, off, _ = noise.T
    points = np.column_stack([x, (x**2 - 1) / 1.5 + thickness * off, noise[:, 2]])
    scores = np.column_stack([-x + off / thickness * x / 0.75, -off / thickness, -noise[:, 2]])
    return Draws(points, CHAINS, scores, -np.square(noise).sum(axis=1) / 2 - np.log(thickness))


def test_a_bend_is_split_into_its_arms():
    halves = split_components(Mixture.standard(3), arc(0), 2)
    assert halves.size == 2 and halves.means[:, 0].prod() < -0.3


def test_a_stuck_chain_does_not_stop_a_mixture_growing():
    draws, fresh = arc(0), arc(1)
    draws.positions[CHAINS == 0] = 0, 6, 0
    mixture, _ = fit_mixture(Mixture.standard(3), draws, 32)
    assert np.mean(fresh.logdensities - mixture.log_prob(fresh.positions)) < 0.1


def test_a_mixture_is_carried_exactly_through_an_affine_change():
    rng = np.random.default_rng(0)
    matrix, roots = rng.normal(size=(3, 3)), rng.normal(size=(2, 3, 3))
    mixture = Mixture.of(np.array([0.3, 0.7]), rng.normal(size=(2, 3)), roots @ roots.mT)
    carried, mapped = mixture.carried(lambda x: x @ matrix.T + 1), mixture.mapped(matrix, 1)
    np.testing.assert_allclose(carried.covariances, mapped.covariances, atol=1e-9)
    np.testing.assert_allclose(carried.means, mapped.means)


def lagging_among_many_modes(count=600, dim=4):
    """The target, and draws of chains that lag in its first modes, each near one point."""
    rng = np.random.default_rng(0)
    shapes = np.eye(dim) * np.ones((count, 1, 1))
    target = Mixture.of(np.full(count, 1 / count), 200 * rng.normal(size=(count, dim)), shapes)
    chains = CHAINS[:4096]
    offsets = rng.normal(size=(256, dim))[chains] + 0.1 * rng.normal(size=(4096, dim))
    points = target.means[chains // 2] + offsets
    return target, Draws(points, chains, None, target.log_prob(points))


def test_more_components_than_chains_keep_their_shapes():
    target, draws = lagging_among_many_modes()
    fitted, misfit = fit_mixture(target, draws, target.size + 8)
    np.testing.assert_allclose(fitted.means, target.means)
    np.testing.assert_allclose(fitted.weights, target.weights, rtol=1e-6)
    assert misfit < 1e-9
