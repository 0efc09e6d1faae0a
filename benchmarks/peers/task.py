"""What a sampler is given, and what it hands back."""

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from benchmarks.hard.problem import Draws, Problem, Scalar, Vector
from benchmarks.peers.priors import Prior
from blackjax_mfm.adaptation.job import Job
from blackjax_mfm.adaptation.presets import resolve

EFFECTIVE_DRAWS = 10_000

Values = Float[np.ndarray, " draws"]


def as_we_run_it(problem: Problem) -> Callable[[Vector], Scalar]:
    """The density after our rewrites, so that the peers get the fast sines too."""
    job = Job.of(problem.logdensity_fn, problem.position, resolve({}))
    return job.density.in_user_space


@dataclass
class Task:
    """Samplers count `evaluations` as they go, so that a run that is stopped has a count."""

    problem: Problem
    prior: Prior
    seed: int
    live_points: int | None = None
    evaluations: int = 0

    @property
    def dim(self) -> int:
        return len(self.problem.position)

    @property
    def periodic_indices(self) -> list[int] | None:
        periodic = self.problem.periodic
        return None if periodic is None else np.flatnonzero(periodic).tolist() or None

    def log_prior(self, x: Vector) -> Scalar:
        return jnp.where(self.prior.contains(x), self.prior.logdensity_fn(x), -jnp.inf)

    def log_likelihood(self, x: Vector) -> Scalar:
        """The density over the prior, so that the evidence is the problem's for any prior."""
        value = self.problem.logdensity_fn(x) - self.prior.logdensity_fn(x)
        return jnp.where(jnp.isnan(value), -jnp.inf, value)

    def vectorised(self, fn: Callable[[Vector], Scalar], size: int) -> Callable[[Draws], Values]:
        """`fn` for NumPy batches. They are cut and padded to one `size`, to compile only once."""
        compiled = jax.jit(jax.vmap(fn))

        def on_batch(points: Draws) -> Values:
            self.evaluations += len(points)
            pieces = np.resize(points, (-(-len(points) // size), size, self.dim))
            return np.concatenate([compiled(piece) for piece in pieces])[: len(points)]

        return on_batch


@dataclass(frozen=True)
class Outcome:
    points: Draws
    log_weights: Values | None  # None for draws of equal weight
    log_evidence: float | None
    details: dict[str, Any] = field(default_factory=dict)  # these go into the record

    def draws(self, count: int = 100_000) -> Draws:
        """Systematic resampling, with enough draws to add next to no error of its own."""
        if self.log_weights is None:
            return self.points
        total = np.cumsum(self._weights())
        return self.points[np.searchsorted(total, (np.arange(count) + 0.5) / count)]

    def _weights(self) -> Values:
        weights = np.exp(self.log_weights - np.max(self.log_weights))
        return weights / weights.sum()
