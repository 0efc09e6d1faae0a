"""The exact flow-matching field of a Gaussian mixture."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from blackjax_mfm.base import Scalar, Vector
from blackjax_mfm.flows.divergence import Dynamics
from blackjax_mfm.flows.grouped_marginals import GroupedMarginals
from blackjax_mfm.flows.mixture import Mixture
from blackjax_mfm.flows.paths import AbstractPath


class MixtureField(eqx.Module):
    """Carries the standard normal along `path` to `mixture`, with no training.

    Separated modes are what a network learns most slowly, so it learns only the remainder.
    """

    mixture: Mixture
    path: AbstractPath

    def __call__(self, time: Scalar, x: Vector) -> Vector:
        return self.dynamics()(time, x)[0]

    def dynamics(self) -> Dynamics:
        if isinstance(self.mixture, GroupedMarginals):
            return self.mixture.dynamics(self.path)
        mixture, means, rotation = self.mixture, self.mixture.means, None
        if mixture.axes is not None:
            # The divergence below holds for orthonormal axes only.
            axes = jnp.linalg.qr(mixture.axes)[0]
            rotation = axes.transpose(1, 0, 2).reshape(means.shape[1], -1)
            means = jnp.einsum("kd,kda->ka", means, axes)
        variances = jnp.exp(2 * mixture.log_scales)

        def along_axes(vector: Vector) -> Array:
            return vector if rotation is None else (vector @ rotation).reshape(means.shape)

        def evaluate(time: Scalar, x: Vector) -> tuple[Vector, Scalar]:
            signal, signal_rate, precision, growth = self.path.of_normals(time, variances)
            log_heights = jax.lax.optimization_barrier(
                mixture.log_weights + mixture.by_block(jnp.log(precision)) / 2
            )
            offset = along_axes(x) - signal * means
            score = -offset * precision
            velocities = signal_rate * means + growth * offset
            shares = jax.nn.softmax(log_heights + mixture.by_block(offset * score) / 2, axis=0)
            parts = shares * velocities
            velocity = parts.sum(axis=0) if rotation is None else rotation @ parts.ravel()
            # The shares move with x too: each pulls by its own velocity less the mean one.
            spreading = growth + score * (velocities - along_axes(velocity))
            return velocity, jnp.sum(shares * mixture.by_block(spreading))

        return evaluate
