"""Densities on circles, written on the interval from -pi to pi."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy.special import i0, i1

from benchmarks.hard.problem import Answer, Draws, Problem, Scalar, Vector, worst_share
from benchmarks.hard.quadrature import chain_marginals, midpoints


def rotors(dim: int = 16, seed: int = 0) -> Problem:
    """A chain of torsion angles. Each has three wells, a favoured side, and follows the next."""
    favoured = np.random.default_rng(seed).uniform(-np.pi, np.pi, dim)

    def logdensity_fn(x: Vector) -> Scalar:
        own = 4 * jnp.cos(3 * x) + 0.5 * jnp.cos(x - favoured)
        return own.sum() + jnp.cos(jnp.diff(x)).sum()

    def solve() -> Answer:
        grid, width = midpoints(-np.pi, np.pi, 360)
        sites = np.exp(4 * np.cos(3 * grid) + 0.5 * np.cos(grid - favoured[:, None])) * width
        link = np.exp(np.cos(grid[:, None] - grid))
        log_evidence, laws = chain_marginals(sites, lambda _: link)
        middle = laws @ (np.abs(grid) < np.pi / 3)
        return Answer(log_evidence, lambda draws: worst_share(np.abs(draws) < np.pi / 3, middle))

    return Problem(logdensity_fn, np.zeros(dim), solve, 0.03, (-np.pi, np.pi), np.ones(dim, bool))


def wrapped_angles(dim: int = 30, angles: int = 7, concentration: float = 8.0) -> Problem:
    """Von Mises angles that peak where the interval wraps, then standard normals.

    On the circle there is one mode. The interval cuts it into 2**angles.
    """

    def logdensity_fn(x: Vector) -> Scalar:
        return -concentration * jnp.cos(x[:angles]).sum() + norm.logpdf(x[angles:]).sum()

    def error(draws: Draws) -> float:
        """The worst angle's share on either side, or its mean cosine."""
        cosines = np.cos(draws[:, :angles]).mean(axis=0) + i1(concentration) / i0(concentration)
        return max(worst_share(draws[:, :angles] > 0, 0.5), np.abs(cosines).max())

    answer = Answer(angles * np.log(2 * np.pi * i0(concentration)), error)
    periodic = np.arange(dim) < angles
    edge = np.where(periodic, np.pi, np.inf)
    return Problem(logdensity_fn, np.ones(dim), lambda: answer, 0.03, (-edge, edge), periodic)
