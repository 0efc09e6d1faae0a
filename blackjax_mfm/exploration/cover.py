"""A Gaussian that covers the modes, from which tempering can start."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from blackjax_mfm.base import HostArray, Matrix, Scalar, Vector


class GaussianBase(eqx.Module):
    mean: Vector
    inverse_factor: Matrix

    def __call__(self, x: Vector) -> Scalar:
        return -jnp.sum(jnp.square(self.inverse_factor @ (x - self.mean))) / 2


def covering_gaussian(
    landmarks: HostArray, factor: HostArray, crowded: bool
) -> tuple[HostArray, HostArray]:
    """The mean and factor of a Gaussian wider than `landmarks`, each blurred by `factor`.

    If `crowded`, they are only some of many modes, and their correlations are not trusted.
    """
    dim = len(factor)
    mean = landmarks.mean(axis=0)
    offsets = (landmarks - mean).T / np.sqrt(len(landmarks))
    columns = [factor, offsets]
    if crowded:
        columns = [factor, offsets / 2, np.diag(np.linalg.norm(offsets, axis=1))]
    # QR sums the covariances without squaring their condition numbers.
    combined = np.transpose(np.linalg.qr(np.concatenate(columns, axis=1).T, mode="r"))
    # The number of stages grows as sqrt(dim) times the log of the widening.
    return mean, combined * np.sqrt(1 + 8 / np.sqrt(dim))
