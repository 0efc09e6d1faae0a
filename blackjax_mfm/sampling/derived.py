"""`has_aux`: values that the user's function computes beside the log density."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from blackjax_mfm.adaptation import Job
from blackjax_mfm.base import HostArray, LogDensityFn
from blackjax_mfm.problem import PythonDensity, Space
from blackjax_mfm.runtime import users_numerics, users_settings

_LARGEST_BATCH = 256  # a derived value can be as large as the data

Derive = Callable[[Job, HostArray], PyTree]  # of flat positions, with a leading axis of them


def split_aux(fn: Any, has_aux: bool) -> tuple[LogDensityFn, Derive | None]:
    """The log density alone, and what gives the derived values if there are any."""
    if not isinstance(has_aux, bool):
        raise TypeError(f"has_aux must be True or False, got {has_aux!r}")
    if isinstance(fn, PythonDensity) and (has_aux or fn.function.has_aux):
        fn = replace(fn, function=replace(fn.function, has_aux=True))
        return fn, partial(_from_python, fn)
    if not has_aux or not callable(fn):
        return fn, None
    return lambda position: _checked_pair(fn(position))[0], partial(_from_jax, fn)


def at_draws(derive: Derive, job: Job, samples: PyTree) -> PyTree:
    """With one call for each distinct draw."""
    shape = jax.tree.leaves(samples)[0].shape[:2]
    rows = job.space.flatten(jax.device_get(samples), shape).reshape(-1, job.space.dim)
    distinct, which = np.unique(rows, axis=0, return_inverse=True)
    return jax.tree.map(lambda leaf: np.asarray(leaf)[which.reshape(shape)], derive(job, distinct))


def _checked_pair(returned: Any) -> tuple[Any, PyTree]:
    if not isinstance(returned, tuple | list) or len(returned) != 2:
        raise ValueError(
            "with has_aux=True, logdensity_fn must return a pair: the log density, and a pytree "
            f"of derived values. It returned {type(returned).__name__}."
        )
    for path, leaf in jax.tree.leaves_with_path(returned[1]):
        if not isinstance(leaf, jax.Array | np.ndarray | np.generic | int | float | complex):
            name = f"derived{jax.tree_util.keystr(path)}"
            raise ValueError(f"{name} is a {type(leaf).__name__}; return arrays or numbers")
    return returned[0], returned[1]


def _from_python(density: PythonDensity, job: Job, rows: HostArray) -> PyTree:
    arguments = jax.vmap(lambda x: density.prior(x)[0])(job.space.unflatten(rows))
    arguments = jax.device_get(arguments)
    space = Space.of(jax.tree.map(lambda leaf: leaf[0], arguments))
    with users_numerics():
        flat = space.flatten(arguments, (len(rows),)).astype(float)
        return density.function.derived_at(space, flat, job.meter)


def _from_jax(fn: Any, job: Job, rows: HostArray) -> PyTree:
    job.meter.charge(len(rows))
    batch_size = min(job.density.affordable_batch, _LARGEST_BATCH)
    with users_settings():
        return jax.lax.map(lambda x: fn(job.space.unflatten(x))[1], rows, batch_size=batch_size)
