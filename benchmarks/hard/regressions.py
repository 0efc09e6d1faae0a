"""Regressions whose priors make necks and spikes."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, ArrayLike, Float
from scipy import stats
from scipy.special import logsumexp, softmax

from benchmarks.hard.problem import Answer, Draws, Problem, Scalar, Vector, worst_moment
from benchmarks.hard.quadrature import midpoints

SPIKE_SD, SLAB_CHANCE = 0.02, 0.2


def slab(blocks: int = 1, seed: int = 0, predictors: int = 14, rows: int = 30) -> Problem:
    """Variable selection among correlated pairs of predictors, in independent blocks."""
    rng = np.random.default_rng(seed)
    shared = rng.normal(size=(blocks, rows, predictors // 2)).repeat(2, axis=-1)
    designs = np.sqrt(0.85) * shared + np.sqrt(0.15) * rng.normal(size=shared.shape)
    active = np.array([0, 5, 8]) % predictors
    data = designs[..., active] @ [1.0, -0.8, 0.6] + rng.normal(size=(blocks, rows))

    def spike_and_slab(x: ArrayLike) -> Float[Array, "2 ..."]:
        spike = np.log1p(-SLAB_CHANCE) + norm.logpdf(x, 0, SPIKE_SD)
        return jnp.stack([spike, np.log(SLAB_CHANCE) + norm.logpdf(x)])

    def logdensity_fn(x: Vector) -> Scalar:
        fits = jnp.einsum("brp,bp->br", designs, x.reshape(blocks, predictors))
        return jax.nn.logsumexp(spike_and_slab(x), axis=0).sum() + norm.logpdf(data, fits).sum()

    def solve() -> Answer:
        log_evidences, inclusions = zip(*map(_by_subsets, designs, data), strict=True)

        def error(draws: Draws) -> float:
            in_slab = jax.nn.softmax(spike_and_slab(draws), axis=0)[1]
            return float(np.abs(in_slab.mean(axis=0) - np.concatenate(inclusions)).max())

        return Answer(sum(log_evidences), error)

    return Problem(logdensity_fn, np.zeros(blocks * predictors), solve, 0.03)


def _by_subsets(
    design: Float[np.ndarray, "rows predictors"], data: Float[np.ndarray, " rows"]
) -> tuple[float, Float[np.ndarray, " predictors"]]:
    """log Z and each predictor's chance of the slab. Given the subset, all is normal."""
    size = design.shape[1]
    subsets = np.array(list(itertools.product([False, True], repeat=size)))
    variances, pull = np.where(subsets, 1.0, SPIKE_SD**2), design.T @ data
    precisions = design.T @ design + np.eye(size) / variances[:, None]
    explained = np.linalg.solve(precisions, pull[:, None])[..., 0] @ pull
    log_dets = np.linalg.slogdet(precisions)[1] + np.log(variances).sum(axis=1)
    log_priors = np.log(np.where(subsets, SLAB_CHANCE, 1 - SLAB_CHANCE)).sum(axis=1)
    log_masses = stats.norm.logpdf(data).sum() + (explained - log_dets) / 2 + log_priors
    return float(logsumexp(log_masses)), softmax(log_masses) @ subsets


def horseshoe(size: int = 20, seed: int = 0) -> Problem:
    """Sparse normal means. The position is the global log scale, the local ones, and the noise."""
    signals = np.pad([7.0, -5, 4, 3], (0, size))[:size]
    data = signals + np.random.default_rng(seed).normal(size=size)

    def logdensity_fn(x: Vector) -> Scalar:
        log_scales, noise = x[: size + 1], x[size + 1 :]
        means = jnp.exp(log_scales[0] + log_scales[1:]) * noise
        prior = _log_half_cauchy(log_scales).sum() + norm.logpdf(noise).sum()
        return prior + norm.logpdf(data, means).sum()

    def solve() -> Answer:
        grid, width = np.linspace(-16, 16, 641, retstep=True)
        log_cells, log_sds = (
            np.asarray(_log_half_cauchy(grid)) + np.log(width),
            grid[:, None] + grid,
        )
        # By datum, global scale and local scale.
        fits = stats.norm.logpdf(data[:, None, None], 0, np.hypot(1, np.exp(log_sds)))
        masses = np.exp(log_cells + fits)
        log_global = log_cells + np.log(masses.sum(axis=2)).sum(axis=0)
        law, cut = softmax(log_global), width / 2  # between two values that the grid gives
        large = (masses * (log_sds > cut)).sum(axis=2) / masses.sum(axis=2) @ law

        def error(draws: Draws) -> float:
            is_large = draws[:, :1] + draws[:, 1 : size + 1] > cut
            off = 2 * np.abs(is_large.mean(axis=0) - large).max()
            return max(worst_moment(draws[:, :1], grid[:, None], law), float(off))

        return Answer(float(logsumexp(log_global)), error)

    return Problem(logdensity_fn, np.zeros(2 * size + 1), solve, 0.1)


def _log_half_cauchy(log_scale: ArrayLike) -> Array:
    """The density of the log of a half-Cauchy variable."""
    return np.log(2 / np.pi) + log_scale - jnp.logaddexp(0, 2 * log_scale)


def blurred(rows: int = 120, seed: int = 0) -> Problem:
    """A predictor that is measured with error: one mode, with a neck.

    The position is the slope, the log sds of the residuals and of the predictor, and the
    standardised true predictor of each row.
    """
    rng, blur = np.random.default_rng(seed), 0.6
    truth = rng.normal(size=rows)
    seen, data = truth + blur * rng.normal(size=rows), 0.8 * truth + 0.4 * rng.normal(size=rows)
    prior_means, prior_sds = np.array([0, -1, 0]), np.array([2, 0.7, 1])

    def logdensity_fn(x: Vector) -> Scalar:
        predictor = jnp.exp(x[2]) * x[3:]
        prior = norm.logpdf(x[:3], prior_means, prior_sds).sum() + norm.logpdf(x[3:]).sum()
        fit = norm.logpdf(data, x[0] * predictor, jnp.exp(x[1]))
        return prior + jnp.sum(norm.logpdf(seen, predictor, blur) + fit)

    def solve() -> Answer:
        axes, widths = zip(*map(midpoints, (0, -5, -1), (2, 0.5, 0.8), (160, 220, 72)), strict=True)
        points = np.stack(np.meshgrid(*axes), axis=-1).reshape(-1, 3)
        slope, noise, spread = points[:, 0], *np.exp(2 * points[:, 1:].T)
        # Without its true predictor, a row's two numbers are jointly normal.
        first, cross, second = spread + blur**2, slope * spread, slope**2 * spread + noise
        det = first * second - cross**2
        squares = second * (seen @ seen) - 2 * cross * (seen @ data) + first * (data @ data)
        log_masses = -rows * np.log(2 * np.pi * np.sqrt(det)) - squares / det / 2
        log_masses += stats.norm.logpdf(points, prior_means, prior_sds).sum(axis=1)
        log_evidence, law = logsumexp(log_masses) + np.log(widths).sum(), softmax(log_masses)
        return Answer(log_evidence, lambda draws: worst_moment(draws[:, :3], points, law))

    return Problem(logdensity_fn, np.zeros(rows + 3), solve, 0.1)
