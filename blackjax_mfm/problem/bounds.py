"""The map from the real line onto an interval, coordinate by coordinate."""

import math
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float

from blackjax_mfm.base import HostArray, HostModule, Scalar, Vector, namespace

_SHARPNESS = 10.0  # of a circle's map: it is straight over the middle half, with short tails
_TURN = 2 * math.pi  # the length on the line of a circle's straight part, were it all straight


class Bounds(HostModule):
    """Logistic between two finite bounds, exponential beyond one, the identity with none.

    Coordinate 0 is the origin, around which floats are densest; `origins` chooses it. A periodic
    coordinate is a circle, opened at its cut and laid along the line.
    """

    lower: Vector
    upper: Vector
    is_periodic: Any = None  # a mask, if any coordinate is
    cuts: Vector | None = None  # as shares of the period, from the lower bound
    insets: Float[Any, "2 dim"] | None = None  # of the origin, from the lower and upper bounds
    units: Vector | None = None  # coordinates to a logit, or to a log

    @jax.jit
    def constrain(self, coordinates: Vector) -> tuple[Vector, Scalar]:
        has_lower, has_upper, lower, _, half = self._finite_parts()
        both, one = has_lower & has_upper, has_lower ^ has_upper
        logits = self._logits(coordinates)
        inside = self._from_bounds if self.insets is None else self._from_origins
        flat = jnp.where(both | one, inside(coordinates), coordinates)
        if self.is_periodic is not None:
            around = (_fraction_of_turn(coordinates) + self.cuts) % 1
            flat = jnp.where(self.is_periodic, lower + 2 * half * around, flat)
        log_slope = jnp.log(half) + math.log(2) + self.log_uniform(coordinates)
        log_slope = jnp.where(both, log_slope, one * (logits - jnp.log(self._units)))
        # Rounding must not put a draw on a bound, where the density may be infinite.
        return jnp.clip(flat, *jax.lax.stop_gradient(self).extremes), log_slope.sum()

    @jax.jit
    def unconstrain(self, flat: Vector) -> tuple[Vector, Scalar]:
        has_lower, has_upper, lower, upper, half = self._finite_parts()
        (below, above), units = self.origin_insets, self._units
        if self.is_periodic is not None:
            # The middle of the interval stands in for these, and is corrected below.
            on_line = _on_line((flat - lower) / half / 2 - self.cuts)
            flat = jnp.where(self.is_periodic, lower + half, flat)
        log_above = jnp.log(jnp.where(has_lower, flat - lower, 1.0))
        log_below = jnp.log(jnp.where(has_upper, upper - flat, 1.0))
        log_width = (has_lower & has_upper) * (jnp.log(half) + math.log(2))
        log_slopes = log_width - log_above - log_below + jnp.log(units)
        rises, falls = log_above - jnp.log(below), log_below - jnp.log(above)

        nearest = jnp.minimum(-self.lower, self.upper)
        is_central = self._is_origin_zero & (jnp.abs(flat) < nearest / 2)
        near = jnp.where(is_central, flat, 0)
        rises = jnp.where(is_central, _log1p(has_lower * near, below, units), units * rises)
        falls = jnp.where(is_central, _log1p(has_upper * -near, above, units), units * falls)
        bounded = jnp.where(has_lower, rises - falls, falls)
        if self.is_periodic is not None:
            bounded = jnp.where(self.is_periodic, on_line, bounded)
            log_slopes = jnp.where(self.is_periodic, -log_width - _log_turning(on_line), log_slopes)
        return jnp.where(has_lower | has_upper, bounded, flat), log_slopes.sum()

    @property
    def is_boxed(self) -> HostArray:
        return np.isfinite(self.lower) & np.isfinite(self.upper)

    @property
    def is_circle(self) -> HostArray:
        return np.asarray(False if self.is_periodic is None else self.is_periodic)

    @property
    def extremes(self) -> tuple[Vector, Vector]:
        """The least and greatest floats inside, but for subnormal ones, which XLA takes for 0."""
        xp, tiny = namespace(self.lower), np.finfo(self.lower.dtype).tiny
        least = xp.maximum(xp.nextafter(self.lower, self.upper), self.lower + tiny)
        return least, xp.minimum(xp.nextafter(self.upper, self.lower), self.upper - tiny)

    @property
    def resolution(self) -> Float[np.ndarray, "2 dim"]:
        """The least distance from each bound that `constrain` can give; NaN if there is none."""
        ends, tiny = np.array([self.lower, self.upper], float), np.finfo(self.lower.dtype).tiny
        is_end = np.isfinite(ends) & ~self.is_circle
        gaps = np.abs(np.array(self.extremes, float) - np.where(is_end, ends, np.nan))
        return np.maximum(gaps, tiny * np.asarray(self.origin_insets, float))

    @property
    def origin_insets(self) -> Float[Any, "2 dim"]:
        """By default the origin is the middle, or 1 from a lone bound. Open sides have 1."""
        half = self._finite_parts()[-1]
        return namespace(half).stack([half, half]) if self.insets is None else self.insets

    def log_uniform(self, coordinates: Vector) -> Vector:
        """The log density of each coordinate, if it is uniform between two bounds."""
        xp, logits = namespace(coordinates, self.lower), self._logits(coordinates)
        logistic = -xp.logaddexp(logits, 0) - xp.logaddexp(-logits, 0) - xp.log(self._units)
        if self.is_periodic is None:
            return logistic
        return xp.where(self.is_periodic, _log_turning(coordinates), logistic)

    def log_dets(self, coordinates: HostArray) -> Float[np.ndarray, " points"]:
        """Those of `constrain`, for many points on the host."""
        has_lower, has_upper, _, _, half = self._finite_parts()
        logits, circles = self._logits(coordinates.astype(float)), self.is_boxed & self.is_circle
        sizes = np.abs(logits[:, self.is_boxed & ~circles])
        total = logits[:, has_lower ^ has_upper].sum(axis=1)
        total -= (sizes + 2 * np.log1p(np.exp(-sizes))).sum(axis=1)
        total += _log_turning(coordinates[:, circles].astype(float)).sum(axis=1)
        log_widths = np.log(half[self.is_boxed], dtype=float) + math.log(2)
        return total + log_widths.sum() - np.log(self._units, dtype=float).sum()

    def uniform_score(self, coordinates: Vector) -> Vector:
        """The slopes of `log_uniform`."""
        xp, steep = namespace(coordinates, self.lower), _SHARPNESS * coordinates / _TURN
        logistic = -xp.tanh(self._logits(coordinates) / 2) / self._units
        if self.is_periodic is None:
            return logistic
        tails = xp.tanh(steep / 2 + _SHARPNESS / 4) + xp.tanh(steep / 2 - _SHARPNESS / 4)
        return xp.where(self.is_periodic, -tails * _SHARPNESS / (2 * _TURN), logistic)

    def unsqueezed(self, coordinates: HostArray) -> tuple[HostArray, HostArray]:
        """With each interval's logit undone, but for a shift and scale; and each log slope."""
        logits, is_squeezed = self._logits(coordinates), self.is_boxed & ~self.is_circle
        log_slopes = np.log(2) - np.abs(logits) - 2 * np.log1p(np.exp(-np.abs(logits)))
        flat = np.where(is_squeezed, self._units * np.tanh(logits / 2), coordinates)
        return flat, is_squeezed * log_slopes

    def unscaled(self, coordinates: HostArray) -> tuple[HostArray, HostArray]:
        """`constrain` for many points on the host, but for a shift and scale of each coordinate.

        Circles stay on the line, which is straight where their mass is.
        """
        is_halved = np.isfinite(self.lower) ^ np.isfinite(self.upper)
        logs = is_halved * coordinates / self._units
        flat = np.where(is_halved, self._units * np.exp(logs), self.unsqueezed(coordinates)[0])
        return flat, np.where(self.is_boxed, self.log_uniform(coordinates), logs).sum(axis=-1)

    def of_fractions(self, fractions: HostArray) -> HostArray:
        """The coordinates at these shares of each interval, or of a turn from the cut; else NaN."""
        logits = np.log(fractions) - np.log1p(-fractions)
        coordinates = (logits - self._logits(0.0)) * self._units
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

    @property
    def _units(self) -> Vector:
        return namespace(self.lower).ones_like(self.lower) if self.units is None else self.units

    @property
    def _is_origin_zero(self) -> Bool[Array, " dim"]:
        sides = jnp.stack([-self.lower, self.upper])
        is_zero = (jnp.isinf(sides) | (sides == self.origin_insets)).all(axis=0)
        return is_zero & (self.insets is not None)

    def _logits(self, coordinates: Any) -> Any:
        """Or, beyond a lone bound, the logs of the distances from it."""
        if self.insets is None:
            return coordinates
        xp = namespace(self.lower)
        below, above = xp.log(self.insets)
        return coordinates / self._units + xp.where(xp.isfinite(self.lower), below - above, above)

    def _from_bounds(self, coordinates: Vector) -> Vector:
        """From the nearer one. Stored checkpoints know their model by this rounding, so keep it."""
        has_lower, has_upper, lower, upper, _ = self._finite_parts()
        negative = coordinates < 0
        inset = (upper - lower) * jax.nn.sigmoid(jnp.where(negative, coordinates, -coordinates))
        between = jnp.where(negative, lower + inset, upper - inset)
        distance = jnp.exp(jnp.where(has_lower ^ has_upper, coordinates, 0.0))
        beyond = jnp.where(has_lower, lower + distance, upper - distance)
        return jnp.where(has_lower & has_upper, between, beyond)

    def _from_origins(self, coordinates: Vector) -> Vector:
        """Each is measured from the nearer bound, or from an origin at zero, for precision."""
        has_lower, has_upper, lower, upper, half = self._finite_parts()
        (below, above), units, both = self.origin_insets, self._units, has_lower & has_upper
        logs = (has_lower | has_upper) * coordinates / units
        # Beyond one bound the distance grows by `exp(logs)`. A second one divides it, and both
        # parts of that ratio are scaled so that neither overflows.
        is_past = both & (logs > 0)
        growth = jnp.exp(jnp.where(is_past, 0, logs))
        decay = jnp.exp(jnp.where(is_past, -logs, 0))
        shares = below / 2 / half, jnp.where(both, above / 2 / half, 1)
        divisor = jnp.where(both, shares[0] * growth + shares[1] * decay, 1)

        from_lower = has_lower & (~has_upper | (self._logits(coordinates) < 0))
        start = jnp.where(from_lower, lower, upper)
        way = jnp.where(from_lower, below * growth, -above * jnp.where(both, decay, growth))
        is_central = self._is_origin_zero & (jnp.abs(logs) < 1)
        slope = jnp.where(has_lower, below * shares[1], -above) / units
        from_zero = slope * decay * _expm1(jnp.where(is_central, coordinates, 0), units)
        return jnp.where(is_central, 0, start) + jnp.where(is_central, from_zero, way) / divisor

    def _finite_parts(self) -> tuple[Any, Any, Vector, Vector, Vector]:
        """The last is half the width, which cannot overflow."""
        xp = namespace(self.lower)
        has_lower, has_upper = xp.isfinite(self.lower), xp.isfinite(self.upper)
        lower, upper = xp.where(has_lower, self.lower, 0), xp.where(has_upper, self.upper, 0)
        half = xp.where(has_lower & has_upper, upper / 2 - lower / 2, 1)
        return has_lower, has_upper, lower, upper, half


def _expm1(x: Array, units: Array) -> Array:
    """`units * expm1(x / units)`, even if that ratio underflows."""
    ratio = x / units
    return jnp.where(jnp.abs(ratio) < np.finfo(ratio.dtype).eps, x, units * jnp.expm1(ratio))


def _log1p(x: Array, inset: Array, units: Array) -> Array:
    """`units * log1p(x / inset)`, even if that ratio underflows."""
    ratio = x / inset
    is_tiny = jnp.abs(ratio) < np.finfo(ratio.dtype).eps
    return jnp.where(is_tiny, x * (units / inset), units * jnp.log1p(ratio))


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
