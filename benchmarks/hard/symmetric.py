"""Rugged posteriors whose log Z is not known, but whose symmetries say what draws must show."""

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from benchmarks.hard.problem import Answer, Draws, Problem, Scalar, Vector, worst_share

PLACE_PRIOR_SD = 0.5


def sensors(count: int = 6, seed: int = 0, noise: float = 0.02, reach: float = 0.3) -> Problem:
    """Places in the plane, from a few distances. Two anchors on an axis leave a mirror image."""
    rng, anchors = np.random.default_rng(seed), np.array([[-0.15, 0], [0.15, 0]])
    first, second = (ends[1:] for ends in np.triu_indices(count + 2, 1))

    def distances(x: Vector) -> Float[Array, " pairs"]:
        places = jnp.concatenate([anchors, x.reshape(count, 2)])
        return jnp.sqrt(jnp.sum((places[first] - places[second]) ** 2, axis=1) + 1e-12)

    truth = np.asarray(distances(rng.uniform(-0.45, 0.45, 2 * count)))
    is_heard = rng.uniform(size=len(truth)) < np.exp(-((truth / reach) ** 2) / 2)
    data = truth + noise * rng.normal(size=len(truth))

    def logdensity_fn(x: Vector) -> Scalar:
        log_chances = -(((apart := distances(x)) / reach) ** 2) / 2
        heard = log_chances + norm.logpdf(data, apart, noise)
        fits = jnp.where(is_heard, heard, jnp.log(-jnp.expm1(log_chances)))
        return norm.logpdf(x, 0, PLACE_PRIOR_SD).sum() + fits.sum()

    answer = Answer(None, lambda draws: worst_share(draws[:, 1::2] > 0, 0.5))
    return Problem(logdensity_fn, rng.uniform(-0.3, 0.3, 2 * count), lambda: answer, 0.03)


def network(hidden: int = 4, seed: int = 0, rows: int = 40) -> Problem:
    """A small tanh network. Its units can swap places, and each can change its sign."""
    rng, noise = np.random.default_rng(seed), 0.15
    inputs = rng.uniform(-2, 2, rows)
    data = np.sin(2 * inputs) + noise * rng.normal(size=rows)

    def logdensity_fn(x: Vector) -> Scalar:
        slopes, biases, weights = x[:-1].reshape(3, hidden)
        fit = jnp.tanh(inputs[:, None] * slopes + biases) @ weights + x[-1]
        return norm.logpdf(x, 0, 2).sum() + norm.logpdf(data, fit, noise).sum()

    def error(draws: Draws) -> float:
        is_steepest = np.abs(draws[:, :hidden]).argmax(axis=1)[:, None] == np.arange(hidden)
        return max(worst_share(draws[:, :-1] > 0, 0.5), worst_share(is_steepest, 1 / hidden))

    return Problem(logdensity_fn, np.full(3 * hidden + 1, 0.1), lambda: Answer(None, error), 0.03)
