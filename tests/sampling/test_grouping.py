"""What counts as one mode, on exact draws and then through the sampler."""

import jax
import numpy as np
import pytest
import shaped_problems
from scipy import stats
from scipy.special import logsumexp

import blackjax_mfm as bm
from benchmarks import hard
from blackjax_mfm.exploration import Modes
from blackjax_mfm.sampling.grouping import group_draws
from blackjax_mfm.sampling.pieces import Pieces

SHAPE = 128, 64


def grouped(draws, values, centres, scale=1.0, is_angle=False):
    """With peaks listed at `centres`, right or not."""
    count, dim = np.shape(centres)
    factors = np.broadcast_to(np.reshape(scale, (-1, 1, 1)) * np.eye(dim), (count, dim, dim))
    peaks = Modes.of(np.array(centres, float), factors, *np.zeros((2, count)))
    listed = Pieces(peaks._replace(complete=np.array(True)), np.full(dim, is_angle))
    return group_draws(draws, values, listed, np.zeros((dim, 0)))


def mixture(centres, scales, dim=2, weights=None):
    rng, scales = np.random.default_rng(0), np.array(scales)
    centres = np.outer(centres, np.eye(dim)[0])
    weights = np.full(len(scales), 1 / len(scales)) if weights is None else np.array(weights)
    which = rng.choice(len(scales), SHAPE, p=weights)
    draws = centres[which] + scales[which, None] * rng.normal(size=(*SHAPE, dim))
    terms = stats.norm.logpdf(draws[..., None, :], centres, scales[:, None]).sum(axis=-1)
    return draws, logsumexp(terms, axis=-1, b=weights), centres, which


@pytest.mark.parametrize(
    ("centres", "scales", "expected"),
    [
        ([0, 1.5, 3, 4.5], [1, 1, 1, 1], 1),  # a ridge
        ([0, 1.5, 9], [1, 1, 1], 2),
        ([0, 5], [1, 1], 2),
        ([0, 0.1], [1, 1e-3], 2),  # a spike on a slab
        ([-4, 0, 4], [1, 5, 1], 2),  # the base goes with one of its peaks, and does not link them
    ],
)
def test_gaussians_with_no_valley_between_them_are_one_mode(centres, scales, expected):
    draws, values, centres, _ = mixture(centres, scales)
    assert len(np.unique(grouped(draws, values, centres, scales))) == expected


@pytest.mark.parametrize("dim", [2, 30])
@pytest.mark.parametrize("listed", ["one", "both", "many"])
def test_the_modes_do_not_depend_on_the_peaks_that_were_listed(dim, listed):
    draws, values, centres, which = mixture([0, 9], [1, 1], dim, [0.8, 0.2])
    peaks = {"one": centres[:1], "both": centres, "many": np.vstack([centres, draws[:6, 0]])}
    labels = grouped(draws, values, peaks[listed])
    np.testing.assert_array_equal(labels == labels[0, 0], which == which[0, 0])
    assert len(np.unique(labels)) == 2


@pytest.mark.parametrize("count", [8, 60])
def test_each_ring_is_one_mode(count):
    rng = np.random.default_rng(0)
    is_outer, offsets = rng.random(SHAPE) < 0.5, rng.normal(size=SHAPE)
    points = (3 + 2 * is_outer + 0.1 * offsets) * np.exp(2j * np.pi * rng.random(SHAPE))
    peaks = np.outer([3, 5], np.exp(2j * np.pi * np.arange(count) / count)).ravel()
    draws = np.stack([points.real, points.imag], axis=-1)
    values = -(offsets**2) / 2 - np.log(np.abs(points))
    labels = grouped(draws, values, np.column_stack([peaks.real, peaks.imag]), 0.1)
    np.testing.assert_array_equal(labels == labels[0, 0], is_outer == is_outer[0, 0])
    assert len(np.unique(labels)) == 2


@pytest.mark.parametrize(("is_angle", "expected"), [(True, 1), (False, 2)])
def test_a_mode_is_whole_across_the_ends_of_a_circle(is_angle, expected):
    angles = np.random.default_rng(0).vonmises(0, 8, SHAPE) % (2 * np.pi)
    labels = grouped(angles[..., None], 8 * np.cos(angles), [[0.2], [6.1]], 0.3, is_angle)
    assert len(np.unique(labels)) == expected


def test_heavy_tails_make_no_modes():
    draws = np.random.default_rng(0).standard_cauchy((*SHAPE, 3))
    labels = grouped(draws, -np.log1p(draws**2).sum(axis=2), np.zeros((1, 3)))
    assert len(np.unique(labels)) == 1


def assert_weights(modes, exact):
    assert len(modes.weights) == len(exact) and not modes.has_rest
    assert (np.abs(modes.weights - exact) <= 4.5 * modes.weight_errors).all()


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize(
    ("sample", "exact"),
    [
        (shaped_problems.wedge, [1]),
        (lambda key: shaped_problems.particles(key, 2), [0.5, 0.5]),
        (lambda key: shaped_problems.particles(key, 3), [1]),
        (shaped_problems.unit_vector, [0.82, 0.18]),
    ],
    ids=["wedge", "plane", "space", "unit vector"],
)
def test_each_connected_family_has_one_row(sample, exact, seed):
    assert_weights(sample(jax.random.key(seed)).modes, exact)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(4))
def test_labellings_that_ridges_join_are_one_mode_for_any_seed(seed, x64):
    problem = hard.decays()
    result = bm.sample(jax.random.key(seed), problem.logdensity_fn, problem.position)
    assert_weights(result.modes, [1])
