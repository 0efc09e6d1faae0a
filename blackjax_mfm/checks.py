"""Checks on arguments. Values that are only known inside `jit` pass unchecked."""

from collections.abc import Collection
from numbers import Integral
from typing import Any

import jax
import numpy as np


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
