"""Call NumPy from a program, with floats that reach it whole."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from blackjax_mfm.base import HostArray, Vector
from blackjax_mfm.runtime import users_numerics


def call_with_words(callback: Callable[[Any], HostArray], flat: Vector, size: int) -> Vector:
    """Floats go both ways as 32-bit words: a callback's thread may lack x64, and round them."""
    words = jax.lax.bitcast_convert_type(flat, np.uint32)
    shape = (size, *words.shape[1:])
    result = jax.ShapeDtypeStruct((int(np.prod(shape)),), np.uint32)
    answer = jax.pure_callback(callback, result, words.ravel(), vmap_method="broadcast_all")
    return jax.lax.bitcast_convert_type(answer.reshape(shape), flat.dtype)


def rows_of(words: Any, dtype: Any, dim: int) -> HostArray:
    return np.ascontiguousarray(words).view(dtype).reshape(-1, dim).astype(float)


def words_of(rows: HostArray, dtype: Any, asked: Any) -> HostArray:
    """With the leading axes of the words that were `asked`."""
    with np.errstate(over="ignore"):
        words = np.ascontiguousarray(rows, dtype).view(np.uint32)
    return words.reshape(*np.shape(asked)[:-1], -1)


@dataclass(frozen=True)
class QuickCall:
    """A vectorised function of rows that never raises, and costs too little to count."""

    fn: Callable[[HostArray], HostArray]
    dtype: np.dtype
    dim: int

    def __call__(self, words: Any) -> HostArray:
        with users_numerics(), np.errstate(all="ignore"):
            return words_of(self.fn(rows_of(words, self.dtype, self.dim)), self.dtype, words)


def call_quickly(fn: Callable[[HostArray], HostArray], flat: Vector, size: int) -> Vector:
    """`fn` gives `size` values for each row. They have no derivative."""
    return call_with_words(QuickCall(fn, flat.dtype, len(flat)), jax.lax.stop_gradient(flat), size)
