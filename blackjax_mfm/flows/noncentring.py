"""A learned non-centred parametrisation, for funnels and hierarchical models."""

from typing import Any

import numpy as np
from jaxtyping import Array, Bool

from blackjax_mfm.base import HostModule, Matrix, Vector, namespace

# The scale stays within e^±30, so that a far-out proposal cannot overflow.
_LOG_SCALE_LIMIT = 30


class NonCentring(HostModule):
    """`x = centre + scale * y` for each child, as for a normal effect in a normal hierarchy.

    A child's precision is that of a prior, whose mean and log sd are linear in the other
    coordinates, plus a constant from the data, which pulls it to `data_mean`. Unlike a network
    this extrapolates, into a neck that no chain has reached yet. Methods take one point or
    rows of points, in JAX or in NumPy.
    """

    is_child: Bool[Array, " dim"]
    origin: Vector
    centre_weights: Matrix
    scale_weights: Matrix
    data_mean: Vector
    log_data_precision: Vector  # relative to the prior's at the origin

    @classmethod
    def identity(cls, dim: int, dtype: Any) -> "NonCentring":
        zeros = np.zeros((dim, dim), dtype)
        return cls(zeros[0].astype(bool), zeros[0], zeros, zeros, zeros[0], zeros[0])

    def outward(self, y: Any) -> tuple[Any, Any]:
        """`x`, and the log-determinant of this map."""
        xp = namespace(self.origin, y)
        centre, log_scale, _, _ = self._conditionals(y)
        return centre + xp.exp(log_scale) * y, log_scale.sum(axis=-1)

    def inward(self, x: Any) -> tuple[Any, Any]:
        xp = namespace(self.origin, x)
        centre, log_scale, _, _ = self._conditionals(x)
        return (x - centre) * xp.exp(-log_scale), -log_scale.sum(axis=-1)

    def inward_score(self, x: Any, score: Any) -> Any:
        """The score of `y`, Jacobian included, from that of `x`."""
        centre, log_scale, prior_share, pull = self._conditionals(x)
        by_prior_mean = prior_share * score * self.is_child
        by_log_sd = prior_share * (score * (x - centre + 2 * pull) + 1) * self.is_child
        inherited = by_prior_mean @ self.centre_weights.T + by_log_sd @ self.scale_weights.T
        return score * namespace(self.origin, x).exp(log_scale) + inherited * ~self.is_child

    def _conditionals(self, point: Any) -> tuple[Any, Any, Any, Any]:
        """Centres, log scales, the prior's share of the precision, and the data's pull."""
        xp = namespace(self.origin, point)
        parents = xp.where(self.is_child, 0, point - self.origin)
        prior_mean = self.origin + parents @ self.centre_weights
        log_sd = xp.clip(parents @ self.scale_weights, -_LOG_SCALE_LIMIT, _LOG_SCALE_LIMIT)
        log_odds = 2 * log_sd + self.log_data_precision
        log_share = -xp.logaddexp(0, log_odds)
        pull = xp.exp(log_odds + log_share) * (self.data_mean - prior_mean)
        centre = xp.where(self.is_child, prior_mean + pull, 0)
        return centre, xp.where(self.is_child, log_sd + log_share / 2, 0), xp.exp(log_share), pull
