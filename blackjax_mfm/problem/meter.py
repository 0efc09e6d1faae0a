"""Count a run's evaluations as they are made, and refuse those that its budget cannot pay for."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import jax
import numpy as np

from blackjax_mfm.base import Function
from blackjax_mfm.runtime import Eager, partition


class OutOfBudget(Exception):
    """Its arguments are the name of the option that ran out, and any cause of the delay."""


def now() -> float:
    return time.monotonic()


@dataclass(eq=False)
class Meter:
    is_strict: bool = False  # a budget, or the user's own count, holds it to every call
    is_thrifty: bool | None = None  # whether to spend less; None: only for Python code
    limit: float = np.inf
    reserved: int = 0  # of the limit, for derived values
    deadline: float = np.inf
    evaluations: int = 0
    gradients: int = 0
    counts_calls: bool = False  # of Python code, which charges for itself
    gradient_price: int = 1  # in evaluations, with its value: more by central differences
    is_watched: bool = False  # a runner is waiting to raise `failure`
    failure: BaseException | None = None
    on_program: Callable[[], None] | None = None  # is told after each that has run

    def require(self, evaluations: int) -> None:
        if self.evaluations + evaluations > self.limit - self.reserved:
            raise OutOfBudget("max_evaluations")
        if now() > self.deadline:
            raise OutOfBudget("max_seconds")

    def charge(self, points: int, with_gradients: bool = False) -> None:
        self.require(points * self.gradient_price**with_gradients)
        self.record(points, with_gradients)

    def record(self, points: int, with_gradients: bool = False) -> None:
        self.evaluations += points * self.gradient_price**with_gradients
        self.gradients += points * with_gradients


def counted(
    expected: Callable[..., Any],
    with_gradients: bool = True,
    actual: Callable[[Any], Any] | None = None,
) -> Callable[[Function], Function]:
    """Mark a program's evaluations: from its arguments, and from its result if that knows more."""

    def mark(program: Function) -> Function:
        program.price = expected, with_gradients, actual  # type: ignore[attr-defined]
        return program

    return mark


@dataclass(frozen=True)
class Metered(Eager):
    """Pays for each program before it runs, and raises what Python code inside it held back."""

    meter: Meter = field(default_factory=Meter)

    def run(self, program: Callable[..., Any], *args: Any) -> Any:
        return self._paid(program, args, partial(super().run, program, *args))

    def run_each(self, program: Any, *args: Any, batches: list[Any]) -> list[Any]:
        """With each of `batches` as the last argument. If it can, it takes the rest apart once."""
        if self.mesh is not None:
            return [self.run(program, *args, batch) for batch in batches]
        jitted, (arrays, skeleton) = self._jitted(program), partition((*args, batches[0]))

        def on_host(batch: Any) -> tuple[Any, ...]:
            return tuple(map(np.asarray, jitted([*arrays[:-1], batch], skeleton)))

        return [self._paid(program, (*args, x), partial(on_host, x)) for x in batches]

    def _paid(self, program: Any, args: tuple[Any, ...], call: Callable[[], Any]) -> Any:
        meter = self.meter
        price = None if meter.counts_calls else getattr(program, "price", None)
        expected, with_gradients, actual = price or (lambda *_: 0, False, None)
        meter.charge(paid := int(expected(*args)), with_gradients)
        meter.is_watched, meter.failure = True, None
        try:
            result = jax.block_until_ready(call()) if meter.is_strict else call()
        finally:
            meter.is_watched = False
        failure, meter.failure = meter.failure, None
        if failure is not None:
            raise failure
        if actual:
            meter.record(int(actual(result)) - paid, with_gradients)
        if meter.on_program:
            meter.on_program()
        return result
