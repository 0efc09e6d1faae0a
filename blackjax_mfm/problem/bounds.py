"""The map from the real line onto an interval, coordinate by coordinate."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool

from blackjax_mfm.base import Scalar, Vector


class Bounds(eqx.Module):
    """Logistic between two finite bounds, exponential beyond one, the identity with none."""

    lower: Vector
    upper: Vector

    @jax.jit
    def constrain(self, coordinates: Vector) -> tuple[Vector, Scalar]:
        has_lower, has_upper, lower, upper, width = self._finite_parts()
        both, one = has_lower & has_upper, has_lower ^ has_upper
        # Measuring from the nearer bound keeps precision at both ends.
        negative = coordinates < 0
        inset = width * jax.nn.sigmoid(jnp.where(negative, coordinates, -coordinates))
        between = jnp.where(negative, lower + inset, upper - inset)
        distance = jnp.exp(jnp.where(one, coordinates, 0.0))
        beyond = jnp.where(has_lower, lower + distance, upper - distance)
        flat = jnp.where(both, between, jnp.where(one, beyond, coordinates))
        log_slope = jnp.log(width) - jax.nn.softplus(coordinates) - jax.nn.softplus(-coordinates)
        log_det = jnp.sum(jnp.where(both, log_slope, jnp.where(one, coordinates, 0.0)))
        # Rounding must not put a draw on a bound, where the density may be infinite.
        tiny = jnp.finfo(flat.dtype).tiny
        ends = jax.lax.stop_gradient((self.lower, self.upper))
        least = jnp.maximum(jnp.nextafter(*ends), ends[0] + tiny)
        most = jnp.minimum(jnp.nextafter(*ends[::-1]), ends[1] - tiny)
        return jnp.clip(flat, least, most), log_det

    @jax.jit
    def unconstrain(self, flat: Vector) -> tuple[Vector, Scalar]:
        has_lower, has_upper, lower, upper, width = self._finite_parts()
        log_above = jnp.log(jnp.where(has_lower, flat - lower, 1.0))
        log_below = jnp.log(jnp.where(has_upper, upper - flat, 1.0))
        bounded = jnp.where(has_lower, log_above - log_below, log_below)
        log_det = jnp.sum(jnp.log(width) - log_above - log_below)
        return jnp.where(has_lower | has_upper, bounded, flat), log_det

    def excludes(self, flat: Vector) -> Bool[Array, ""]:
        return jnp.any((flat <= self.lower) | (flat >= self.upper))

    def _finite_parts(self) -> tuple[Array, Array, Vector, Vector, Vector]:
        has_lower, has_upper = jnp.isfinite(self.lower), jnp.isfinite(self.upper)
        lower, upper = jnp.where(has_lower, self.lower, 0), jnp.where(has_upper, self.upper, 0)
        width = jnp.where(has_lower & has_upper, upper - lower, 1)
        return has_lower, has_upper, lower, upper, width
