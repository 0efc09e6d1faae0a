"""The exact flow-matching field of a Gaussian mixture."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from blackjax_mfm.base import Scalar, Vector
from blackjax_mfm.flows.divergence import Dynamics
from blackjax_mfm.flows.paths import AbstractPath


class MixtureField(eqx.Module):
    """Carries the standard normal along `path` to a mixture, with no training.

    Component k has standard deviations `exp(log_scales[k])` along the columns of `axes[k]`.
    Separated modes are what a network learns most slowly, so it learns only the remainder.
    """

    log_weights: Float[Array, " components"]
    means: Float[Array, "components dim"]
    log_scales: Float[Array, "components dim"]
    axes: Float[Array, "components dim dim"]
    path: AbstractPath

    def __call__(self, time: Scalar, x: Vector) -> Vector:
        return self.dynamics()(time, x)[0]

    def dynamics(self) -> Dynamics:
        size, dim = self.means.shape
        # The divergence below holds for orthonormal axes only.
        axes = jnp.linalg.qr(self.axes)[0]
        rotation = axes.transpose(1, 0, 2).reshape(dim, size * dim)
        means = jnp.einsum("kd,kda->ka", self.means, axes)
        variances = jnp.exp(2 * self.log_scales)

        def evaluate(time: Scalar, x: Vector) -> tuple[Vector, Scalar]:
            signal, signal_rate, precision, growth = self.path.of_normals(time, variances)
            log_heights = jax.lax.optimization_barrier(
                self.log_weights + jnp.log(precision).sum(1) / 2
            )
            offset = (x @ rotation).reshape(size, dim) - signal * means
            score = -offset * precision
            velocities = signal_rate * means + growth * offset
            shares = jax.nn.softmax(log_heights + (offset * score).sum(1) / 2)
            velocity = rotation @ (shares[:, None] * velocities).ravel()
            # The shares move with x too: each pulls by its own velocity less the mean one.
            relative = velocities - (velocity @ rotation).reshape(size, dim)
            return velocity, jnp.sum(shares * (growth.sum(1) + (score * relative).sum(1)))

        return evaluate
