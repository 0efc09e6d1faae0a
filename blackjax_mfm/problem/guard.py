"""Make a log density safe to step on."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
from jaxtyping import PyTree

from blackjax_mfm.base import LogDensityFn, Scalar
from blackjax_mfm.problem.callbacks import Host
from blackjax_mfm.problem.density import FlatDensity
from blackjax_mfm.problem.gradients import Gradient
from blackjax_mfm.problem.replay import uses
from blackjax_mfm.problem.space import Space


@dataclass(frozen=True, eq=False)
class Differentiable:
    """Marks a log density that `jax.grad` can take as it is, and that does not raise."""

    logdensity_fn: LogDensityFn

    def __call__(self, position: PyTree) -> Scalar:
        return self.logdensity_fn(position)


def differentiable(logdensity_fn: LogDensityFn, gradient: Gradient = "auto") -> Differentiable:
    """Gives a kernel in the caller's own program what `sample` gives its density."""

    def prepared(position: PyTree) -> Scalar:
        if gradient in ("auto", "reverse") and _is_plain(logdensity_fn, position):
            return logdensity_fn(position)
        space, host = Space.of(position), Host(is_pinned=True)
        return FlatDensity.of(logdensity_fn, space, host, gradient).in_user_space(position)

    return logdensity_fn if isinstance(logdensity_fn, Differentiable) else Differentiable(prepared)


def _is_plain(logdensity_fn: LogDensityFn, position: PyTree) -> bool:
    try:
        jaxpr = jax.make_jaxpr(lambda x: logdensity_fn(x))(position)
    except jax.errors.JAXTypeError:
        return True  # outside `jit`, Python's own control flow works
    return not uses(jaxpr, "while", "pure_callback", "unvmap_any")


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
