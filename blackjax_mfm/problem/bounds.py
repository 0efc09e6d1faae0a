"""The map from the real line onto an interval, coordinate by coordinate."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool

from blackjax_mfm.base import HostArray, HostModule, Scalar, Vector, namespace

_SHARPNESS = 10.0  # of a circle's map: it is straight over the middle half, with short tails
_TURN = 2 * math.pi  # the length on the line of a circle's straight part, were it all straight


class Bounds(HostModule):
    """Logistic between two finite bounds, exponential beyond one, the identity with none.

    A periodic coordinate is a circle, opened at its cut and laid along the line.
    """

    lower: Vector
    upper: Vector
    is_periodic: Any = None  # a mask, if any coordinate is
    cuts: Vector | None = None  # as shares of the period, from the lower bound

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
        if self.is_periodic is not None:
            around = (_fraction_of_turn(coordinates) + self.cuts) % 1
            flat = jnp.where(self.is_periodic, lower + width * around, flat)
        log_slope = jnp.log(width) + self.log_uniform(coordinates)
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
        if self.is_periodic is not None:
            # The middle of the interval stands in for these, and is corrected below.
            on_line = _on_line((flat - lower) / width - self.cuts)
            flat = jnp.where(self.is_periodic, lower + width / 2, flat)
        log_above = jnp.log(jnp.where(has_lower, flat - lower, 1.0))
        log_below = jnp.log(jnp.where(has_upper, upper - flat, 1.0))
        bounded = jnp.where(has_lower, log_above - log_below, log_below)
        log_slopes = jnp.log(width) - log_above - log_below
        if self.is_periodic is not None:
            bounded = jnp.where(self.is_periodic, on_line, bounded)
            on_circle = -jnp.log(width) - _log_turning(on_line)
            log_slopes = jnp.where(self.is_periodic, on_circle, log_slopes)
        return jnp.where(has_lower | has_upper, bounded, flat), log_slopes.sum()

    @property
    def is_boxed(self) -> HostArray:
        return np.isfinite(self.lower) & np.isfinite(self.upper)

    def log_uniform(self, coordinates: Vector) -> Vector:
        """The log density of each coordinate, if it is uniform between two bounds."""
        xp = namespace(coordinates)
        logistic = -xp.logaddexp(coordinates, 0) - xp.logaddexp(-coordinates, 0)
        if self.is_periodic is None:
            return logistic
        return xp.where(self.is_periodic, _log_turning(coordinates), logistic)

    def uniform_score(self, coordinates: Vector) -> Vector:
        """The slopes of `log_uniform`."""
        xp, steep = namespace(coordinates), _SHARPNESS * coordinates / _TURN
        logistic = -xp.tanh(coordinates / 2)
        if self.is_periodic is None:
            return logistic
        tails = xp.tanh(steep / 2 + _SHARPNESS / 4) + xp.tanh(steep / 2 - _SHARPNESS / 4)
        return xp.where(self.is_periodic, -tails * _SHARPNESS / (2 * _TURN), logistic)

    def unsqueezed(self, coordinates: HostArray) -> tuple[HostArray, HostArray]:
        """With each interval's logit undone, onto -1 to 1; and each coordinate's log slope."""
        is_squeezed = self.is_boxed & (self.is_periodic is None or ~np.asarray(self.is_periodic))
        sizes = np.abs(coordinates)
        log_slopes = np.log(2) - sizes - 2 * np.log1p(np.exp(-sizes))
        return np.where(
            is_squeezed, np.tanh(coordinates / 2), coordinates
        ), is_squeezed * log_slopes

    def unscaled(self, coordinates: HostArray) -> tuple[HostArray, HostArray]:
        """`constrain` for many points on the host, but for a shift and scale of each coordinate.

        Circles stay on the line, which is straight where their mass is.
        """
        is_halved = np.isfinite(self.lower) ^ np.isfinite(self.upper)
        flat = np.where(is_halved, np.exp(is_halved * coordinates), self.unsqueezed(coordinates)[0])
        log_slopes = np.where(self.is_boxed, self.log_uniform(coordinates), is_halved * coordinates)
        return flat, log_slopes.sum(axis=-1)

    def of_fractions(self, fractions: HostArray) -> HostArray:
        """The coordinates at these shares of each interval, or of a turn from the cut; else NaN."""
        coordinates = np.log(fractions) - np.log1p(-fractions)
        if self.is_periodic is not None:
            coordinates = np.where(self.is_periodic, _on_line(fractions), coordinates)
        return np.where(self.is_boxed, coordinates, np.nan)

    def to_angles(self, coordinates: Any) -> tuple[Any, Any]:
        """Periodic coordinates as radians from the cut, and the log slopes of that map."""
        xp, circular = namespace(coordinates), self.is_periodic
        angles = xp.where(circular, _TURN * _fraction_of_turn(coordinates), coordinates)
        return angles, xp.where(circular, _log_turning(coordinates) + math.log(_TURN), 0)

    def from_angles(self, angles: Any) -> Any:
        """Any number of turns may be added."""
        return namespace(angles).where(self.is_periodic, _on_line(angles / _TURN), angles)

    def excludes(self, flat: Vector) -> Bool[Array, ""]:
        on_end = (flat == self.lower) | (flat == self.upper)
        on_end &= True if self.is_periodic is None else ~self.is_periodic
        return jnp.any((flat < self.lower) | (flat > self.upper) | on_end)

    def _finite_parts(self) -> tuple[Array, Array, Vector, Vector, Vector]:
        has_lower, has_upper = jnp.isfinite(self.lower), jnp.isfinite(self.upper)
        lower, upper = jnp.where(has_lower, self.lower, 0), jnp.where(has_upper, self.upper, 0)
        width = jnp.where(has_lower & has_upper, upper - lower, 1)
        return has_lower, has_upper, lower, upper, width


def _fraction_of_turn(line: Any) -> Any:
    xp, steep = namespace(line), _SHARPNESS * line / _TURN
    ends = xp.logaddexp(0, steep + _SHARPNESS / 2), xp.logaddexp(0, steep - _SHARPNESS / 2)
    return (ends[0] - ends[1]) / _SHARPNESS


def _log_turning(line: Any) -> Any:
    """The log slope of `_fraction_of_turn`."""
    xp, steep = namespace(line), _SHARPNESS * line / _TURN
    tails = xp.logaddexp(0, -steep - _SHARPNESS / 2) + xp.logaddexp(0, steep - _SHARPNESS / 2)
    return math.log(-math.expm1(-_SHARPNESS) / _TURN) - tails


def _on_line(turns: Any) -> Any:
    """The inverse of `_fraction_of_turn`. The cut itself has no image, and is moved off."""
    xp, least = namespace(turns), float(np.finfo(turns.dtype).eps)
    steep = _SHARPNESS * xp.clip(turns % 1, least, 1 - least)
    logs = xp.log(xp.expm1(steep)) - xp.log(-xp.expm1(steep - _SHARPNESS))
    return (logs / _SHARPNESS - 0.5) * _TURN
