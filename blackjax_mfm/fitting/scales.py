"""The scales within a law's modes, which set the flow's clock and weigh its loss."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Array

from blackjax_mfm.base import Matrix, Vector
from blackjax_mfm.fitting.draws import Draws
from blackjax_mfm.flows import Mixture, VariancePreserving

_STEIN_ERRORS, _STEIN_SLACK = 4, 0.25  # a larger miss of Stein's identities shows a wall
_NARROWEST = 1e-6  # of the white scale; float32 resolves no less


class Scales(NamedTuple):
    """Along each of `axes`, the variance within modes and whether the score can be used."""

    variance: Vector
    score_weight: Vector
    axes: Matrix | None  # None: the white coordinates themselves

    def along_axes(self, vectors: Array) -> Array:
        return vectors if self.axes is None else vectors @ self.axes

    def from_axes(self, vectors: Array) -> Array:
        return vectors if self.axes is None else vectors @ self.axes.T


def local_scales(white: Draws, rotate: bool) -> Scales:
    """With separated modes, the narrow directions are those between them, not the coordinates."""
    axes = np.eye(white.positions.shape[1])
    ones = np.diag(axes)
    if white.scores is None:
        return Scales(ones, 0 * ones, axes)
    positions, scores = white.positions, white.scores
    if rotate:
        axes = np.linalg.eigh(scores.T @ scores)[1]
        positions, scores = positions @ axes, scores @ axes
    variance = 1 / np.maximum(np.square(scores).mean(axis=0), 1)
    # Stein's identities fail where the density ends at a wall, and the control with them.
    holds = np.ones(len(axes), bool)
    for residual in (scores * np.sqrt(variance), scores * positions + 1):
        mean, error = white.mean_and_error(residual)
        holds &= np.abs(mean) < np.maximum(_STEIN_ERRORS * error, _STEIN_SLACK)
    return Scales(variance, holds * ones, axes)


def clock(mixture: Mixture, scales: Scales) -> VariancePreserving:
    widths = np.exp(mixture.log_scales) if mixture.size > 1 else np.sqrt(scales.variance)
    ends = np.array([np.clip(widths.min(), _NARROWEST, 1), max(widths.max(), 1)], float)
    return VariancePreserving(*np.log(ends))
