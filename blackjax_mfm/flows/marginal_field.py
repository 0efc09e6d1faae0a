"""The exact flow-matching field of independent coordinates, each a mixture of normals."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array, Float

from blackjax_mfm.base import Scalar, Vector
from blackjax_mfm.flows.divergence import Dynamics
from blackjax_mfm.flows.paths import AbstractPath


class MarginalField(eqx.Module):
    """Carries each coordinate of a standard normal along `path` to its own mixture.

    Every choice of one component a coordinate is a component of the whole, so a few of them
    hold more modes than a `MixtureField` could list.
    """

    log_weights: Float[Array, "components dim"]
    means: Float[Array, "components dim"]
    log_scales: Float[Array, "components dim"]
    path: AbstractPath

    def __call__(self, time: Scalar, x: Vector) -> Vector:
        return self.dynamics()(time, x)[0]

    def dynamics(self) -> Dynamics:
        variances = jnp.exp(2 * self.log_scales)

        def evaluate(time: Scalar, x: Vector) -> tuple[Vector, Scalar]:
            signal, signal_rate, precision, growth = self.path.of_normals(time, variances)
            log_heights = jax.lax.optimization_barrier(self.log_weights + jnp.log(precision) / 2)
            offset = x - signal * self.means
            score = -offset * precision
            velocities = signal_rate * self.means + growth * offset
            shares = jax.nn.softmax(log_heights + offset * score / 2, axis=0)
            velocity = (shares * velocities).sum(axis=0)
            return velocity, jnp.sum(shares * (growth + score * (velocities - velocity)))

        return evaluate
