"""Checks on arguments. Values that are only known inside `jit` pass unchecked."""

import importlib
from collections.abc import Collection
from numbers import Integral
from typing import Any

import jax
import numpy as np

NOT_UNDER_JIT = (
    "adaptation decides when to stop from Python, so it cannot run inside jit or vmap. "
    "Call it directly; its loops are compiled already."
)


def check_count(name: str, value: Any, minimum: int = 1) -> None:
    if isinstance(value, jax.core.Tracer):
        return
    number = value.item() if getattr(value, "shape", None) == () else value
    if isinstance(number, bool) or not isinstance(number, Integral) or int(number) < minimum:
        raise ValueError(f"{name} must be an integer of at least {minimum}, got {value!r}")


def check_positive(name: str, value: Any, maximum: float = np.inf, or_zero: bool = False) -> None:
    if isinstance(value, jax.core.Tracer):
        return
    array = np.asarray(value)
    if array.dtype.kind in "iuf" and np.isfinite(array).all():
        if ((array >= 0 if or_zero else array > 0) & (array <= maximum)).all():
            return
    interval = f"{'[' if or_zero else '('}0, {maximum:g}{']' if maximum < np.inf else ')'}"
    raise ValueError(f"{name} must be a number in {interval}, got {value!r}")


def check_choice(name: str, value: Any, choices: Collection[str]) -> None:
    if not isinstance(value, str) or value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}; got {value!r}")


def check_key(key: Any) -> None:
    dtype, shape = getattr(key, "dtype", None), getattr(key, "shape", ())
    is_typed = dtype is not None and jax.dtypes.issubdtype(dtype, jax.dtypes.prng_key)
    if not (shape == () if is_typed else dtype == np.uint32 and len(shape) == 1):
        raise TypeError(f"key must be one JAX random key, such as jax.random.key(0); got {key!r}")
    if isinstance(key, jax.core.Tracer):
        raise TypeError(NOT_UNDER_JIT)


def require(module: str, extra: str) -> Any:
    """Import an optional dependency, or say how to install it."""
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise ImportError(
            f"this needs {module.partition('.')[0]}: pip install 'blackjax_mfm[{extra}]' "
            f"(in a checkout, pip install '.[{extra}]')"
        ) from error
