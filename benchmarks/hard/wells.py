"""Double wells that are not independent along any axes."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, ArrayLike, Float
from scipy.special import logsumexp, softmax

from benchmarks.hard.problem import Answer, Problem, Scalar, Vector, worst_share
from benchmarks.hard.quadrature import chain_marginals, midpoints

_GRID, _WIDTH = midpoints(-3.5, 3.5, 700)


def bent(dim: int = 32, bend: float = 0.3) -> Problem:
    """Many Well, each well moved by the square of a normal coordinate. That keeps volume."""
    tilt = 0.5

    def wells(x: Float[ArrayLike, "... dim"]) -> Float[Array, "... wells"]:
        return x[..., ::2] - bend * (jnp.roll(x[..., 1::2], 1, axis=-1) ** 2 - 1)

    def logdensity_fn(x: Vector) -> Scalar:
        return (_well(wells(x), tilt) - x[1::2] ** 2 / 2).sum()

    def solve() -> Answer:
        heights = _well(_GRID, tilt)
        pair = logsumexp(heights) + np.log(_WIDTH * np.sqrt(2 * np.pi))
        right = softmax(heights) @ (_GRID > 0)
        return Answer(dim // 2 * pair, lambda draws: worst_share(wells(draws) > 0, right))

    return Problem(logdensity_fn, np.zeros(dim), solve, 0.03)


def well_chain(dim: int = 32, coupling: float = 0.4, seed: int = 0) -> Problem:
    """Each well has a random tilt, and attracts or repels the next at random."""
    rng = np.random.default_rng(seed)
    bonds, tilts = coupling * rng.normal(size=dim - 1), 0.2 * rng.normal(size=dim)

    def logdensity_fn(x: Vector) -> Scalar:
        return _well(x, tilts).sum() + (bonds * x[:-1] * x[1:]).sum()

    def solve() -> Answer:
        sites, products = np.exp(_well(_GRID, tilts[:, None])) * _WIDTH, np.outer(_GRID, _GRID)
        log_evidence, laws = chain_marginals(sites, lambda i: np.exp(bonds[i] * products))
        return Answer(log_evidence, lambda draws: worst_share(draws > 0, laws @ (_GRID > 0)))

    return Problem(logdensity_fn, np.zeros(dim), solve, 0.03)


def _well(x: ArrayLike, tilt: ArrayLike) -> ArrayLike:
    return -(x**4) + 6 * x**2 + tilt * x
