"""Read and check the positions and bounds that a user passes."""

from collections.abc import Callable, Iterable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Bool, Float, PyTree

from blackjax_mfm.base import HostArray
from blackjax_mfm.checks import NOT_UNDER_JIT
from blackjax_mfm.problem.bounds import Bounds
from blackjax_mfm.problem.origins import with_origins
from blackjax_mfm.problem.space import Space, as_floats, is_number_list
from blackjax_mfm.runtime import Eager

# Whitening and preconditioning are dense: time grows as dim cubed, memory as dim squared.
_MAX_DIM = 4096


def space_of(position: PyTree, bounds: Any = None, periodic: Any = None) -> Space:
    space = Space.of(position)
    if space.dim > _MAX_DIM:
        raise ValueError(f"position has {space.dim:,} dimensions; the limit is {_MAX_DIM:,}")
    space = space if bounds is None else replace(space, bounds=_parse_bounds(bounds, space))
    space = space if periodic is None else _with_circles(space, periodic)
    if space.bounds is None:
        return space
    return replace(space, bounds=with_origins(space.bounds, space.flatten(_on_host(position))))


def starts_of(space: Space, position: PyTree, ensemble: PyTree) -> HostArray:
    """The position, then those of any `ensemble`, flat and checked."""
    flat = np.asarray(space.flatten(_on_host(position)))[None]
    if ensemble is not None:
        ensemble = _on_host(ensemble)
        try:
            rows = space.flatten(ensemble, jax.tree.leaves(ensemble)[0].shape[:1])
        except ValueError as error:
            raise ValueError(f"initial_positions must stack positions: {error}") from error
        flat = np.concatenate([flat, rows])
    check_points(space, flat, start_name)
    return flat


def unconstrain_all(space: Space, flat: HostArray) -> HostArray:
    if space.bounds is not None:
        flat = Eager().run(_map_rows, Bounds.unconstrain, space.bounds, flat.astype(space.dtype))[0]
    return np.asarray(flat, float)


def constrain_all(space: Space, coordinates: HostArray) -> tuple[HostArray, HostArray]:
    """Flat positions and log-determinants, for any leading axes."""
    if space.bounds is None:
        return coordinates, np.zeros(coordinates.shape[:-1], coordinates.dtype)
    rows = coordinates.reshape(-1, space.dim).astype(space.dtype)
    flat, log_dets = map(np.asarray, Eager().run(_map_rows, Bounds.constrain, space.bounds, rows))
    return flat.reshape(coordinates.shape), log_dets.reshape(coordinates.shape[:-1])


def floats_from_bounds(space: Space, flat: HostArray) -> Float[np.ndarray, "2 points dim"]:
    """The distances from the lower and upper bounds, over the least there can be; or infinity."""
    if space.bounds is None:
        return np.full((2, *flat.shape), np.inf)
    ends = np.array([space.bounds.lower, space.bounds.upper], float)
    counts = np.abs(flat - ends[:, None]) / space.bounds.resolution[:, None]
    return np.where(np.isnan(counts), np.inf, counts)


def _map_rows(method: Callable[..., Any], bounds: Bounds, rows: Any) -> Any:
    return jax.vmap(method, (None, 0))(bounds, rows)


def _on_host(position: PyTree) -> PyTree:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(position)):
        raise TypeError(NOT_UNDER_JIT)
    return jax.tree.map(np.asarray, as_floats(position))


def _parse_bounds(bounds: Any, space: Space) -> Bounds | None:
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(f"bounds must be a pair (lower, upper), got {bounds!r}")
    lower, upper = (
        _broadcast(side, space, open_end, "each side of bounds")
        for side, open_end in zip(bounds, (-np.inf, np.inf), strict=True)
    )
    for index in np.flatnonzero(~(lower < upper)):
        raise ValueError(
            f"bounds: the lower bound must be below the upper, but {space.coordinate_names[index]} "
            f"has lower {lower[index]:g} and upper {upper[index]:g}"
        )
    return Bounds(lower, upper) if np.isfinite([lower, upper]).any() else None


