"""A log density of `+inf`. Moves take it for zero density, which is right only for an overflow.

Far from the mass, proper models overflow: a gamma prior on `exp(u)` does at u = -100. Their
gradient is then not finite either, which tells them from a density that says `+inf`.
"""

from collections.abc import Callable

import numpy as np

from blackjax_mfm.base import HostArray
from blackjax_mfm.problem.evaluator import SMALL_BATCH, Evaluator
from blackjax_mfm.problem.positions import constrain_all, floats_from_bounds, unconstrain_all

_NOTABLE = 0.005  # of the points beside the mass; the tails of right models give up to a fifth
_ROUNDED = 1024  # floats from a bound, within which a rescaled parameter may round onto its pole


def check_infinities(evaluate: Evaluator, beside_mass: Callable[[], HostArray]) -> list[str]:
    """Raises if the density says `+inf` beside the mass. Free unless the run has met `+inf`."""
    space = evaluate.density.space
    if not (seen := evaluate.host.infinite_points):
        return []
    nearby = beside_mass()
    near = nearby[np.isposinf(evaluate.raw_values(nearby))]
    is_notable = len(near) > _NOTABLE * len(nearby)
    near = near[:SMALL_BATCH]
    points = np.concatenate([near, unconstrain_all(space, np.array(seen))])
    flat = constrain_all(space, points)[0]
    is_stated = floats_from_bounds(space, flat).min(axis=(0, 2)) > _ROUNDED
    if evaluate.density.with_gradient is not None:
        is_stated &= np.isfinite(evaluate.raw(points)[1]).all(axis=1)
    shown = space.shown(flat[is_stated.argmax()])

    if is_notable and is_stated[: len(near)].any():
        raise ValueError(
            f"the log density is +inf at position {shown}, next to the mass, so it is improper "
            "and has no draws. Return -inf where the density is zero."
        )
    if is_notable:
        return [
            f"The log density is +inf next to the draws, as at position {space.shown(flat[0])}. "
            f"It seems to overflow {space.dtype} there. Such points counted as zero density, so "
            "any mass beyond them is missing. Enable x64, or compute that term from logs."
        ]
    if is_stated.any():
        return [
            f"The log density is +inf at position {shown}, away from the draws. That counted as "
            "zero density, which is wrong unless it is an overflow. Return -inf where the density "
            "is zero, or pass bounds."
        ]
    return []
