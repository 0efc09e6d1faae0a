"""Types and random keys, shared by every layer."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray, PyTree

Scalar = Float[Array, ""]
Vector = Float[Array, " dim"]
Points = Float[Array, "points dim"]
LogDensityFn = Callable[[PyTree], Scalar]
HostArray = np.ndarray  # float64 on the host, where the ill-conditioned linear algebra is done


class MFMWarning(UserWarning):
    """A reason not to trust a run."""


class Base(NamedTuple):
    """Where tempering starts: a log density, and a function from a key to one draw of it."""

    logdensity_fn: LogDensityFn
    sample_fn: Callable[[PRNGKeyArray], PyTree]


def host_array(value: Any, dtype: Any) -> Any:
    """A NumPy array for the place of a JAX one: making it dispatches and compiles nothing."""
    return np.asarray(value, dtype)


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any of `arrays` is JAX's, else NumPy, which has nothing to compile."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def key_words(key: PRNGKeyArray | HostArray) -> list[int]:
    is_typed = jax.dtypes.issubdtype(key.dtype, jax.dtypes.prng_key)
    return np.asarray(jax.random.key_data(key) if is_typed else key).tolist()


def numpy_rng(key: PRNGKeyArray | HostArray, *stream: int) -> np.random.Generator:
    """A host generator that follows from `key`; each `stream` gives an independent one."""
    return np.random.default_rng([*key_words(key), len(stream), *stream])


def host_key(key: PRNGKeyArray | HostArray, *stream: int) -> PRNGKeyArray:
    """Like `fold_in`, but on the host: nothing is compiled or dispatched. A raw Threefry key."""
    raw: Any = numpy_rng(key, *stream).integers(2**32, size=2, dtype=np.uint32)
    return raw
