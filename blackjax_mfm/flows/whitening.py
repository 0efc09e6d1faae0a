"""The map around a flow's ODE, from white coordinates to the target's scales."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jaxtyping import Array, Bool
from numpy.typing import ArrayLike, DTypeLike

from blackjax_mfm.base import HostModule, Matrix, Scalar, Vector, namespace
from blackjax_mfm.flows.noncentring import NonCentring
from blackjax_mfm.flows.warp import Warp

Map = Callable[[Vector], tuple[Vector, Scalar]]  # gives its log-determinant too

_MOST_LOST = 0.1  # white sds that rounding may take from a point before it counts as lost


class Whitening(HostModule):
    """`x = mean + scale * (R @ white)`, where R is the symmetric root of the correlation.

    The symmetric root keeps each white coordinate closest to its original, which the default
    field's per-coordinate units rely on. It is stored as its Cholesky factor, so that any
    values make a consistent bijection. Where the target is independent along oblique `axes`, that
    matrix follows R, or takes its place. Any `noncentring` or `warp` is applied last. `colour`
    and `whiten` take one point or rows of points, in JAX or in NumPy.
    """

    mean: Vector
    log_scale: Vector
    root_cholesky: Matrix | None = None
    noncentring: NonCentring | None = None
    axes: Matrix | None = None
    warp: Warp | None = None

    @property
    def layer(self) -> NonCentring | Warp | None:
        return self.noncentring or self.warp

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
        parts: list[Any] = [np.asarray(mean), np.log(scale)]
        if matrix.ndim == 2:
            values, vectors = np.linalg.eigh(matrix / np.outer(scale, scale))
            root = vectors * np.sqrt(np.maximum(values, 1e-14)) @ vectors.T
            parts.append(np.linalg.cholesky(root))
        return cls(*(part.astype(jax.dtypes.canonicalize_dtype(dtype)) for part in parts))

    def colour(self, white: Any) -> tuple[Any, Any]:
        """The coordinates at `white`, and this map's log-determinant: NaN if it has no way back."""
        xp, layer = namespace(self.mean, white), self.layer
        white = self._times_root(white)
        white = white if self.axes is None else white @ self.axes.T
        point = self.mean + xp.exp(self.log_scale) * white
        if not layer:
            return point, self._affine_log_det()
        centred, log_det = layer.outward(point)
        # Deep in a neck, rounding puts a child on its centre, where the density is falsely high.
        lost = xp.abs(layer.inward(centred)[0] - point) * xp.exp(-self.log_scale)
        is_lost = lost.max(axis=-1) > _MOST_LOST
        return centred, xp.where(is_lost, np.nan, log_det + self._affine_log_det())

    def whiten(self, coordinates: Any) -> tuple[Any, Any]:
        xp, layer = namespace(self.mean, coordinates), self.layer
        point, log_det = layer.inward(coordinates) if layer else (coordinates, 0)
        white = (point - self.mean) * xp.exp(-self.log_scale)
        if self.axes is not None:
            white = xp.linalg.solve(self.axes, white.T).T
        if self.root_cholesky is not None:
            solve = (scipy.linalg if xp is np else jax.scipy.linalg).cho_solve
            white = solve((self.root_cholesky, True), white.T, check_finite=False).T
        return white, log_det - self._affine_log_det()

    def pruned(self) -> "Whitening":
        """Without a layer that has no children, or a root that turns nothing."""
        layer, root = self.noncentring, self.root_cholesky
        layer = layer if layer and np.asarray(layer.is_child).any() else None
        root = None if root is None or np.array_equal(root, np.eye(len(root))) else root
        return dataclasses.replace(self, noncentring=layer, root_cholesky=root)

    def around(
        self, inner: Map, point: Vector, backward: bool | Bool[Array, ""]
    ) -> tuple[Vector, Scalar]:
        """`inner` and then colouring; or, going backward, whitening and then `inner`.

        The log-determinant is NaN unless all is finite.
        """
        # Reduced precision, the default on GPUs, would keep the way back from undoing the way out.
        with jax.default_matmul_precision("highest"):
            point, before = _apply_if(backward, self.whiten, point)
            point, during = inner(point)
            point, after = _apply_if(backward ^ True, self.colour, point)
        log_det = before + during + after
        return point, jnp.where(jnp.isfinite(point).all() & jnp.isfinite(log_det), log_det, jnp.nan)

    def whiten_score(self, coordinates: Vector, score: Vector) -> Vector:
        """The score of the white coordinates, from that of `coordinates`."""
        if self.layer:
            score = self.layer.inward_score(coordinates, score)
        score = score * jnp.exp(self.log_scale)
        return self._times_root(score if self.axes is None else score @ self.axes)

    def _times_root(self, vector: Any) -> Any:
        if self.root_cholesky is None:
            return vector
        factor = namespace(self.root_cholesky).tril(self.root_cholesky)
        return vector @ factor @ factor.T

    def _affine_log_det(self) -> Scalar:
        xp, terms = namespace(self.log_scale, self.root_cholesky, self.axes), self.log_scale
        if self.root_cholesky is not None:
            terms = terms + 2 * xp.log(xp.abs(xp.diag(self.root_cholesky)))
        return terms.sum() if self.axes is None else terms.sum() + xp.linalg.slogdet(self.axes)[1]


def _apply_if(condition: bool | Bool[Array, ""], fn: Map, point: Vector) -> tuple[Vector, Scalar]:
    unchanged = point, jnp.zeros((), point.dtype)
    if isinstance(condition, bool):
        return fn(point) if condition else unchanged
    return jax.lax.cond(condition, lambda: fn(point), lambda: unchanged)
