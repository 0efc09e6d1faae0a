"""A learned non-centred parametrisation, for funnels and hierarchical models."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from blackjax_mfm.base import Vector

# The scale stays within e^±30, so that a far-out proposal cannot overflow.
_LOG_SCALE_LIMIT = 30


class NonCentring(eqx.Module):
    """`x = centre + exp(log_scale) * y` for each child, both linear in the other coordinates.

    Unlike a network it extrapolates, into a neck that no chain has reached yet. Methods take
    one point or rows of points, in JAX or in NumPy.
    """

    is_child: Bool[Array, " dim"]
    origin: Vector
    centre_weights: Float[Array, "dim dim"]
    scale_weights: Float[Array, "dim dim"]

    @classmethod
    def identity(cls, dim: int, dtype: Any) -> "NonCentring":
        zeros: Any = np.zeros((dim, dim), dtype)
        return cls(zeros[0].astype(bool), zeros[0], zeros, zeros)

    def centre(self, y: Any) -> tuple[Any, Any]:
        """`x`, and the log-determinant of this map."""
        shift, log_scale, xp = self._conditionals(y)
        return shift + xp.exp(log_scale) * y, log_scale.sum(axis=-1)

    def uncentre(self, x: Any) -> tuple[Any, Any]:
        shift, log_scale, xp = self._conditionals(x)
        return (x - shift) * xp.exp(-log_scale), -log_scale.sum(axis=-1)

    def uncentre_score(self, x: Any, score: Any) -> Any:
        """The score of `y`, Jacobian included, from that of `x`."""
        shift, log_scale, xp = self._conditionals(x)
        through_centre = (score * self.is_child) @ self.centre_weights.T
        through_scale = ((score * (x - shift) + 1) * self.is_child) @ self.scale_weights.T
        return score * xp.exp(log_scale) + (through_centre + through_scale) * ~self.is_child

    def _conditionals(self, point: Any) -> tuple[Any, Any, Any]:
        xp: Any = jnp if any(isinstance(a, jax.Array) for a in (point, self.origin)) else np
        parents = xp.where(self.is_child, 0, point - self.origin)
        shift = xp.where(self.is_child, self.origin + parents @ self.centre_weights, 0)
        log_scale = xp.where(self.is_child, parents @ self.scale_weights, 0)
        return shift, xp.clip(log_scale, -_LOG_SCALE_LIMIT, _LOG_SCALE_LIMIT), xp
