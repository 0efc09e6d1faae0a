"""The user's log density as the programs see it: flat, unconstrained and traced once."""

import functools
from dataclasses import dataclass, field
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.extend import core
from jaxtyping import Array, Float, PyTree

from blackjax_mfm.adaptation.execution import Eager, Placement, effort
from blackjax_mfm.base import HostArray, LogDensityFn, Points, Scalar, Vector, namespace
from blackjax_mfm.flows.space import Space

_SMALL_BATCH = 32
_CHEAP_ELEMENTS = 256
_BATCH_ELEMENTS = 2**21  # a batch's largest intermediate array; this much stays in cache

Evaluated = tuple[Float[Array, " points"], Points]  # values and gradients


@dataclass(frozen=True)
class _Trace:
    """Equal when one function traced to the same code, so that compiled programs are reused."""

    function: Any
    text: str
    jaxpr: Any = field(compare=False)

    @functools.cached_property
    def largest_array(self) -> int:
        return _largest_intermediate(self.jaxpr, top=True)

    @functools.cached_property
    def is_cheap(self) -> bool:
        """Loops and large constants can hide any amount of work."""
        sizes = [getattr(variable.aval, "size", 1) for variable in self.jaxpr.constvars]
        has_loop = any(f"{name}[" in self.text for name in ("while", "scan"))
        return (
            self.largest_array <= _CHEAP_ELEMENTS
            and sum(sizes) <= 32 * _CHEAP_ELEMENTS
            and not has_loop
        )


class FlatDensity(eqx.Module):
    """Closed-over data become arguments: they are never compiled in, and never go stale."""

    space: Space
    data: list[Any]
    trace: _Trace = eqx.field(static=True)

    @classmethod
    def of(cls, logdensity_fn: LogDensityFn, space: Space, name: str) -> "FlatDensity":
        if not callable(logdensity_fn):
            raise TypeError(f"{name} must be a function of the position, got {logdensity_fn!r}")

        def scalar_logdensity(flat: Vector) -> Scalar:
            value = logdensity_fn(space.unflatten(flat))
            if not (eqx.is_array_like(value) and jnp.ndim(value) == 0):
                raise ValueError(
                    f"{name} must return a scalar, but it returned "
                    f"{f'shape {value.shape}' if eqx.is_array(value) else type(value).__name__}; "
                    "sum the terms with jnp.sum"
                )
            return jnp.asarray(value).astype(space.dtype)

        try:
            closed = jax.make_jaxpr(scalar_logdensity)(np.zeros(space.dim, space.dtype))
        except (jax.errors.JAXTypeError, jax.errors.JAXIndexError) as error:
            raise TypeError(
                f"JAX cannot trace {name} ({type(error).__name__}). Write it with jax.numpy and "
                "jax.scipy instead of NumPy, SciPy or math, and with jnp.where instead of `if`."
            ) from error
        data = [c if isinstance(c, jax.Array) else jax.device_put(c) for c in closed.consts]
        return cls(space, data, _Trace(_identity(logdensity_fn), str(closed.jaxpr), closed.jaxpr))

    def __call__(self, coordinates: Vector) -> Scalar:
        flat, log_det = coordinates, 0.0
        if self.space.bounds is not None:
            flat, log_det = self.space.bounds.constrain(coordinates)
        return self._replay(flat) + log_det

    def in_user_space(self, position: PyTree) -> Scalar:
        return self._replay(self.space.flatten(position))

    def _replay(self, flat: Vector) -> Scalar:
        return core.jaxpr_as_fun(core.ClosedJaxpr(self.trace.jaxpr, self.data))(flat)[0]

    @property
    def affordable_batch(self) -> int:
        """How many evaluations to run at once."""
        return max(_BATCH_ELEMENTS // self.trace.largest_array, 4)


class Evaluator:
    """Values and gradients at any number of points, for code on the host. Counts them."""

    def __init__(
        self, density: FlatDensity, placement: Placement, runner: Eager, large_batch: int
    ) -> None:
        self.density = density
        self.runner = runner
        self.placement = placement
        self.large_batch = large_batch  # the ensemble's size, which is compiled in any case
        self.count = 0

    def raw(self, points: HostArray) -> tuple[HostArray, HostArray]:
        with np.errstate(over="ignore"):
            typed = points.astype(self.density.space.dtype)
        num_large, rest = divmod(len(typed), self.large_batch)
        sizes = [self.large_batch] * num_large + [_SMALL_BATCH] * -(-rest // _SMALL_BATCH)
        padded = np.concatenate([typed, typed[-1:].repeat(-rest % _SMALL_BATCH, 0)])
        results = [
            self.runner.run(evaluate_batch, self.density, self.placement, batch)
            for batch in np.split(padded, np.cumsum(sizes[:-1], dtype=int))
        ]
        self.count += len(padded)
        values, gradients = (
            np.concatenate(part)[: len(points)].astype(float) for part in zip(*results, strict=True)
        )
        return values, gradients

    def __call__(self, points: HostArray) -> tuple[HostArray, HostArray]:
        """Zero density wherever the value is not finite, as in the kernels."""
        return with_guards(self.raw(points))


@effort("medium", calls_density=True)
def evaluate_batch(density: FlatDensity, placement: Placement, points: Points) -> Evaluated:
    """Other programs take these results, so that a large density compiles in few of them."""
    return placement.map(jax.value_and_grad(density), points)


def with_guards(evaluated: tuple[Any, Any]) -> tuple[Any, Any]:
    """What evaluating the `guarded` density would have given, in JAX or in NumPy."""
    (values, gradients), xp = evaluated, namespace(*evaluated)
    usable = xp.isfinite(values)
    gradients = xp.where(usable[:, None] & xp.isfinite(gradients), gradients, 0)
    return xp.where(usable, values, -np.inf), gradients


def _identity(function: Any) -> Any:
    """The function itself where it can be a cache key. A model that holds arrays cannot."""
    try:
        hash(function)
    except TypeError:
        return _Same(function)
    return function


@dataclass(frozen=True, eq=False)
class _Same:
    target: Any

    def __hash__(self) -> int:
        return id(self.target)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, _Same) and other.target is self.target


def _largest_intermediate(jaxpr: Any, top: bool = False) -> int:
    """At the top level, work on the data alone is shared by a batch and does not count."""
    varying, largest = set(jaxpr.invars), 1
    for equation in jaxpr.eqns:
        if top and not any(isinstance(v, core.Var) and v in varying for v in equation.invars):
            continue
        varying.update(equation.outvars)
        inner = map(_largest_intermediate, core.jaxprs_in_params(equation.params))
        largest = max(largest, *inner, *(getattr(v.aval, "size", 1) for v in equation.outvars), 1)
    return largest
