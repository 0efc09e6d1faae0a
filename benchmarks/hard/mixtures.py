"""Mixtures of normalised components, so that weights and evidence are known by construction."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.nn import logsumexp
from jax.scipy import stats
from jaxtyping import Array, Float

from benchmarks.hard.problem import (
    Answer,
    Draws,
    Problem,
    Scalar,
    Vector,
    total_variation,
    worst_share,
)


def two_widths(dim: int = 2, centre: float = 3.0, sd: float = 0.05) -> Problem:
    """A standard normal, with as much mass again in a needle on its flank."""

    def wide_and_narrow(x: Float[Array, "... dim"]) -> tuple[Array, Array]:
        return stats.norm.logpdf(x).sum(axis=-1), stats.norm.logpdf(x, centre, sd).sum(axis=-1)

    def logdensity_fn(x: Vector) -> Scalar:
        return jnp.logaddexp(*wide_and_narrow(x)) - np.log(2)

    def error(draws: Draws) -> float:
        wide, narrow = wide_and_narrow(draws)
        return abs(float(jax.nn.sigmoid(narrow - wide).mean()) - 0.5)

    return Problem(logdensity_fn, np.zeros(dim), lambda: Answer(0.0, error), 0.03)


def spike(dim: int = 20, shift: float = 0.031) -> Problem:
    """Skilling's spike, with 100 times the mass of its slab. Tempering jumps between the two."""

    def logdensity_fn(x: Vector) -> Scalar:
        narrow, slab = stats.norm.logpdf(x, shift, 0.01), stats.norm.logpdf(x, 0, 0.1)
        return jnp.logaddexp(np.log(100) + narrow.sum(), slab.sum())

    def error(draws: Draws) -> float:
        return worst_share(np.linalg.norm(draws - shift, axis=1) < 0.1, 100 / 101)

    answer = Answer(np.log(101), error)
    return Problem(logdensity_fn, np.full(dim, -0.1), lambda: answer, 0.01, (-0.5, 0.5))


def students(seed: int = 0, dim: int = 50) -> Problem:
    """Ten equal modes whose coordinates are Student's t with two degrees of freedom."""
    count = 10
    centres = np.random.default_rng(seed).uniform(-10, 10, (count, dim))

    def components(x: Vector) -> Float[Array, " modes"]:
        return stats.t.logpdf(x, 2, centres).sum(axis=1)

    def logdensity_fn(x: Vector) -> Scalar:
        return logsumexp(components(x)) - np.log(count)

    def error(draws: Draws) -> float:
        nearest = jax.lax.map(components, jnp.asarray(draws), batch_size=1024).argmax(axis=1)
        return total_variation(nearest, np.full(count, 1 / count))

    return Problem(logdensity_fn, np.zeros(dim), lambda: Answer(0.0, error), 0.04)
