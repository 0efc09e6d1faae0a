"""A Gaussian that covers the modes, from which tempering can start."""

from typing import Any

import equinox as eqx
import numpy as np
from jaxtyping import Bool

from blackjax_mfm.base import HostArray, Matrix, Vector, namespace
from blackjax_mfm.exploration.modes import Modes
from blackjax_mfm.problem import Bounds

_BLURS = 16  # modes, whose shapes widen the cover
_WIDENING = 8  # of the variance, over the root of the dimension: stages grow with its log


class GaussianBase(eqx.Module):
    """Uniform instead, between their bounds, in the coordinates that are boxed."""

    mean: Vector
    inverse_factor: Matrix
    is_boxed: Bool[Any, " dim"]

    @property
    def log_mass(self) -> float:
        """The constant that its log density leaves out."""
        free = ~np.asarray(self.is_boxed)
        log_det = np.linalg.slogdet(np.asarray(self.inverse_factor, float)[np.ix_(free, free)])[1]
        return float(free.sum() * np.log(2 * np.pi) / 2 - log_det)

    def __call__(self, x: Any, bounds: Bounds | None) -> tuple[Any, Any]:
        """The log density and its gradient, at one point or rows of them, in JAX or in NumPy."""
        xp = namespace(x, self.mean)
        white = xp.where(self.is_boxed, 0, (x - self.mean) @ self.inverse_factor.T)
        terms, scores = -(white**2) / 2, -white @ self.inverse_factor
        if bounds is not None:
            terms += xp.where(self.is_boxed, bounds.log_uniform(x), 0)
            scores += xp.where(self.is_boxed, bounds.uniform_score(x), 0)
        return terms.sum(axis=-1), scores


def covering_gaussian(
    modes: Modes, summits: HostArray, arms: HostArray
) -> tuple[HostArray, HostArray]:
    """The mean and factor of a Gaussian wider than the modes, with `arms` as more columns.

    If they are only some of many, `summits` stand for the rest, and correlations are not trusted.
    """
    landmarks = modes.centres if modes.complete else np.concatenate([modes.centres, summits])
    mean, blurs = landmarks.mean(axis=0), modes.main().factors[:_BLURS]
    offsets = (landmarks - mean).T / np.sqrt(len(landmarks))
    spreads = np.diag(np.linalg.norm(offsets, axis=1))
    columns = [offsets] if modes.complete else [offsets / 2, spreads]
    factor = square_factor(np.concatenate([*blurs / np.sqrt(len(blurs)), arms, *columns], axis=1))
    return mean, factor * np.sqrt(1 + _WIDENING / np.sqrt(len(mean)))


def square_factor(columns: HostArray) -> HostArray:
    """A square root of `columns @ columns.T`. QR finds it without squaring the condition number."""
    return np.transpose(np.linalg.qr(columns.T, mode="r"))
