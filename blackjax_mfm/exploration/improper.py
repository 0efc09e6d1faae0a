"""Refuse a density that is flat or rising in some direction."""

import numpy as np

from blackjax_mfm.base import HostArray
from blackjax_mfm.exploration.laplace import WIDEST
from blackjax_mfm.exploration.modes import Modes
from blackjax_mfm.problem import Evaluator, Space, constrain_all, floats_from_bounds

_FAR = 1e3, 1e7  # standard deviations, at both of which a proper density has fallen
_THINNEST = 1e-7  # the ratio of widths that linear algebra in float64 still resolves


def refuse_flat_directions(
    rng: np.random.Generator, evaluate: Evaluator, home: Modes, is_peak: bool, start: HostArray
) -> None:
    space = evaluate.density.space

    def refuse(direction: HostArray, alternative: str = "") -> None:
        involved = np.flatnonzero(np.abs(direction) > np.abs(direction).max() / 4)
        names = ", ".join(space.coordinate_names[i] for i in involved[:6])
        raise ValueError(
            f"the log density is flat or rising along {names}, so it is improper and has no "
            f"draws. Add a prior or bounds there{alternative}."
        )

    centre, factor = home.heaviest
    scales = np.linalg.norm(factor, axis=1)
    if not scales.max() < WIDEST:
        refuse(np.nan_to_num(scales))
    axes, lengths, _ = np.linalg.svd(factor / scales[:, None])
    directions = np.concatenate([np.eye(space.dim), [axes[:, 0], (centre - start) / scales]])
    directions = np.concatenate([directions, -directions])[np.tile(directions.any(axis=1), 2)]
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    # Off centre, because a proper density can be unbounded along a line of symmetry.
    origin = centre + factor @ rng.normal(size=space.dim) / np.sqrt(space.dim) / 4
    level = evaluate.values(origin[None])[0]
    for distance in _FAR:
        if len(directions) and np.isfinite(level):
            values = evaluate.values(origin + distance * directions * scales)
            directions = directions[values > level - 1]
    if len(directions) and np.isfinite(level):
        _refuse_at_bound(space, origin + _FAR[-1] * directions * scales)
        refuse(directions[0])
    # Down the neck of a hierarchy there is no peak, and a proper density gets as thin as any.
    if is_peak and lengths[-1] < lengths[0] * max(30 * np.finfo(space.dtype).eps, _THINNEST):
        remedy = "reparametrise" if space.dtype == np.float64 else "enable x64 (jax_enable_x64)"
        refuse(axes[:, 0], f"; if it is only very long and thin, {remedy}")


def _refuse_at_bound(space: Space, ends: HostArray) -> None:
    """If every way up `ends` on a bound, a proper density may only be too steep for its floats."""
    is_on_bound = floats_from_bounds(space, constrain_all(space, ends)[0]) <= 1
    if space.bounds is not None and is_on_bound.any(axis=(0, 2)).all():
        side, axis = np.argwhere(is_on_bound[:, 0])[0]
        bound = (space.bounds.lower, space.bounds.upper)[side][axis]
        remedy = "enable x64 (jax_enable_x64), or " if space.dtype == np.float32 else ""
        raise ValueError(
            f"the log density rises along {space.coordinate_names[axis]} up to the last "
            f"{space.dtype} number before the bound {bound!s}. If its integral there is finite, "
            f"{remedy}sample the distance from the bound."
        )
