"""The prior that a peer starts from: the problem's own, or a normal that covers its mass."""

from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, ArrayLike, Bool, Float
from scipy.special import gammaincinv, gammaln, ndtri

from benchmarks.hard import clusters, constraints, ordinary, symmetric
from benchmarks.hard.problem import Problem, Scalar, Vector

Points = Float[np.ndarray, "*batch dim"]

_PATH_SD = 10.0  # about that of the growth model's states under its prior


class Prior(NamedTuple):
    transform: Callable[[Points], Points]  # from the unit cube
    logdensity_fn: Callable[[Vector], Scalar]  # normalised, and valid where `contains`
    contains: Callable[[Vector], Bool[Array, ""]] = lambda x: jnp.array(True)


def prior_of(name: str, problem: Problem) -> Prior:
    """`name` is that of the function in `benchmarks.hard` that made the problem."""
    dim = len(problem.position)
    k = dim // 3
    match name:
        case "slab" | "horseshoe" | "blurred":  # the slab; NUTS takes none
            return _normal(0.0, 1.0)
        case "growth":
            return _normal(0.0, _PATH_SD)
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


def _joined(head: Prior, k: int, tail: Prior) -> Prior:
    """`head` for the first k coordinates, and `tail` for the rest."""
    return Prior(
        lambda u: np.concatenate([head.transform(u[..., :k]), tail.transform(u[..., k:])], axis=-1),
        lambda x: head.logdensity_fn(x[:k]) + tail.logdensity_fn(x[k:]),
        lambda x: head.contains(x[:k]) & tail.contains(x[k:]),
    )
