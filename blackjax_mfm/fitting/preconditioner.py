"""Fit the local kernel's change of variables and its range of step sizes to the chains."""

import numpy as np
from scipy.special import chdtri

from blackjax_mfm.base import HostArray

# One step size for each of these quantiles of the score's length: half suit the typical
# chain, and the rest reach from wide regions down to the narrowest that holds a chain.
_QUANTILES = np.array([0.05, 0.2, *[0.5] * 8, 0.7, 0.8, 0.9, 0.95, 0.98, 0.995])
NUM_STEP_FACTORS = len(_QUANTILES)
_FACTOR_RANGE = 1e-10, 100.0  # from the neck of a funnel to its mouth
_LONGEST_SCORE = 3  # in medians: the narrowest regions get steps of their own, and set no shape
_PRECISION_RANGE, _LEAST_EXCESS = (1e-2, 1e2), 0.25  # limits on one refit, against noise
_WALL_SHARE, _MOST_WALL = 0.5, 4.0  # of the chains' precision; capped, as they may yet spread out
_NOISE_BAND = 1.2  # a margin on the Marchenko-Pastur band


def refit_preconditioner(
    factor: HostArray, inverse: HostArray, positions: HostArray, scores: HostArray
) -> tuple[HostArray, HostArray]:
    """Correct the change of variables until the scores have unit covariance in it.

    Scores see the shape within modes; positions would see the distance between them.
    """
    count, dim = scores.shape
    local = scores @ factor
    lengths = np.linalg.norm(local, axis=1, keepdims=True)
    local *= np.minimum(1, _LONGEST_SCORE * np.median(lengths) / np.maximum(lengths, 1e-300))
    spread = ((positions - positions.mean(axis=0)) @ inverse.T).var(axis=0)
    # Walls confine without a score: never step further than the chains are spread.
    precision = np.maximum((local**2).mean(axis=0), np.minimum(_WALL_SHARE / spread, _MOST_WALL))
    rescale = np.clip(precision, *_PRECISION_RANGE) ** -0.5
    factor, inverse = factor * rescale, inverse / rescale[:, None]

    norms = np.linalg.norm(local, axis=0)
    local = np.where(norms > 0, local / norms, 0.0)
    values, vectors = np.linalg.eigh(local @ local.T if count < dim else local.T @ local)
    # Only eigenvalues outside the Marchenko-Pastur band of pure noise are corrected.
    noise = _NOISE_BAND * np.sqrt(dim / count)
    excess = np.maximum(
        values / np.clip(values, max(1 - noise, 0) ** 2, (1 + noise) ** 2), _LEAST_EXCESS
    )
    real = (values > 1e-9) & (excess != 1)
    axes = vectors[:, real] if count >= dim else local.T @ vectors[:, real] / np.sqrt(values[real])
    root = np.sqrt(excess[real])
    return (
        factor + (factor @ axes * (1 / root - 1)) @ axes.T,
        inverse + (axes * (root - 1)) @ (axes.T @ inverse),
    )


def step_size_factors(factor: HostArray, scores: HostArray) -> HostArray:
    """Multiples of the step size, all near 1 where the target is Gaussian."""
    squared_lengths = np.square(scores @ factor).sum(axis=1)
    curvature = np.quantile(squared_lengths, _QUANTILES) / chdtri(len(factor), 1 - _QUANTILES)
    ratios = np.median(curvature) / curvature
    return np.clip(np.where((ratios > 0) & curvature.all(), ratios, 1.0), *_FACTOR_RANGE)
