"""Distances from many Gaussians at once."""

import numpy as np
from jaxtyping import Float

_MOST_CANCELLED = 1e10  # float64 leaves six digits of a difference between terms this large


def squared_distances(
    points: Float[np.ndarray, "points dim"],
    means: Float[np.ndarray, "gaussians dim"],
    whiteners: Float[np.ndarray, "gaussians dim dim"],
) -> Float[np.ndarray, "gaussians points"]:
    """In each Gaussian's own standard deviations."""
    count, dim = means.shape
    if count > 2 * dim:
        # Expanded into monomials, all the quadratic forms are one matrix product.
        origin, wide = means.mean(axis=0, dtype=float), whiteners.astype(float)
        precisions, centres = wide.mT @ wide, means - origin
        if np.einsum("kii,ki->k", precisions, centres**2).max() < _MOST_CANCELLED:
            (rows, columns), x = np.triu_indices(dim), np.ascontiguousarray((points - origin).T)
            pulls = (precisions @ centres[..., None])[..., 0]
            quadratic = precisions[:, rows, columns] * np.where(rows == columns, 1, 2)
            coefficients = np.column_stack([quadratic, -2 * pulls, (pulls * centres).sum(axis=1)])
            monomials = np.vstack([x[rows] * x[columns], x, np.ones(len(points))])
            return (coefficients @ monomials).astype(points.dtype, copy=False)
    x, squares = np.ascontiguousarray(points.T), np.empty((count, len(points)), points.dtype)
    for k in range(count):
        white = whiteners[k] @ (x - means[k, :, None])
        squares[k] = np.einsum("in,in->n", white, white)
    return squares
