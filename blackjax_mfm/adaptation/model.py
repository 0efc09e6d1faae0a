"""The flow while it is being fitted: arrays of fixed shape, so that nothing recompiles."""

import dataclasses
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from blackjax_mfm.adaptation import noncentring_fit
from blackjax_mfm.adaptation.execution import combine, partition
from blackjax_mfm.adaptation.options import Options
from blackjax_mfm.base import LogDensityFn, Scalar, Vector, host_array
from blackjax_mfm.flows.closed_form_field import ClosedFormField
from blackjax_mfm.flows.divergence import Divergence, Dynamics, Field, dynamics_of
from blackjax_mfm.flows.flow import Flow
from blackjax_mfm.flows.mixture_field import MixtureField
from blackjax_mfm.flows.noncentring import NonCentring
from blackjax_mfm.flows.paths import AbstractPath, VariancePreserving
from blackjax_mfm.flows.score_field import ScoreField, WhiteDensity
from blackjax_mfm.flows.solvers import AbstractSolver, FixedSteps
from blackjax_mfm.flows.space import Space
from blackjax_mfm.flows.whitening import Whitening


class Network(eqx.Module):
    """Any field as plain JAX data: its float arrays are the leaves, and the rest is static."""

    weights: list[Any]
    buffers: list[Any]
    skeleton: Any = eqx.field(static=True)

    @classmethod
    def of(cls, field: Field | None) -> "Network":
        arrays, skeleton = partition(field)
        weights, buffers = eqx.partition(arrays, eqx.is_inexact_array)
        return cls(weights, buffers, skeleton)

    def field(self, white_density: WhiteDensity | None) -> Field:
        field = combine(eqx.combine(self.weights, self.buffers), self.skeleton)
        if isinstance(field, ScoreField) and field.logdensity_fn is None:
            return dataclasses.replace(field, logdensity_fn=white_density)
        return field


class Switched(eqx.Module):
    """A field that is zero, and costs nothing, while it is off."""

    field: Field
    is_on: Bool[Array, ""]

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


class Model(eqx.Module):
    """The first `num_components` of the mixture are real; the rest have no weight."""

    whitening: Whitening
    path: AbstractPath
    mixture: MixtureField | None
    num_components: Int[Array, ""]
    network: Network
    is_trained: Bool[Array, ""]
    solver_steps: Int[Array, ""]
    solver: AbstractSolver | None = eqx.field(static=True)  # None: `solver_steps` fixed steps
    divergence: Divergence = eqx.field(static=True)

    @classmethod
    def create(cls, key: PRNGKeyArray, space: Space, options: Options, capacity: int) -> "Model":
        dim, dtype = space.dim, space.dtype
        field: Any = options.field
        if isinstance(field, str):
            arguments: Any = (None, dim) if field == "score" else (dim,)
            create: Any = ScoreField.create if field == "score" else ClosedFormField.create
            field = create(
                key, *arguments, options.field_width or min(max(2 * dim, 64), 128), dtype
            )
        else:
            _check_field(field, space)
        path = jax.tree.map(lambda x: np.asarray(x, dtype), options.path or VariancePreserving())
        zeros: Any = np.zeros((capacity + 1, dim), dtype)
        unit: Any = np.eye(dim, dtype=dtype)
        dense = options.whitening in ("auto", "dense")
        learns_scales = options.whitening == "auto" and 1 < dim <= noncentring_fit.MAX_DIM
        layer = NonCentring.identity(dim, dtype) if learns_scales else None
        whitening = Whitening(zeros[0], zeros[0], unit if dense else None, layer)
        mixture = None
        if capacity:
            axes: Any = np.tile(unit, (capacity, 1, 1))
            mixture = MixtureField(zeros[1:, 0], zeros[1:], zeros[1:], axes, path)
        fixed = options.solver if isinstance(options.solver, FixedSteps) else None
        return cls(
            whitening=whitening,
            path=path,
            mixture=mixture,
            num_components=host_array(0, np.int32),
            network=Network.of(field),
            is_trained=host_array(False, bool),
            solver_steps=host_array(fixed.num_steps if fixed else 8, np.int32),
            solver=None if fixed else options.solver,
            divergence=options.divergence,
        )

    @property
    def flat_space(self) -> Space:
        return Space.of(np.zeros(self.whitening.mean.shape, self.whitening.mean.dtype))

    def network_field(self, logdensity_fn: LogDensityFn | None, space: Space) -> Field:
        density = logdensity_fn and WhiteDensity(logdensity_fn, space, self.whitening)
        return self.network.field(density or None)

    @property
    def is_known_untrained(self) -> bool:
        """Under a caller's `jit` it cannot be known."""
        return not (isinstance(self.is_trained, jax.Array) or self.is_trained)

    def pruned(self) -> "Model":
        """Without a part that is known to be off for a long while, and so need not be compiled."""
        if isinstance(self.is_trained, jax.Array):
            return self
        if not self.is_trained:
            return dataclasses.replace(self, network=Network.of(None))
        return self if self.num_components else dataclasses.replace(self, mixture=None)

    def flow(self, logdensity_fn: LogDensityFn | None) -> Flow:
        """The flow for compiled programs, with its parts switched at run time."""
        space = self.flat_space
        network = self.network_field(logdensity_fn, space)
        fields = [] if network is None else [Switched(network, self.is_trained)]
        if self.mixture is not None:
            fields.insert(0, Switched(self.mixture, self.num_components > 0))
        # A Gaussian has no ODE to solve.
        has_field = self.is_trained | (self.num_components > 0)
        solver = self.solver or FixedSteps(self.solver_steps * has_field)
        return Flow(space, self.whitening, tuple(fields), solver, self.divergence)

    def frozen_flow(self, logdensity_fn: LogDensityFn | None, space: Space) -> Flow:
        """The same flow for users, without the parts that are off."""
        fields = [self.network_field(logdensity_fn, space)] if self.is_trained else []
        if self.mixture is not None and self.num_components:
            real = jax.tree.map(
                lambda x: np.asarray(x)[: self.num_components] if np.ndim(x) else x, self.mixture
            )
            fields.insert(0, real)
        solver = self.solver or FixedSteps(int(self.solver_steps))
        whitening = self.whitening
        if whitening.noncentring and not np.any(whitening.noncentring.is_child):
            whitening = dataclasses.replace(whitening, noncentring=None)
        flow = Flow(space, whitening, tuple(fields), solver, self.divergence)
        return jax.tree.map(lambda x: jax.device_put(x) if eqx.is_array(x) else x, flow)


def _check_field(field: Field, space: Space) -> None:
    point = np.zeros(space.dim, space.dtype)
    try:
        velocity = eqx.filter_eval_shape(field, point[0], point)
    except (TypeError, ValueError) as error:
        raise ValueError(f"field(time, x) fails on x of shape {point.shape}: {error}") from error
    if getattr(velocity, "shape", None) != point.shape:
        raise ValueError(f"field(time, x) must return shape {point.shape}, got {velocity}")
