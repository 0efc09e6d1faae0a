"""Types shared by every layer."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

Scalar = Float[Array, ""]
Vector = Float[Array, " dim"]
Points = Float[Array, "points dim"]
LogDensityFn = Callable[[PyTree], Scalar]


class Base(NamedTuple):
    """Where tempering starts: a log density, and a function from a key to one draw of it."""

    logdensity_fn: LogDensityFn
    sample_fn: Callable[[PRNGKeyArray], PyTree]


def numpy_rng(key: PRNGKeyArray, *stream: int) -> np.random.Generator:
    """A host generator that follows from `key`; each `stream` gives an independent one."""
    return np.random.default_rng([*np.asarray(jax.random.key_data(key)).tolist(), *stream])
