"""Test functions under a flat prior on a box."""

import math

import jax.numpy as jnp
import numpy as np
from jaxtyping import ArrayLike, Bool, Float
from scipy.special import logsumexp

from benchmarks.hard.problem import (
    Answer,
    Draws,
    Problem,
    Scalar,
    Vector,
    total_variation,
    worst_share,
)
from benchmarks.hard.quadrature import chain_marginals, midpoints


def eggbox() -> Problem:
    """Eighteen equal peaks on the dark squares of a 6 by 6 board, ten of them cut by its edge."""
    side = 10 * np.pi

    def logdensity_fn(x: Vector) -> Scalar:
        return (2 + jnp.cos(x[0] / 2) * jnp.cos(x[1] / 2)) ** 5 - 2 * np.log(side)

    def solve() -> Answer:
        grid, width = midpoints(0, side, 500)
        heights = (2 + np.outer(np.cos(grid / 2), np.cos(grid / 2))) ** 5
        uncut = np.array([0.5, 1, 1, 1, 1, 0.5])
        mass = (np.outer(uncut, uncut) * (np.indices((6, 6)).sum(axis=0) % 2 == 0)).ravel()

        def error(draws: Draws) -> float:
            squares = np.rint(draws / (2 * np.pi)).astype(int) @ [6, 1]
            return total_variation(squares, mass / mass.sum())

        return Answer(logsumexp(heights) + 2 * np.log(width / side), error)

    return Problem(logdensity_fn, np.ones(2), solve, 0.04, (0.0, side))


def plateau(dim: int = 5, step: float = 3000.0) -> Problem:
    """A unit ball that is `step` times as dense as the box around it. Every gradient is zero."""

    def in_ball(x: Float[ArrayLike, "... dim"]) -> Bool[ArrayLike, "..."]:
        return ((x - 1.5) ** 2).sum(axis=-1) < 1

    def logdensity_fn(x: Vector) -> Scalar:
        return in_ball(x) * np.log(step) - dim * np.log(8.0)

    ball = np.pi ** (dim / 2) / math.gamma(dim / 2 + 1) / 8.0**dim  # as a share of the box
    evidence = 1 - ball + step * ball
    answer = Answer(np.log(evidence), lambda x: worst_share(in_ball(x), step * ball / evidence))
    return Problem(logdensity_fn, np.zeros(dim), lambda: answer, 0.04, (-4.0, 4.0))


def rosenbrock(dim: int = 10) -> Problem:
    """A thin, curved valley. The error is that of the last coordinate's mean, in its sds."""

    def cost(x: ArrayLike, following: ArrayLike) -> ArrayLike:
        return 100 * (following - x**2) ** 2 + (1 - x) ** 2

    def logdensity_fn(x: Vector) -> Scalar:
        return -cost(x[:-1], x[1:]).sum() - dim * np.log(10.0)

    def solve() -> Answer:
        grid, width = midpoints(-5, 5, 2000)
        link = np.exp(-cost(grid[:, None], grid))
        log_evidence, laws = chain_marginals(np.full((dim, len(grid)), width / 10), lambda _: link)
        mean = laws[-1] @ grid
        sd = np.sqrt(laws[-1] @ (grid - mean) ** 2)
        return Answer(log_evidence, lambda draws: abs(draws[:, -1].mean() - mean) / sd)

    return Problem(logdensity_fn, np.zeros(dim), solve, 0.1, (-5.0, 5.0))
