"""The user's log density as the programs see it: flat, unconstrained and traced once."""

import functools
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import PyTree

from blackjax_mfm.base import LogDensityFn, Scalar, Vector
from blackjax_mfm.problem.callbacks import Host
from blackjax_mfm.problem.code import Placer, Program, on_device
from blackjax_mfm.problem.gradients import Gradient, finite_differences, traced_gradient
from blackjax_mfm.problem.space import Space
from blackjax_mfm.runtime import users_settings

_BATCH_ELEMENTS = 2**21  # a batch's largest intermediate array; this much stays in cache
_SMALLEST_BATCH = 4


class FlatDensity(eqx.Module):
    """Derivatives are traced with the value, since custom rules close over data too."""

    space: Space
    value: Program
    with_gradient: Program | None  # None: finite differences
    with_curvature: Program | None  # also gives the Hessian times a vector
    gradient: str = eqx.field(static=True)

    @classmethod
    def of(
        cls,
        logdensity_fn: LogDensityFn,
        space: Space,
        host: Host,
        gradient: Gradient = "auto",
        name: str = "logdensity_fn",
        needs_curvature: bool = False,
    ) -> "FlatDensity":
        point, place, mode = np.zeros(space.dim, space.dtype), Placer(on_device), str(gradient)
        jaxprs: list[Any] = [None] * 3
        with users_settings():
            jaxprs[0] = _traced(logdensity_fn, space, name)
            if gradient != "finite":
                value = core.jaxpr_as_fun(jaxprs[0])
                jaxprs[1], mode = traced_gradient(lambda x: value(x)[0], point, gradient, name)
            if needs_curvature and Program.of(jaxprs[0], host, place).code.is_black_box:
                raise ValueError(
                    'field="score", which preset="paper" uses, needs second derivatives, and '
                    'from_numpy has none. Pass field="steered".'
                )
            if needs_curvature and jaxprs[1]:
                jaxprs[2] = jax.make_jaxpr(functools.partial(_curvature, jaxprs[1]))(point, point)
        first, second, third = (jaxpr and Program.of(jaxpr, host, place) for jaxpr in jaxprs)
        return cls(space, first, second, third, mode)

    def __call__(self, coordinates: Vector) -> Scalar:
        if self.with_gradient is None:
            return _differenced(self, coordinates)
        return self._unconstrained(_differentiated, coordinates)

    def in_user_space(self, position: PyTree) -> Scalar:
        unbounded = replace(self, space=replace(self.space, bounds=None))
        return unbounded(self.space.flatten(position))

    def shared(self, share: Callable[[Any], Any]) -> "FlatDensity":
        """With `share` applied once to each array of data."""
        once = Placer(share)

        def moved(program: Any) -> Any:
            return program and replace(program, data=list(map(once, program.data)))

        names = "value", "with_gradient", "with_curvature"
        return replace(self, **{name: moved(getattr(self, name)) for name in names})

    @property
    def affordable_batch(self) -> int:
        """How many evaluations to run at once."""
        copies = {"reverse": 1, "forward": self.space.dim, "finite": 2 * self.space.dim + 1}
        elements = self.value.code.largest_array * copies[self.gradient]
        return max(_BATCH_ELEMENTS // elements, _SMALLEST_BATCH)

    def _unconstrained(self, function: Callable[..., Scalar], coordinates: Vector) -> Scalar:
        if self.space.bounds is None:
            return function(self, coordinates)
        flat, log_det = self.space.bounds.constrain(coordinates)
        return function(self, flat) + log_det


def _traced(logdensity_fn: LogDensityFn, space: Space, name: str) -> Any:
    if not callable(logdensity_fn):
        raise TypeError(f"{name} must be a function of the position, got {logdensity_fn!r}")

    def scalar_logdensity(flat: Vector) -> Scalar:
        value = logdensity_fn(space.unflatten(flat))
        if not (eqx.is_array_like(value) and jnp.ndim(value) == 0):
            raise ValueError(
                f"{name} must return a scalar, but it returned "
                f"{f'shape {value.shape}' if eqx.is_array(value) else type(value).__name__}; "
                "sum the terms with jnp.sum, or pass has_aux=True to sample for derived values"
            )
        return jnp.asarray(value).astype(space.dtype)

    try:
        return jax.make_jaxpr(scalar_logdensity)(np.zeros(space.dim, space.dtype))
    except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
        raise TypeError(
            f"JAX cannot trace {name} ({type(error).__name__}). Write it with jax.numpy and "
            "jax.scipy instead of NumPy, SciPy or math, and with jnp.where instead of `if`."
        ) from error


def _curvature(with_gradient: Any, x: Vector, direction: Vector) -> list[Any]:
    primals, tangents = jax.jvp(core.jaxpr_as_fun(with_gradient), (x,), (direction,))
    return [*primals, *tangents]


def _value(density: FlatDensity, flat: Vector) -> Scalar:
    return density.value(flat)[0]


def _with_rule(function: Callable[..., Any], rule: Callable[..., Any]) -> Callable[..., Any]:
    """`function` of a density and a point, whose derivative is `rule(density, point, tangent)`."""

    enclosing, passing = jax.custom_jvp(function), jax.custom_jvp(lambda _, x, result: result)
    enclosing.defjvp(lambda primals, tangents: rule(*primals, tangents[1]))
    # Not the rule's value: differentiating, JAX 0.10 drops writes to a reference made in a loop.
    passing.defjvp(lambda primals, tangents: (primals[2], rule(*primals[:2], tangents[1])[1]))

    def ruled(density: FlatDensity, x: Vector) -> Any:
        if density.value.code.has_refs:  # which JAX cannot compile inside a custom derivative
            return passing(density, x, function(density, jax.lax.stop_gradient(x)))
        return enclosing(density, x)

    return ruled


def _second_derivative(density: Any, flat: Vector, tangent: Vector) -> tuple[list[Any], list[Any]]:
    if density.with_curvature is None:
        return jax.jvp(density.with_gradient, (flat,), (tangent,))
    return density.with_gradient(flat), density.with_curvature(flat, tangent)[2:]


def _derivative(density: FlatDensity, flat: Vector, tangent: Vector) -> tuple[Scalar, Scalar]:
    value, gradient = _value_and_gradient(density, flat)
    return value, jnp.sum(gradient * tangent)


def _difference(density: FlatDensity, x: Vector, tangent: Vector) -> tuple[Scalar, Scalar]:
    """In unconstrained coordinates, where no difference can step over a bound."""
    value, gradient = finite_differences(functools.partial(density._unconstrained, _value), x)
    return value, jnp.sum(gradient * tangent)


_value_and_gradient = _with_rule(lambda density, x: density.with_gradient(x), _second_derivative)
_differentiated = _with_rule(_value, _derivative)
_differenced = _with_rule(lambda density, x: density._unconstrained(_value, x), _difference)
