"""The affine map around a flow's ODE."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.linalg import solve_triangular
from jaxtyping import Array, Float
from numpy.typing import ArrayLike, DTypeLike

from blackjax_mfm.base import Scalar, Vector


class Whitening(eqx.Module):
    """`x = mean + scale * (R @ white)`, where R is the symmetric root of the correlation.

    The symmetric root keeps each white coordinate closest to its original, which the default
    field's per-coordinate units rely on. It is stored as its Cholesky factor, so that any
    values make a consistent bijection.
    """

    mean: Vector
    log_scale: Vector
    root_cholesky: Float[Array, "dim dim"] | None = None

    @classmethod
    def from_moments(
        cls, mean: ArrayLike, covariance: ArrayLike, dtype: DTypeLike = float
    ) -> "Whitening":
        """Whiten a Gaussian. `covariance` is a matrix, or a vector of variances."""
        matrix = np.asarray(covariance, float)
        variances = matrix if matrix.ndim == 1 else np.diag(matrix)
        if not (variances > 0).all() or variances.shape != np.shape(mean):
            raise ValueError("covariance must be positive definite and match the mean's size")
        scale = np.sqrt(variances)
        parts = [np.asarray(mean), np.log(scale)]
        if matrix.ndim == 2:
            values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
            root = vectors * np.sqrt(np.maximum(values, 1e-14)) @ vectors.T
            parts.append(np.linalg.cholesky(root))
        return cls(*(jax.device_put(part.astype(dtype)) for part in parts))

    def colour(self, white: Vector) -> Vector:
        if self.root_cholesky is not None:
            factor = jnp.tril(self.root_cholesky)
            white = factor @ (white @ factor)
        return self.mean + jnp.exp(self.log_scale) * white

    def whiten(self, coordinates: Vector) -> Vector:
        white = (coordinates - self.mean) * jnp.exp(-self.log_scale)
        if self.root_cholesky is None:
            return white
        half = solve_triangular(self.root_cholesky, white, lower=True)
        return solve_triangular(self.root_cholesky, half, lower=True, trans="T")

    def whiten_score(self, score: Vector) -> Vector:
        """A log density's gradient, taken with respect to the white coordinates."""
        score = score * jnp.exp(self.log_scale)
        if self.root_cholesky is None:
            return score
        factor = jnp.tril(self.root_cholesky)
        return factor @ (score @ factor)

    @property
    def log_det(self) -> Scalar:
        """The log-determinant of `colour`."""
        if self.root_cholesky is None:
            return jnp.sum(self.log_scale)
        return jnp.sum(self.log_scale + 2 * jnp.log(jnp.abs(jnp.diag(self.root_cholesky))))
