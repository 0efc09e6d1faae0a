"""Which axis of a site's value belongs to which plate."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np
from numpyro import handlers

from blackjax_mfm.interop.numpyro_model.sites import Model, Site, Trace, latent, observed


def dimensions(model: Model, trace: Trace) -> dict[str, list[str]]:
    """ArviZ's `dims`. An axis that may not be a plate's keeps a name of its own."""
    nudged = functools.cache(lambda plate: _nudged(model, trace, plate))
    dims = {}
    for name, site in (latent(trace) | observed(trace)).items():
        ndim = len(full_shape(site))
        axes = {ndim - site["fn"].event_dim + p.dim: p for p in site["cond_indep_stack"]}
        dims[name] = _names(name, full_shape(site), axes)
    for name, site in trace.items():
        if site["type"] == "deterministic" and hasattr(site["value"], "shape"):
            dims[name] = _names(name, site["value"].shape, _plate_axes(site, nudged))
    return dims


def full_shape(site: Site) -> tuple[int, ...]:
    """Data may be given with fewer axes than their distribution has."""
    shape = np.shape(site["value"])
    return np.broadcast_shapes(shape, site["fn"].shape()) if site["is_observed"] else shape


def _names(name: str, shape: tuple[int, ...], plates: dict[int, Any]) -> list[str]:
    return [
        plates[axis].name if axis in plates and plates[axis].size == size else f"{name}_dim_{axis}"
        for axis, size in enumerate(shape)
    ]


def _plate_axes(site: Site, nudged: Callable[[Any], Trace]) -> dict[int, Any]:
    """A deterministic has no event shape to count from, so go by size, then by dependence."""
    value, found = np.asarray(site["value"]), {}
    for plate in sorted(site["cond_indep_stack"], key=lambda plate: plate.dim):
        axes = [a for a, size in enumerate(value.shape) if size == plate.size and a not in found]
        if len(axes) > 1:
            moved = np.nonzero(value != np.asarray(nudged(plate)[site["name"]]["value"]))
            traced = [a for a in axes if set(moved[a]) == {plate.size - 1}]
            axes = traced or [a for a in axes if a <= value.ndim + plate.dim]
        if len(axes) == 1:
            found[axes[0]] = plate
    return found


def _nudged(model: Model, trace: Trace, plate: Any) -> Trace:
    """The trace after a change to the last member of `plate` alone."""
    values = {name: np.array(site["value"]) for name, site in latent(trace).items()}
    for name, site in latent(trace).items():
        if plate in site["cond_indep_stack"]:
            last = np.moveaxis(values[name], plate.dim - site["fn"].event_dim, 0)[-1:]
            last[...] = last == 0 if site["fn"].support.is_discrete else last / 2
    return handlers.trace(handlers.substitute(model, jax.device_put(values))).get_trace()
