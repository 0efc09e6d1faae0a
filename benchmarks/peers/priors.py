"""The prior that a peer starts from, which is the problem's own."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.special import logsumexp
from jax.scipy.stats import norm
from jaxtyping import Array, ArrayLike, Bool, Float
from scipy import stats
from scipy.special import gammaincinv, gammaln, ndtri

from benchmarks.hard import clusters, constraints, ordinary, regressions, series, symmetric
from benchmarks.hard.problem import Problem, Scalar, Vector

Points = Float[np.ndarray, "*batch dim"]


class Prior(NamedTuple):
    transform: Callable[[Points], Points]  # from the unit cube
    logdensity_fn: Callable[[Vector], Scalar]  # normalised, and valid where `contains`
    contains: Callable[[Vector], Bool[Array, ""]] = lambda x: jnp.array(True)


def prior_of(name: str, problem: Problem) -> Prior:
    """`name` is that of the function in `benchmarks.hard` that made the problem."""
    dim = len(problem.position)
    k = dim // 3
    match name:
        case "horseshoe" | "blurred":  # only NUTS runs these, and it takes no prior
            return _normal(0.0, 1.0)
        case "slab":
            return _spike_and_slab()
        case "growth":
            return _growth_path(dim)
        case "sensors":
            return _normal(0.0, symmetric.PLACE_PRIOR_SD)
        case "arm":
            return _normal(0.0, np.append(1.0, np.full(dim - 1, constraints.JOINT_SD)))
        case "logistic":
            return _normal(0.0, ordinary.COEFFICIENT_PRIOR_SD)
        case "labels":
            sds = np.repeat([clusters.MEAN_PRIOR_SD, clusters.LOG_SCALE_PRIOR_SD], k)
            return _joined(_normal(0.0, sds), 2 * k, _log_gamma(clusters.CONCENTRATION))
    return _box(*problem.bounds, dim)


def _box(lower: ArrayLike, upper: ArrayLike, dim: int) -> Prior:
    lower, upper = np.resize(lower, dim), np.resize(upper, dim)
    return Prior(
        lambda u: lower + (upper - lower) * u,
        lambda x: jnp.asarray(-np.log(upper - lower).sum()),
        lambda x: jnp.all((lower <= x) & (x <= upper)),
    )


def _normal(mean: ArrayLike, sd: ArrayLike) -> Prior:
    return Prior(lambda u: mean + sd * ndtri(u), lambda x: norm.logpdf(x, mean, sd).sum())


def _log_gamma(shape: float) -> Prior:
    return Prior(
        lambda u: np.log(gammaincinv(shape, u)),
        lambda x: (shape * x - jnp.exp(x) - gammaln(shape)).sum(),
    )


def _spike_and_slab() -> Prior:
    sds = np.array([regressions.SPIKE_SD, 1.0])
    chances = np.array([1 - regressions.SLAB_CHANCE, regressions.SLAB_CHANCE])
    law = stats.Mixture([stats.Normal(sigma=sd) for sd in sds], weights=chances)
    return Prior(
        law.icdf, lambda x: logsumexp(norm.logpdf(x[:, None], 0, sds), axis=1, b=chances).sum()
    )


def _growth_path(steps: int) -> Prior:
    def transform(u: Points) -> Points:
        path, state = series.GROWTH_SD * ndtri(u), 0.0
        for t in range(steps):
            path[..., t] += series.next_state(state, t)
            state = path[..., t]
        return path

    def logdensity_fn(x: Vector) -> Scalar:
        expected = series.next_state(jnp.append(0.0, x[:-1]), np.arange(steps))
        return norm.logpdf(x, expected, series.GROWTH_SD).sum()

    return Prior(transform, logdensity_fn)


def _joined(head: Prior, k: int, tail: Prior) -> Prior:
    """`head` for the first k coordinates, and `tail` for the rest."""
    return Prior(
        lambda u: np.concatenate([head.transform(u[..., :k]), tail.transform(u[..., k:])], axis=-1),
        lambda x: head.logdensity_fn(x[:k]) + tail.logdensity_fn(x[k:]),
        lambda x: head.contains(x[:k]) & tail.contains(x[k:]),
    )
