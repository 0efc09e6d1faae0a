"""Types and random keys, shared by every layer."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Bool, Float, Int, PRNGKeyArray, PyTree, Shaped

__version__ = "0.3.0"

# State holds NumPy arrays on the host, where making one dispatches nothing, and JAX's in programs.
Scalar = Float[Any, ""]
Vector = Float[Any, " dim"]
Points = Float[Any, "points dim"]
Matrix = Float[Any, "dim dim"]
Count = Int[Any, ""]
Flag = Bool[Any, ""]
Key = Shaped[Any, "..."]  # typed, or the raw words of one
LogDensityFn = Callable[[PyTree], Scalar]
Function = TypeVar("Function", bound=Callable[..., Any])  # one that a decorator gives back
HostArray = np.ndarray  # float64 on the host, where the ill-conditioned linear algebra is done


class MFMWarning(UserWarning):
    """A reason not to trust a run."""


class Base(NamedTuple):
    """Where tempering starts: a log density, and a function from a key to one draw of it."""

    logdensity_fn: LogDensityFn
    sample_fn: Callable[[PRNGKeyArray], PyTree]


class HostModule(eqx.Module):
    """Its bound methods are no pytrees: making them so took a sixth of a short run."""

    __getattribute__ = object.__getattribute__


def namespace(*arrays: Any) -> Any:
    """`jax.numpy` if any of `arrays` is JAX's, else NumPy, which has nothing to compile."""
    return jnp if any(isinstance(array, jax.Array) for array in arrays) else np


def choose_rows(is_new: Any, new: PyTree, old: PyTree) -> PyTree:
    """For one chain, or for rows of chains. The types are those of `old`."""
    xp = namespace(is_new)
    old = jax.tree.map(xp.asarray, old)
    return jax.tree.map(lambda x, y: xp.where(is_new, x.T, y.T).T.astype(y.dtype), new, old)


def is_typed_key(array: Any) -> bool:
    return jax.dtypes.issubdtype(array.dtype, jax.dtypes.prng_key)


def key_words(key: Key) -> list[int]:
    return np.asarray(jax.random.key_data(key) if is_typed_key(key) else key).tolist()


def numpy_rng(key: Key, *stream: int) -> np.random.Generator:
    """A host generator that follows from `key`; each `stream` gives an independent one."""
    return np.random.default_rng([*key_words(key), len(stream), *stream])


def host_key(key: Key, *stream: int) -> Key:
    """Like `fold_in`, but on the host: nothing is compiled or dispatched. A raw Threefry key."""
    return numpy_rng(key, *stream).integers(2**32, size=2, dtype=np.uint32)
