"""A model's circular variables as `bounds` and `periodic`, joined with the user's own."""

from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from blackjax_mfm.base import Base
from blackjax_mfm.interop.translation import TRIAL_DRAWS, Translation
from blackjax_mfm.problem import Space, map_rows, space_of

_LEAST_INSIDE = 0.05  # of a prior, within the user's bounds: the draws that are left still vary
_ROUNDING = 1e-6  # a bound this near to pi is pi, in either float type


def limits(key: PRNGKeyArray, model: Translation, bounds: Any, periodic: Any) -> dict[str, Any]:
    """The options `bounds` and `periodic`. An angle that the user confines to an arc is an arc."""
    if not model.angles and periodic is None:
        return {"bounds": bounds}
    space = space_of(model.start, bounds)
    is_angle = _mask(space, model.angles)
    lower, upper = np.full((2, space.dim), [[-np.inf], [np.inf]])
    if space.bounds:
        lower, upper = np.asarray(space.bounds.lower), np.asarray(space.bounds.upper)
    is_whole = (lower <= _ROUNDING - np.pi) & (upper >= np.pi - _ROUNDING)
    overhangs = np.isfinite([lower, upper]) & (np.abs([lower, upper]) > np.pi + _ROUNDING)
    for index in np.flatnonzero(is_angle & ~is_whole & overhangs.any(axis=0)):
        raise ValueError(
            f"bounds: {space.coordinate_names[index]} is circular, from -pi to pi. Leave its "
            f"bounds open, or give an arc within those; got ({lower[index]:g}, {upper[index]:g})"
        )
    lower, upper = (np.where(is_angle, x.clip(-np.pi, np.pi), x) for x in (lower, upper))
    bounds = space.unflatten(lower), space.unflatten(upper)
    wraps = is_angle & is_whole
    if asked := space_of(model.start, bounds, periodic).periodic_bounds:
        _check_untransformed(key, model, space.unflatten(asked.is_periodic & ~is_angle))
        wraps |= asked.is_periodic
    return {"bounds": bounds, "periodic": jax.tree.map(lambda x: x > 0, space.unflatten(wraps))}


def suits(key: PRNGKeyArray, prior: Base, model: Translation, options: dict[str, Any]) -> bool:
    """Whether the prior's draws still follow its density, within the limits in `options`."""
    space = space_of(model.start, options["bounds"], options.get("periodic"))
    if space.bounds is None:
        return True
    draws = map_rows(prior.sample_fn, jax.random.split(key, TRIAL_DRAWS))
    flat = space.flatten(jax.device_get(draws), (TRIAL_DRAWS,))
    is_outside = (flat < space.bounds.lower) | (flat > space.bounds.upper)
    # Draws beyond a plain bound are dropped, but those beyond a period would be wrapped.
    if space.periodic_bounds and (is_outside & space.periodic_bounds.is_periodic).any():
        return False
    return bool(1 - is_outside.any(axis=1).mean() >= _LEAST_INSIDE)


def restated(periods: dict[str, Any], model: Translation) -> dict[str, Any]:
    """The periods of a position's leaves, under the names of the values that equal them."""
    return {
        _leaf_name(value): periods[_leaf_name(name)]
        for name in model.start
        if _leaf_name(name) in periods
        for value in model.angles.get(name, [name])
    }


def _leaf_name(name: str) -> str:
    return Space.of({name: 0.0}).leaf_names[0]


def _mask(space: Space, names: Any) -> Any:
    zeros = space.unflatten(np.zeros(space.dim))
    return space.flatten({name: x + (name in names) for name, x in zeros.items()}) > 0


def _check_untransformed(key: PRNGKeyArray, model: Translation, marked: dict[str, Any]) -> None:
    names = [name for name, mask in marked.items() if mask.any()]
    values = jax.jit(model.postprocess)(key, model.start) if names else {}
    for name in names:
        if name not in values or not np.array_equal(values[name], model.start[name]):
            raise ValueError(
                f"periodic: {name!r} is sampled through a transform, so bounds would not be its "
                "period. Give it a circular distribution such as VonMises, which needs no option."
            )
