"""Values and gradients at any number of points, for code on the host."""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from blackjax_mfm.base import HostArray, Points, namespace
from blackjax_mfm.problem.callbacks import Host
from blackjax_mfm.problem.density import FlatDensity
from blackjax_mfm.problem.meter import Metered, counted
from blackjax_mfm.problem.positions import constrain_all
from blackjax_mfm.runtime import Placement, effort

SMALL_BATCH = 32  # for the rows that a large batch leaves over
_BULK = 8  # ensembles in the largest batch
_LEAN_BATCH = 4  # the same, where padding costs more than calls do
_LEAN_SAMPLE = 4  # times fewer points, for twice the error
_STEP_BACK = 0.01  # of a way: it seldom crosses a cliff, and is well clear of rounding

Evaluated = tuple[Float[Array, " points"], Points]  # values and gradients


@dataclass(frozen=True)
class Evaluator:
    """Takes them in batches of a few sizes, so that few programs compile."""

    density: FlatDensity
    placement: Placement
    runner: Metered
    large_batch: int  # the ensemble's size, which is compiled in any case
    host: Host

    @property
    def is_thrifty(self) -> bool:
        return bool(self.host.meter.is_thrifty)

    def sparing(self, count: int) -> int:
        """A sample size for a measurement, which may be rougher where evaluations are dear."""
        return count // _LEAN_SAMPLE if self.is_thrifty else count

    @property
    def has_dear_gradients(self) -> bool:
        """Python code takes a call a parameter for one, and none for a value that it has given."""
        return self.host.meter.counts_calls

    def __call__(self, points: HostArray, floors: Any = None) -> tuple[HostArray, HostArray]:
        """Zero density wherever the value is not finite, as in the kernels.

        Where a value is under its floor the gradient is not wanted, and may be NaN.
        """
        if floors is None or not self.has_dear_gradients:
            return with_guards(*self.raw(points))
        values, gradients = self.values(points), np.full(points.shape, np.nan)
        gradients[values >= floors] = self(points[values >= floors])[1]
        return values, gradients

    def along(self, points: HostArray, ways: HostArray) -> tuple[HostArray, HostArray]:
        """Values, and rough slopes along the `ways` that led to `points`."""
        if not self.has_dear_gradients:
            values, gradients = self(points)
            return values, (ways * gradients).sum(axis=1)
        values, slopes = self.values(points), np.zeros(len(points))
        rows = np.isfinite(values)
        rises = values[rows] - self.values((points - _STEP_BACK * ways)[rows])
        slopes[rows] = np.where(np.isfinite(rises), rises / _STEP_BACK, 0)
        return values, slopes

    def raw(self, points: HostArray) -> list[HostArray]:
        return self._batched(evaluate_batch, points)

    def values(self, points: HostArray) -> HostArray:
        values = self.raw_values(points)
        return np.where(np.isfinite(values), values, -np.inf)

    def raw_values(self, points: HostArray) -> HostArray:
        """Without gradients, unless they cost less than another program, or than its padding."""
        is_few = len(points) < self.large_batch
        is_free = (is_few and self.density.value.code.is_cheap) or 3 * len(
            points
        ) < self.large_batch
        if is_free and not self.is_thrifty:
            return self.raw(points)[0]
        return self._batched(_values_batch, points)[0]

    def _batched(self, program: Callable[..., Any], points: HostArray) -> list[HostArray]:
        if not len(points):
            return [np.zeros(0), points.astype(float)][: 2 if program is evaluate_batch else 1]
        typed = points.astype(self.density.space.dtype)
        num_large, rest = divmod(len(typed), self.large_batch)
        small = SMALL_BATCH if program is evaluate_batch else self.large_batch
        if self.is_thrifty:
            # A black box is not called for padding, and its pool wants whole batches.
            small = self.large_batch if self.host.meter.counts_calls else _LEAN_BATCH
        # Another program is worth compiling where calls would cost more than the density does.
        is_bulk = program is _values_batch and self.density.value.code.is_cheap
        is_bulk &= not self.is_thrifty
        num_bulks, num_large = divmod(num_large, _BULK) if is_bulk else (0, num_large)
        sizes = [_BULK * self.large_batch] * num_bulks + [self.large_batch] * num_large
        sizes += [small] * -(-rest // small)
        padded = np.concatenate([typed, typed[-1:].repeat(-rest % small, 0)])
        batches = np.split(padded, np.cumsum(sizes[:-1], dtype=int))
        parts = zip(*self._run(program, batches), strict=True)
        results = [np.concatenate(part)[: len(points)].astype(float) for part in parts]
        self.host.highest.consider(self.density.space, typed, results[0])
        seen, is_infinite = self.host.infinite_points, np.isposinf(results[0])
        if is_infinite.any() and len(seen) < SMALL_BATCH:
            seen.append(constrain_all(self.density.space, typed[is_infinite.argmax()])[0])
        return results

    def _run(self, program: Callable[..., Any], batches: list[HostArray]) -> list[Any]:
        run = partial(self.runner.run_each, program, self.density, self.placement)
        if (journal := self.host.journal) is None:
            return run(batches=batches)
        ask = partial(journal.answer, self.host, program is evaluate_batch)
        return [ask(batch, lambda x: run(batches=[x])[0]) for batch in batches]


@counted(lambda density, _, points: len(points))
@effort("medium", calls_density=True)
def evaluate_batch(density: FlatDensity, placement: Placement, points: Points) -> Evaluated:
    """Other programs take these results, so that a large density compiles in few of them."""
    return placement.map(jax.value_and_grad(density), points)


@counted(lambda density, _, points: len(points), with_gradients=False)
@effort("medium", calls_density=True)
def _values_batch(density: FlatDensity, placement: Placement, points: Points) -> tuple[Any]:
    return (placement.map(density, points),)


def with_guards(values: Any, gradients: Any) -> tuple[Any, Any]:
    """What evaluating the `guarded` density would have given, in JAX or in NumPy."""
    xp = namespace(values, gradients)
    usable = xp.isfinite(values)
    gradients = xp.where(usable[:, None] & xp.isfinite(gradients), gradients, 0)
    return xp.where(usable, values, -np.inf), gradients
