"""A likelihood with numerical noise, and so no useful gradient."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.special import ndtri
from jax.scipy.stats import norm
from jaxtyping import Array, ArrayLike, Float

from benchmarks.hard.problem import Answer, Draws, Problem, Scalar, Vector, total_variation

_WEIGHTS, _SDS, _EDGE = np.array([0.7, 0.3]), np.array([[0.3], [0.4]]), 5.0


def rough(seed: int = 0, noise: float = 0.5, dim: int = 5) -> Problem:
    """Two normal modes. The noise's exponential averages one, so the smooth answers hold."""
    rng = np.random.default_rng(seed)
    centres = np.array([[1.5], [-1.5]]) + 0.5 * rng.normal(size=(2, dim))
    scrambler, log_prior = 1e8 * rng.uniform(1, 9, dim), -dim * np.log(2 * _EDGE)

    def terms(x: Float[ArrayLike, "... dim"]) -> Float[Array, "... 2"]:
        return np.log(_WEIGHTS) + norm.logpdf(x[..., None, :], centres, _SDS).sum(axis=-1)

    def logdensity_fn(x: Vector) -> Scalar:
        uniform = jnp.clip(jnp.sin(x @ scrambler) * 1e4 % 1, 1e-9, 1 - 1e-9)
        return log_prior + jax.nn.logsumexp(terms(x)) + noise * ndtri(uniform) - noise**2 / 2

    def error(draws: Draws) -> float:
        return total_variation(np.asarray(terms(draws)).argmax(axis=1), _WEIGHTS)

    answer = Answer(log_prior, error)
    return Problem(logdensity_fn, np.zeros(dim), lambda: answer, 0.03, (-_EDGE, _EDGE))
