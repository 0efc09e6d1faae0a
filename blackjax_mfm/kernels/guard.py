"""Make a log density safe to step on."""

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from blackjax_mfm.base import LogDensityFn, Scalar


def guarded(logdensity_fn: LogDensityFn) -> LogDensityFn:
    """Treat NaN as zero density, and a gradient entry that is not finite as zero.

    Any fixed drift gives a valid Metropolis kernel, whereas a NaN one would wall off the
    region where it occurs.
    """

    def guarded_logdensity(position: PyTree) -> Scalar:
        value = logdensity_fn(_finite_gradient(position))
        return jnp.where(jnp.isfinite(value), value, -jnp.inf)

    return guarded_logdensity


@jax.custom_vjp
def _finite_gradient(position: PyTree) -> PyTree:
    return position


def _drop_non_finite(_: None, gradient: PyTree) -> tuple[PyTree]:
    return (jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), gradient),)


_finite_gradient.defvjp(lambda position: (position, None), _drop_non_finite)
