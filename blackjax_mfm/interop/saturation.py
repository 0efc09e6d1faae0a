"""A model's own transforms run out of floats: near a bound, or between very wide ones."""

import jax
import numpy as np

from blackjax_mfm.base import HostArray
from blackjax_mfm.interop.translation import Variables

_NOTABLE = 0.001  # of the draws; at least as much again is then out of reach
_FEWEST = 4  # distinct draws: a chain that stands still repeats a value too
_UNDERFLOW = 2.0**14  # times the least normal float


def saturation_warnings(free: dict[str, str], values: Variables, positions: Variables) -> list[str]:
    """For each variable that rounds to one value, piles up on its last, or all but underflows."""
    flat = np.concatenate([_rows(leaf) for leaf in jax.tree.leaves(positions)], axis=1)
    has_moved = np.r_[True, (flat[1:] != flat[:-1]).any(axis=1)]
    messages = []
    for name, source in free.items():
        draws, dtype = _rows(values[name])[has_moved], values[name].dtype
        draws = draws[:, np.ptp(draws, axis=0) > 0]  # without a matrix's zeros and ones
        remedy = "Enable x64, or give" if dtype == np.float32 else "Give"
        if draws.shape[1] < np.count_nonzero(np.ptp(_rows(positions[source]), axis=0)):
            messages.append(
                f"{dtype} is too coarse for {name!r}: its transform rounds all draws to one value, "
                f"so they and log_evidence are wrong. {remedy} it a narrower prior."
            )
        elif (bound := _crowded_bound(draws)) is not None:
            messages.append(
                f"Mass lies against a bound: draws of {name!r} are within rounding of {bound:.6g} "
                f"in {dtype}, so the mass beyond them is missing from the draws and "
                f"log_evidence. {remedy} it a prior with less mass there."
            )
    return messages


def _crowded_bound(draws: HostArray) -> float | None:
    """A density that is computed from logs goes on to exactly 0 or 1, and loses nothing."""
    enough = max(_NOTABLE * len(draws), _FEWEST)
    for column in draws.T:
        sizes = np.abs(column)
        if sizes.min() > 0 and np.sum(sizes < _UNDERFLOW * np.finfo(sizes.dtype).tiny) >= enough:
            return 0.0
        for end in (column.min(), column.max()):
            if end not in (0, 1) and np.sum(column == end) >= enough:
                return float(end)
    return None


def _rows(leaf: jax.Array) -> HostArray:
    return np.asarray(leaf).reshape(leaf.shape[0] * leaf.shape[1], -1)
