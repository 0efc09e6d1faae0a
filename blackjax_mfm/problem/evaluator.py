"""Values and gradients at any number of points, for code on the host."""

from collections.abc import Callable, Iterator
from typing import Any, cast

import jax
import numpy as np
from jaxtyping import Array, Float

from blackjax_mfm.base import HostArray, Points, namespace
from blackjax_mfm.problem.callbacks import Host
from blackjax_mfm.problem.density import FlatDensity
from blackjax_mfm.problem.meter import counted
from blackjax_mfm.runtime import Eager, Placement, effort

SMALL_BATCH = 32  # for the rows that a large batch leaves over
_LEAN_BATCH = 4  # the same, where padding costs more than calls do

Evaluated = tuple[Float[Array, " points"], Points]  # values and gradients


class Evaluator:
    """Takes them in batches of two sizes, so that few programs compile, and counts them."""

    def __init__(
        self,
        density: FlatDensity,
        placement: Placement,
        runner: Eager,
        large_batch: int,
        host: Host,
    ) -> None:
        self.density = density
        self.runner = runner
        self.placement = placement
        self.large_batch = large_batch  # the ensemble's size, which is compiled in any case
        self.host = host
        self.count = 0
        self.is_thrifty = bool(host.meter.is_thrifty)

    def raw(self, points: HostArray) -> tuple[HostArray, HostArray]:
        values, gradients = self._batched(evaluate_batch, points)
        return values, gradients

    def values(self, points: HostArray) -> HostArray:
        """Without gradients, unless they cost less than another program, or than its padding."""
        is_free = self.density.value.code.is_cheap or 3 * len(points) < self.large_batch
        if is_free and not self.is_thrifty:
            return self(points)[0]
        before, (values,) = self.count, self._batched(_values_batch, points)
        self.host.num_without_gradient += self.count - before
        return np.where(np.isfinite(values), values, -np.inf)

    def _batched(self, program: Callable[..., Any], points: HostArray) -> list[HostArray]:
        if not len(points):
            return [np.zeros(0), points.astype(float)][: 2 if program is evaluate_batch else 1]
        typed = points.astype(self.density.space.dtype)
        num_large, rest = divmod(len(typed), self.large_batch)
        small = SMALL_BATCH if program is evaluate_batch else self.large_batch
        if self.is_thrifty:
            # A black box is not called for padding, and its pool wants whole batches.
            small = self.large_batch if self.host.meter.counts_calls else _LEAN_BATCH
        sizes = [self.large_batch] * num_large + [small] * -(-rest // small)
        padded = np.concatenate([typed, typed[-1:].repeat(-rest % small, 0)])
        batches = np.split(padded, np.cumsum(sizes[:-1], dtype=int))
        results = self.runner.run_each(program, self.density, self.placement, batches=batches)
        self.count += len(padded)
        return [np.concatenate(x)[: len(points)].astype(float) for x in zip(*results, strict=True)]

    def __call__(self, points: HostArray) -> tuple[HostArray, HostArray]:
        """Zero density wherever the value is not finite, as in the kernels."""
        if self.is_thrifty:
            return cast(tuple[HostArray, HostArray], _OnDemand(self, points.copy()))
        return with_guards(*self.raw(points))


@jax.tree_util.register_pytree_node_class
class _OnDemand:
    """Values and gradients as a pair. A caller that takes only `[0]` pays for no gradient."""

    def __init__(self, evaluate: Evaluator, points: HostArray) -> None:
        self.evaluate, self.points = evaluate, points
        self.parts: tuple[HostArray, ...] = ()

    def __iter__(self) -> Iterator[HostArray]:
        if len(self.parts) < 2:
            self.parts = with_guards(*self.evaluate.raw(self.points))
        return iter(self.parts)

    def __getitem__(self, index: int) -> HostArray:
        if index != 0:
            return tuple(self)[index]
        self.parts = self.parts or (self.evaluate.values(self.points),)
        return self.parts[0]

    def tree_flatten(self) -> tuple[tuple[HostArray, ...], None]:
        return tuple(self), None

    @classmethod
    def tree_unflatten(cls, _: None, parts: Any) -> Any:
        return tuple(parts)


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
