"""The flow while it is being fitted: arrays of fixed shape, so that nothing recompiles."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from blackjax_mfm.adaptation.options import Options
from blackjax_mfm.base import Count, Flag, HostArray, HostModule, Key, LogDensityFn, Scalar, Vector
from blackjax_mfm.fitting import NONCENTRING_MAX_DIM, Law, standard_marginals
from blackjax_mfm.flows import (
    AbstractPath,
    AbstractSolver,
    ClosedFormField,
    DeepField,
    Divergence,
    Dynamics,
    Field,
    FixedSteps,
    Flow,
    Mixture,
    MixtureField,
    NonCentring,
    ScoreField,
    SteeredField,
    Steering,
    VariancePreserving,
    WhiteDensity,
    Whitening,
    dynamics_of,
)
from blackjax_mfm.problem import Space
from blackjax_mfm.runtime import combine, partition

_WIDTHS = 64, 128  # of the network: narrower saves little, and wider costs more than it learns
_FIRST_SOLVER_STEPS = 8  # until their error is measured


class Network(eqx.Module):
    """Any field as plain JAX data: its float arrays are the leaves, and the rest is static."""

    weights: list[Any]
    buffers: list[Any]
    skeleton: Any = eqx.field(static=True)

    @classmethod
    def of(cls, field: Field) -> "Network":
        arrays, skeleton = partition(field)
        weights, buffers = eqx.partition(arrays, eqx.is_inexact_array)
        return cls(weights, buffers, skeleton)

    def field(self, white_density: WhiteDensity | None) -> Field:
        field = combine(eqx.combine(self.weights, self.buffers), self.skeleton)
        if isinstance(field, ScoreField) and field.logdensity_fn is None:
            return replace(field, logdensity_fn=white_density)
        return field


class Switched(HostModule):
    """A field that is zero, and costs nothing, while it is off."""

    field: Any
    is_on: Flag

    def __call__(self, time: Scalar, x: Vector) -> Vector:
        return jax.lax.cond(
            self.is_on, lambda: self.field(time, x).astype(x.dtype), lambda: jnp.zeros_like(x)
        )

    def dynamics(self) -> Dynamics:
        inner = dynamics_of(self.field, "exact")

        def zero(_: Scalar, x: Vector) -> tuple[Vector, Scalar]:
            return jnp.zeros_like(x), jnp.zeros((), x.dtype)

        def cast(time: Scalar, x: Vector) -> tuple[Vector, Scalar]:
            return jax.tree.map(lambda part: part.astype(x.dtype), inner(time, x))

        return lambda time, x: jax.lax.cond(self.is_on, cast, zero, time, x)


class Model(HostModule):
    """The mixture is padded to a fixed size. Marginals are used in its place, never with it."""

    whitening: Whitening
    path: AbstractPath
    mixture: Switched | None
    marginals: Switched | None
    network: Switched | None  # on once it is trained
    solver_steps: Count
    solver: AbstractSolver | None = eqx.field(static=True)  # None: `solver_steps` fixed steps
    divergence: Divergence = eqx.field(static=True)

    @classmethod
    def create(cls, key: Key, space: Space, options: Options, capacity: int) -> "Model":
        dim, dtype = space.dim, space.dtype
        field: Any = options.field
        width = options.field_width or int(np.clip(2 * dim, *_WIDTHS))
        if field == "score":
            field = ScoreField.create(key, None, dim, width, dtype)  # type: ignore[arg-type]
        elif field == "steered" and capacity:
            width = options.field_width or int(np.clip(8 * dim, *_WIDTHS))
            field = Steering.create(key, dim, width, standard_marginals(dim).size)
        elif field in ("steered", "closed_form"):  # with no mixture there is nothing to steer
            field = ClosedFormField.create(key, dim, width, dtype)
        else:
            _check_field(field, space)
        path = jax.tree.map(lambda x: np.asarray(x, dtype), options.path or VariancePreserving())
        zeros, unit = np.zeros(dim, dtype), np.eye(dim, dtype=dtype)
        learns_scales = options.whitening == "auto" and 1 < dim <= NONCENTRING_MAX_DIM
        layer = NonCentring.identity(dim, dtype) if learns_scales else None
        root = unit if options.whitening in ("auto", "dense") else None
        fixed = options.solver if isinstance(options.solver, FixedSteps) else None
        return cls(
            whitening=Whitening(zeros, zeros, root, layer),
            path=path,
            mixture=None,
            marginals=None,
            network=Switched(Network.of(field), np.False_),
            solver_steps=np.int32(fixed.num_steps if fixed else _FIRST_SOLVER_STEPS),
            solver=None if fixed else options.solver,
            divergence=options.divergence,
        ).with_mixture(Mixture.standard(dim), capacity)

    @property
    def capacity(self) -> int:
        return self.mixture.field.mixture.size if self.mixture else 0

    @property
    def weights(self) -> list[Any]:
        return self.network.field.weights if self.network else []

    @property
    def axes(self) -> HostArray | None:
        """As columns, any oblique axes along which the target is nearly a product."""
        return None if self.whitening.axes is None else Law.of(self.whitening).factor

    @property
    def is_steered(self) -> bool:
        """Whether the network steers the fitted field, rather than adding to it."""
        return self.network is not None and isinstance(self.network.field.field(None), Steering)

    @property
    def is_deep(self) -> bool:
        """Whether the network is the whole field. The fitted law then serves only other moves."""
        return self.network is not None and isinstance(self.network.field.field(None), DeepField)

    @property
    def has_field(self) -> Flag:
        """A Gaussian has no ODE to solve."""
        return sum(part.is_on for part in self._parts.values() if part) > 0

    def pruned(self) -> "Model":
        """Without the parts that are off. Under a caller's `jit` none is known to be."""

        def if_on(part: Switched | None) -> Any:
            return part if part and (isinstance(part.is_on, jax.Array) or part.is_on) else None

        return replace(self, **{name: if_on(part) for name, part in self._parts.items()})

    def fitted_mixture(self) -> Mixture:
        """The mixture or marginals in use, on the host and without padding."""
        model = self.pruned()
        if (part := model.marginals or model.mixture) is None:
            return Mixture.standard(len(self.whitening.mean)).astype(self.whitening.mean.dtype)
        return jax.tree.map(np.asarray, part.field.mixture).unpadded()

    def law(self) -> Law:
        return Law.of(self.whitening, self.fitted_mixture().astype(float))

    def with_mixture(self, mixture: Mixture, capacity: int | None = None) -> "Model":
        if not (capacity := capacity or self.capacity):
            return self
        dim, dtype = len(self.whitening.mean), self.whitening.mean.dtype
        is_full = mixture.size > 1 and not mixture.is_marginals
        full = mixture if is_full else replace(Mixture.standard(dim), axes=np.eye(dim)[None])
        marginals = mixture if mixture.is_marginals else standard_marginals(dim)

        def part(mixture: Mixture, is_on: bool) -> Switched:
            return Switched(MixtureField(mixture.astype(dtype), self.path), np.bool_(is_on))

        padded = part(full.padded(capacity), is_full)
        return replace(self, mixture=padded, marginals=part(marginals, mixture.is_marginals))

    def unpadded(self) -> "Model":
        """For a mixture that is final, since every solve pays for the padding."""
        mixture = self.fitted_mixture()
        return self.with_mixture(mixture, mixture.size) if self.mixture else self

    def with_weights(self, weights: list[Any], is_trained: Flag = np.True_) -> "Model":
        assert self.network
        field = replace(self.network.field, weights=weights)
        return replace(self, network=Switched(field, is_trained))

    def along(self, axes: HostArray) -> "Model":
        """With a whitening that keeps to the columns of `axes`."""
        scale, mean = np.linalg.norm(axes, axis=1), self.whitening.mean
        log_scale, axes = (x.astype(mean.dtype) for x in (np.log(scale), axes / scale[:, None]))
        return replace(self, whitening=Whitening(mean, log_scale, axes=axes))

    @property
    def flat_space(self) -> Space:
        return Space.of(np.zeros(self.whitening.mean.shape, self.whitening.mean.dtype))

    def fields(self, logdensity_fn: LogDensityFn | None, space: Space) -> list[Switched]:
        """The terms of the velocity, the network last."""
        network = self.network
        if network and self.is_steered:
            return self._steered_fields(network)
        if network:
            density = WhiteDensity(logdensity_fn, space, self.whitening) if logdensity_fn else None
            network = Switched(network.field.field(density), network.is_on)
        fitted = () if self.is_deep else (self.mixture, self.marginals)
        return [part for part in (*fitted, network) if part]

    def flow(self, logdensity_fn: LogDensityFn | None) -> Flow:
        """The flow for compiled programs, with its parts switched at run time."""
        fields = tuple(self.fields(logdensity_fn, self.flat_space))
        solver = self.solver or FixedSteps(self.solver_steps * self.has_field)
        return Flow(self.flat_space, self.whitening, fields, solver, self.divergence)

    def frozen_flow(self, logdensity_fn: LogDensityFn | None, space: Space) -> Flow:
        """The same flow for users, without padding or the parts that are off."""
        model = self.unpadded().pruned()
        fields = tuple(part.field for part in model.fields(logdensity_fn, space))
        solver = self.solver or FixedSteps(int(self.solver_steps))
        flow = Flow(space, self.whitening.pruned(), fields, solver, self.divergence)
        return jax.tree.map(lambda x: jax.device_put(x) if eqx.is_array(x) else x, flow)

    def _steered_fields(self, network: Switched) -> list[Switched]:
        """At most one is on. An untrained network is zero, and leaves a fitted field as it is."""
        laws = [(part.field.mixture, part.is_on) for part in (self.mixture, self.marginals) if part]
        if len(laws) != 1:  # pruning has left none, or could not tell
            standard = Mixture.standard(len(self.whitening.mean)).astype(self.whitening.mean.dtype)
            laws.append((standard, network.is_on & (sum(is_on for _, is_on in laws) == 0)))
        steering: Any = network.field.field(None)
        return [Switched(SteeredField(law, self.path, steering), is_on) for law, is_on in laws]

    @property
    def _parts(self) -> dict[str, Any]:
        return {"mixture": self.mixture, "marginals": self.marginals, "network": self.network}


def _check_field(field: Field, space: Space) -> None:
    point = np.zeros(space.dim, space.dtype)
    try:
        velocity = eqx.filter_eval_shape(field, point[0], point)
    except (TypeError, ValueError) as error:
        raise ValueError(f"field(time, x) fails on x of shape {point.shape}: {error}") from error
    if getattr(velocity, "shape", None) != point.shape:
        raise ValueError(f"field(time, x) must return shape {point.shape}, got {velocity}")
