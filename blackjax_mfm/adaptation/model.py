"""The flow while it is being fitted: arrays of fixed shape, so that nothing recompiles."""

import dataclasses
import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int, PRNGKeyArray

from blackjax_mfm.adaptation import noncentring_fit
from blackjax_mfm.adaptation.execution import combine, partition
from blackjax_mfm.adaptation.marginals import MARGINAL_COMPONENTS
from blackjax_mfm.adaptation.options import Options
from blackjax_mfm.base import HostArray, LogDensityFn, Scalar, Vector, host_array
from blackjax_mfm.flows.closed_form_field import ClosedFormField
from blackjax_mfm.flows.divergence import Divergence, Dynamics, Field, dynamics_of
from blackjax_mfm.flows.flow import Flow
from blackjax_mfm.flows.marginal_field import MarginalField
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
    """The first `num_components` of the mixture are real; the rest have no weight.

    Marginals are used in place of the mixture, never with it.
    """

    whitening: Whitening
    path: AbstractPath
    mixture: MixtureField | None
    num_components: Int[Array, ""]
    marginals: MarginalField | None
    uses_marginals: Bool[Array, ""]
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
        mixture = marginals = None
        if capacity:
            axes: Any = np.tile(unit, (capacity, 1, 1))
            mixture = MixtureField(zeros[1:, 0], zeros[1:], zeros[1:], axes, path)
            blank: Any = np.zeros((MARGINAL_COMPONENTS, dim), dtype)
            marginals = MarginalField(blank - math.log(len(blank)), blank, blank, path)
        fixed = options.solver if isinstance(options.solver, FixedSteps) else None
        return cls(
            whitening=whitening,
            path=path,
            mixture=mixture,
            num_components=host_array(0, np.int32),
            marginals=marginals,
            uses_marginals=host_array(False, bool),
            network=Network.of(field),
            is_trained=host_array(False, bool),
            solver_steps=host_array(fixed.num_steps if fixed else 8, np.int32),
            solver=None if fixed else options.solver,
            divergence=options.divergence,
        )

    def along(self, axes: HostArray) -> "Model":
        """With a whitening that keeps to the columns of `axes`."""
        scale, mean = np.linalg.norm(axes, axis=1), self.whitening.mean
        parts: Any = [part.astype(mean.dtype) for part in (np.log(scale), axes / scale[:, None])]
        return dataclasses.replace(self, whitening=Whitening(mean, parts[0], axes=parts[1]))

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

    @property
    def has_field(self) -> Bool[Array, ""]:
        """A Gaussian has no ODE to solve."""
        return self.is_trained | self.uses_marginals | (self.num_components > 0)

    def pruned(self) -> "Model":
        """Without the parts that are known to be off, and so need not be compiled."""
        if isinstance(self.is_trained, jax.Array):
            return self
        return dataclasses.replace(
            self,
            mixture=self.mixture if self.num_components else None,
            marginals=self.marginals if self.uses_marginals else None,
            network=self.network if self.is_trained else Network.of(None),
        )

    def fitted_fields(self) -> list[Switched]:
        """The parts of the velocity that are not trained."""
        parts = (self.mixture, self.num_components > 0), (self.marginals, self.uses_marginals)
        return [Switched(field, is_on) for field, is_on in parts if field is not None]

    def real_mixture(self) -> MixtureField | None:
        """The mixture without its padding, on the host."""
        if not self.num_components:
            return None
        return jax.tree.map(
            lambda x: np.asarray(x)[: self.num_components] if np.ndim(x) else x, self.mixture
        )

    def flow(self, logdensity_fn: LogDensityFn | None) -> Flow:
        """The flow for compiled programs, with its parts switched at run time."""
        space, fields = self.flat_space, self.fitted_fields()
        if (network := self.network_field(logdensity_fn, space)) is not None:
            fields.append(Switched(network, self.is_trained))
        solver = self.solver or FixedSteps(self.solver_steps * self.has_field)
        return Flow(space, self.whitening, tuple(fields), solver, self.divergence)

    def frozen_flow(self, logdensity_fn: LogDensityFn | None, space: Space) -> Flow:
        """The same flow for users, without the parts that are off."""
        model = self.pruned()
        parts = model.real_mixture(), model.marginals, model.network_field(logdensity_fn, space)
        fields = tuple(part for part in parts if part is not None)
        solver = self.solver or FixedSteps(int(self.solver_steps))
        flow = Flow(space, self.whitening.pruned(), fields, solver, self.divergence)
        return jax.tree.map(lambda x: jax.device_put(x) if eqx.is_array(x) else x, flow)


def _check_field(field: Field, space: Space) -> None:
    point = np.zeros(space.dim, space.dtype)
    try:
        velocity = eqx.filter_eval_shape(field, point[0], point)
    except (TypeError, ValueError) as error:
        raise ValueError(f"field(time, x) fails on x of shape {point.shape}: {error}") from error
    if getattr(velocity, "shape", None) != point.shape:
        raise ValueError(f"field(time, x) must return shape {point.shape}, got {velocity}")
