"""Values and gradients at any number of points, for code on the host."""

from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Float

from blackjax_mfm.base import HostArray, Points, namespace
from blackjax_mfm.problem.density import FlatDensity
from blackjax_mfm.runtime import Eager, Placement, effort

SMALL_BATCH = 32  # for the rows that a large batch leaves over

Evaluated = tuple[Float[Array, " points"], Points]  # values and gradients


class Evaluator:
    """Takes them in batches of two sizes, so that few programs compile, and counts them."""

    def __init__(
        self, density: FlatDensity, placement: Placement, runner: Eager, large_batch: int
    ) -> None:
        self.density = density
        self.runner = runner
        self.placement = placement
        self.large_batch = large_batch  # the ensemble's size, which is compiled in any case
        self.count = 0

    def raw(self, points: HostArray) -> tuple[HostArray, HostArray]:
        with np.errstate(over="ignore"):
            typed = points.astype(self.density.space.dtype)
        num_large, rest = divmod(len(typed), self.large_batch)
        sizes = [self.large_batch] * num_large + [SMALL_BATCH] * -(-rest // SMALL_BATCH)
        padded = np.concatenate([typed, typed[-1:].repeat(-rest % SMALL_BATCH, 0)])
        results = [
            self.runner.run(evaluate_batch, self.density, self.placement, batch)
            for batch in np.split(padded, np.cumsum(sizes[:-1], dtype=int))
        ]
        self.count += len(padded)
        values, gradients = (
            np.concatenate(part)[: len(points)].astype(float) for part in zip(*results, strict=True)
        )
        return values, gradients

    def __call__(self, points: HostArray) -> tuple[HostArray, HostArray]:
        """Zero density wherever the value is not finite, as in the kernels."""
        return with_guards(*self.raw(points))


@effort("medium", calls_density=True)
def evaluate_batch(density: FlatDensity, placement: Placement, points: Points) -> Evaluated:
    """Other programs take these results, so that a large density compiles in few of them."""
    return placement.map(jax.value_and_grad(density), points)


def with_guards(values: Any, gradients: Any) -> tuple[Any, Any]:
    """What evaluating the `guarded` density would have given, in JAX or in NumPy."""
    xp = namespace(values, gradients)
    usable = xp.isfinite(values)
    gradients = xp.where(usable[:, None] & xp.isfinite(gradients), gradients, 0)
    return xp.where(usable, values, -np.inf), gradients
