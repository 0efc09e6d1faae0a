"""What goes on an axis: which coordinate, over what range, and in what units."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from blackjax_mfm.base import HostArray

DRAWS_COLOUR, OTHER_COLOUR = "#1f5fa8", "#e8801a"
_TAIL, _MARGINS = 0.003, 12  # left out at each end of an axis; margins that its range would hold
_FAR = 100  # ranges from zero, past which ticks would repeat their leading digits
_PLAIN_POWERS = range(-3, 5)  # of ten, that ticks can show without an exponent


class Units(NamedTuple):
    """An offset and a power of ten go in the label, where Matplotlib's own would cover it."""

    offset: float
    power: int
    label: str

    @classmethod
    def of(cls, name: str, low: float, high: float) -> "Units":
        if not 0 < high - low < np.inf:
            return cls(0, 0, name)
        offset, middle, power = 0.0, (low + high) / 2, int(np.floor(np.log10(high - low)))
        if abs(middle) > _FAR * (high - low):
            offset = float(np.round(middle, -power - 1))
            name = f"{name} {'−' if offset > 0 else '+'} {abs(offset):.15g}"
        if power in _PLAIN_POWERS:
            return cls(offset, 0, name)
        return cls(offset, power, f"{f'({name})' if offset else name} / $10^{{{power}}}$")

    def __call__(self, values: Any) -> Any:
        return (np.asarray(values, float) - self.offset) / 10.0**self.power


def choose(names: list[str], wanted: Sequence[str | int], what: str = "coordinates") -> list[int]:
    unknown = [c for c in wanted if c not in names and c not in range(len(names))]
    if unknown or not len(wanted):
        raise ValueError(
            f"{what} must be names such as {names[0]!r} or indices below {len(names)}, "
            f"got {list(wanted)}"
        )
    return [names.index(c) if isinstance(c, str) else int(c) for c in wanted]


def limits(points: HostArray) -> HostArray:
    """Per column, a range that a few far points do not stretch."""
    low, high = np.nanquantile(points, [_TAIL, 1 - _TAIL], axis=0)
    return np.stack([low - (high - low) / _MARGINS, high + (high - low) / _MARGINS], axis=1)


def in_units(names: Sequence[str], *clouds: HostArray) -> tuple[list[str], list[HostArray]]:
    """Labels, and each of `clouds` in the units that suit the first."""
    units = [Units.of(name, *ends) for name, ends in zip(names, limits(clouds[0]), strict=True)]
    moved = [np.stack([to(x[..., i]) for i, to in enumerate(units)], axis=-1) for x in clouds]
    return [unit.label for unit in units], moved
