"""Where a bounded parameter's coordinate is 0, and its unit, so that wide bounds cost no precision.

Measured from a bound of 1e8, a position near zero would keep none of its digits in float32.
"""

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from blackjax_mfm.base import HostArray
from blackjax_mfm.problem.bounds import Bounds

_WIDE = 1000.0  # times the scale of the mass; closer bounds cost under three digits
_BEND = 1.0  # nats: a second difference that is larger straddles the mass


def with_origins(bounds: Bounds, start: HostArray) -> Bounds:
    """At zero if that is well inside; or else at `start`, if one bound is far beyond it."""
    sides = np.array([-bounds.lower, bounds.upper], float)
    is_open = np.isinf(sides)
    is_plain = ~is_open.all(axis=0) & ~bounds.is_circle
    holds_zero = is_plain & (sides.min(axis=0) >= np.minimum(sides.max(axis=0) / _WIDE, 1))
    from_start = np.maximum(sides + [start, -start], 1)
    is_lopsided = is_plain & bounds.is_boxed
    is_lopsided &= from_start.max(axis=0) > _WIDE * from_start.min(axis=0)
    insets = np.where(is_lopsided, from_start, bounds.origin_insets)
    insets = np.where(holds_zero & ~is_open, sides, insets).astype(bounds.lower.dtype)
    return replace(bounds, insets=insets) if (holds_zero | is_lopsided).any() else bounds


def with_units(bounds: Bounds, is_narrower: Callable[[HostArray], HostArray]) -> Bounds:
    """Stretch the coordinates of wide intervals around zero, until the mass is not tiny in them.

    `is_narrower` says of a length on each axis, where that is not 0, whether the mass is narrower.
    """
    nearest = np.minimum(-bounds.lower, bounds.upper)
    is_wide = np.isfinite(nearest) & (nearest >= _WIDE) & ~bounds.is_circle
    units = np.ones(len(nearest))
    while is_wide.any():
        is_wide &= is_narrower(np.where(is_wide, nearest / units / _WIDE, 0))
        units[is_wide] *= _WIDE
        is_wide &= nearest / units >= _WIDE
    return replace(bounds, units=units.astype(nearest.dtype)) if (units > 1).any() else bounds


def bends_within(
    values_at: Callable[[HostArray], HostArray], start: HostArray, lengths: HostArray
) -> HostArray:
    """`is_narrower` for a log density, by second differences about a point of its support."""
    steps = np.diag(lengths)[lengths > 0]
    values = values_at(start + np.concatenate([0 * steps[:1], steps, -steps]))
    bends = np.zeros(len(lengths))
    bends[lengths > 0] = values[1:].reshape(2, -1).sum(axis=0) - 2 * values[0]
    return ~(np.abs(bends) <= _BEND)