def periodic_mask(space: Space, periodic: PyTree) -> Bool[np.ndarray, " dim"]:
    """From names, or from booleans like the position, in which a dict may leave keys out."""
    names = [periodic] if isinstance(periodic, str) else periodic
    if isinstance(names, list | tuple | set) and all(isinstance(name, str) for name in names):
        return _named(space, names)
    if any(np.asarray(leaf).dtype != bool for leaf in jax.tree.leaves(periodic)):
        raise TypeError(
            f"periodic must be a boolean, booleans like position, or names; got {periodic!r}"
        )
    whole = _with_all_keys(periodic, space.unflatten(np.zeros(space.dim)))
    return _broadcast(whole, space, 0, "periodic") > 0


def _named(space: Space, names: Iterable[str]) -> Bool[np.ndarray, " dim"]:
    """A name is that of a coordinate, a leaf or a branch, as the summary prints it."""
    is_named, known = np.zeros(space.dim, bool), space.coordinate_names
    for name in names:
        is_own = [x == name or x.startswith((f"{name}[", f"{name}.")) for x in known]
        if not any(is_own):
            raise ValueError(f"periodic: {name!r} is none of {', '.join(space.leaf_names)}")
        is_named |= is_own
    return is_named


def _with_all_keys(given: PyTree, position: PyTree) -> PyTree:
    if not (isinstance(given, dict) and isinstance(position, dict)):
        return given
    for key in given.keys() - position.keys():
        raise ValueError(f"periodic must be shaped like position, which has no {key!r}")
    whole = position.copy()  # of the same kind of dict
    whole.update({key: _with_all_keys(given.get(key), x) for key, x in position.items()})
    return whole


def _with_circles(space: Space, periodic: PyTree) -> Space:
    is_periodic = periodic_mask(space, periodic)
    is_boxed = space.bounds.is_boxed if space.bounds else False
    for index in np.flatnonzero(is_periodic > is_boxed):
        raise ValueError(
            f"periodic: {space.coordinate_names[index]} needs finite bounds, which give its period"
        )
    if space.bounds is None or not is_periodic.any():
        return space
    cuts = np.zeros(space.dim, space.dtype)
    return replace(space, bounds=replace(space.bounds, is_periodic=is_periodic, cuts=cuts))


def _broadcast(prefix: PyTree, space: Space, default: float, name: str) -> HostArray:
    """A flat vector, from one value for all or a pytree like the position."""

    def fill(given: Any, subtree: PyTree) -> PyTree:
        value = np.asarray(default if given is None else given, float)
        return jax.tree.map(lambda leaf: np.broadcast_to(value, leaf.shape), subtree)

    template = space.unflatten(np.zeros(space.dim))
    try:
        filled = jax.tree.map(
            fill, prefix, template, is_leaf=lambda x: x is None or is_number_list(x)
        )
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be shaped like position: {error}") from error
    return space.flatten(filled)


def start_name(row: int | np.integer) -> str:
    return f"initial_positions[{row - 1}]" if row else "position"


def check_points(space: Space, flat: HostArray, name_of: Callable[[int], str]) -> None:
    for row, index in np.argwhere(~np.isfinite(flat)):
        name = space.coordinate_names[index]
        raise ValueError(f"{name_of(row)} must be finite, but {name} is {flat[row, index]}")
    if space.bounds is not None:
        lower, upper = np.asarray(space.bounds.lower), np.asarray(space.bounds.upper)
        # An angle is wrapped into its interval.
        is_angle = space.periodic_bounds.is_periodic if space.periodic_bounds else False
        for row, index in np.argwhere(((flat <= lower) | (flat >= upper)) > is_angle):
            raise ValueError(
                f"{name_of(row)} must lie strictly inside bounds, but "
                f"{space.coordinate_names[index]} is {flat[row, index]:g}, "
                f"outside ({lower[index]:g}, {upper[index]:g})"
            )
