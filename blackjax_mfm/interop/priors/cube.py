"""A prior that is a transform of the unit cube, as nested samplers take it."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from blackjax_mfm.base import HostArray
from blackjax_mfm.checks import check_count
from blackjax_mfm.interop.priors.prior import Prior
from blackjax_mfm.problem import is_number_list
from blackjax_mfm.sampling import by_name

_START = 0.4, 0.6  # near the middle, but off any symmetry
_EDGE = 1e-12  # of the cube, where a transform is still finite


def cube_start(dim: int) -> HostArray:
    return np.random.default_rng(0).uniform(*_START, dim)


def cube_prior(transform: Callable[..., Any], dim: Any, periodic: Any, vectorized: bool) -> Prior:
    if dim is None:
        raise TypeError("a transform of the unit cube needs dim, the number of parameters")
    check_count("dim", dim)
    start = cube_start(dim)

    def complete(point: Any) -> Any:
        if (values := transform(point)) is None:
            raise TypeError("the prior's transform must return the parameters, but returned None")
        return values

    def restate(points: HostArray) -> PyTree:
        rows = np.array(points, float)  # a copy, since a transform may write to it
        if vectorized:
            return jax.tree.map(np.asarray, complete(rows))
        values = map(complete, rows)
        return jax.tree.map(lambda *leaves: np.stack(leaves), *values, is_leaf=is_number_list)

    def restate_periods(periods: dict[str, Any]) -> dict[str, Any]:
        """A parameter's period is how far it moves between the two faces of the cube."""
        is_periodic = np.isfinite(periods["x"][1]) if periods else False
        ends = restate(np.where(is_periodic, [[_EDGE], [1 - _EDGE]], start))
        return {
            name: (x.min(axis=0), np.where(x[0] == x[1], np.nan, np.ptp(x, axis=0)))
            for name, x in by_name(ends).items()
            if (x[0] != x[1]).any()
        }

    mask = _as_mask(periodic, dim)
    return Prior(start, (0, 1), mask, None, lambda x: (x, 0.0), complete, restate, restate_periods)


def _as_mask(periodic: Any, dim: int) -> Any:
    """Indices, as dynesty and nautilus take them, become booleans."""
    if periodic is None or np.asarray(periodic).dtype.kind not in "iu":
        return periodic
    indices = np.ravel(periodic)
    if len(set(indices)) < len(indices) or not np.isin(indices, np.arange(dim)).all():
        raise ValueError(f"periodic must hold distinct indices below dim={dim}, got {periodic!r}")
    return np.isin(np.arange(dim), indices)
