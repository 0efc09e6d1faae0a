"""The log-Gaussian Cox process on the unit square."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float, PRNGKeyArray
from numpy.typing import ArrayLike

from blackjax_mfm.base import Base, Scalar, Vector
from blackjax_mfm.targets.target import Target

# Estimates for the 126 Finnish pines (Moller, Syversveen and Waagepetersen 1998).
_VARIANCE = 1.91
_LENGTH_SCALE = 1 / 33
_EXPECTED_POINTS = 126


def log_gaussian_cox(points: ArrayLike | None = None, grid_size: int = 40, seed: int = 0) -> Target:
    """The posterior of the log intensity on a grid, given `points` shaped (n, 2).

    Without `points`, a pattern is simulated from the model with `seed`. The prior is
    normalised, with its mean set so that it expects as many points as were given.
    """
    if grid_size < 1:
        raise ValueError(f"grid_size must be positive, got {grid_size}")
    dim = grid_size**2
    row, column = np.divmod(np.arange(dim), grid_size)
    distance = np.hypot(row[:, None] - row, column[:, None] - column)
    covariance = _VARIANCE * np.exp(-distance / (grid_size * _LENGTH_SCALE))
    cholesky = np.linalg.cholesky(covariance)

    if points is None:
        rng = np.random.default_rng(seed)
        mean = float(np.log(_EXPECTED_POINTS) - _VARIANCE / 2)
        counts = rng.poisson(np.exp(mean + cholesky @ rng.normal(size=dim)) / dim).astype(float)
    else:
        counts = _cell_counts(points, grid_size)
        mean = float(np.log(counts.sum()) - _VARIANCE / 2)

    precision = jnp.asarray(np.linalg.inv(covariance))
    factor = jnp.asarray(cholesky)
    log_normaliser = float(-np.log(np.diag(cholesky)).sum() - dim / 2 * np.log(2 * np.pi))

    def log_prior(x: Vector) -> Scalar:
        # The precision is symmetric, so this gives the gradient with no second product.
        pull = (x - mean) @ precision.astype(x.dtype)
        return log_normaliser - _half_quadratic(x - mean, pull)

    def sample_prior(key: PRNGKeyArray) -> Vector:
        return mean + factor @ jax.random.normal(key, (dim,), factor.dtype)

    def logdensity_fn(x: Vector) -> Scalar:
        x = jnp.asarray(x)
        return log_prior(x) + jnp.sum(x * jnp.asarray(counts, x.dtype) - jnp.exp(x) / dim)

    return Target(dim=dim, logdensity_fn=logdensity_fn, prior=Base(log_prior, sample_prior))


@jax.custom_jvp
def _half_quadratic(x: Vector, matrix_times_x: Vector) -> Scalar:
    return x @ matrix_times_x / 2


@_half_quadratic.defjvp
def _half_quadratic_jvp(
    primals: tuple[Vector, Vector], tangents: tuple[Vector, Vector]
) -> tuple[Scalar, Scalar]:
    return _half_quadratic(*primals), tangents[0] @ primals[1]


def _cell_counts(points: ArrayLike, grid_size: int) -> Float[np.ndarray, " cells"]:
    pattern = np.asarray(points, float)
    if pattern.ndim != 2 or pattern.shape[1] != 2 or not len(pattern):
        raise ValueError(f"points must have shape (n, 2) with n >= 1, got {pattern.shape}")
    outside = ~((pattern >= 0) & (pattern <= 1)).all(axis=1)
    if outside.any():
        first = int(outside.argmax())
        raise ValueError(
            f"points must lie in the unit square, but point {first + 1} is {pattern[first]}; "
            "rescale the pattern to [0, 1] x [0, 1]"
        )
    counts, _, _ = np.histogram2d(pattern[:, 0], pattern[:, 1], grid_size, [[0, 1], [0, 1]])
    return counts.ravel()
