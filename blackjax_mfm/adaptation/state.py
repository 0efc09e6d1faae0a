"""The state of Algorithm 1, and its report on one step."""

import enum
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from blackjax.mcmc.mala import MALAState
from jaxtyping import Array, Float, Int, PRNGKeyArray, PyTree

from blackjax_mfm.adaptation.draws import Draws
from blackjax_mfm.adaptation.flow_matching import Examples, Scales, Trainer
from blackjax_mfm.adaptation.model import Model
from blackjax_mfm.adaptation.modes import Modes
from blackjax_mfm.adaptation.tempering import GaussianBase
from blackjax_mfm.base import Points, Scalar
from blackjax_mfm.flows.space import Space
from blackjax_mfm.kernels.local import Preconditioner


class Phase(enum.IntEnum):
    TEMPERING = 0  # local moves only, as the temperature rises
    SHAPING = 1  # flow moves too; whitening and mixture are refitted
    TRAINING = 2  # the network learns
    FROZEN = 3  # the flow is final


class Tuning(NamedTuple):
    """The arguments of `mfm` besides the flow."""

    step_size: Scalar
    num_local_steps: Int[Array, ""]
    preconditioner: Preconditioner | None
    step_size_factors: Float[Array, " choices"]
    flow_step_size: Scalar
    tail_weight: Scalar


class AdaptationInfo(NamedTuple):
    """One step, or a run's steps stacked. NaN marks something that the step did not do."""

    temperature: Scalar
    loss: Scalar
    local_acceptance_rate: Scalar
    flow_acceptance_rate: Scalar
    failed_solves: Int[Array, ""]
    gradient_evaluations: Int[Array, ""]


class Buffer(NamedTuple):
    """A ring of the latest ensembles, stacked along the first axis."""

    positions: Points
    scores: Points
    logdensities: Float[Array, " points"]
    num_pushes: Int[Array, ""]

    def examples(self, num_chains: int) -> Examples:
        count = (self.num_pushes * num_chains).clip(max=len(self.positions))
        return Examples(self.positions, self.scores, count)

    def latest(self, num_chains: int, num_ensembles: int) -> Draws:
        pushes = int(self.num_pushes)
        count = min(num_ensembles, pushes, len(self.positions) // num_chains) * num_chains
        rows = (pushes * num_chains - count + np.arange(count)) % len(self.positions)
        parts = (np.asarray(part)[rows].astype(float) for part in self[:3])
        return Draws(next(parts), rows % num_chains, *parts)


def push(buffer: Buffer, chains: MALAState) -> Buffer:
    size = len(chains.position)  # type: ignore[arg-type]
    row = buffer.num_pushes % (len(buffer.positions) // size) * size
    new = (chains.position, chains.logdensity_grad, chains.logdensity)
    parts = jax.tree.map(
        lambda x, y: jax.lax.dynamic_update_slice_in_dim(x, y, row, 0), buffer[:3], new
    )
    return Buffer._make([*parts, buffer.num_pushes + 1])


class AdaptationState(eqx.Module):
    """An ensemble and all that is being adapted. `chains` are flat, unconstrained and tempered."""

    space: Space
    chains: MALAState
    temperature: Scalar
    base: GaussianBase | None
    modes: Modes
    tuning: Tuning
    model: Model
    trainer: Trainer
    scales: Scales
    buffer: Buffer
    phase: Int[Array, ""]
    num_steps: Int[Array, ""]
    steady_rounds: Int[Array, ""]  # refits in a row that gained nothing
    seed: PRNGKeyArray  # for the stages that run on the host
    info: AdaptationInfo
    densities: Any = None  # the target and base in a caller's loop, so that no `jit` keeps them

    @property
    def position(self) -> PyTree:
        """The ensemble in the user's own space."""
        return jax.vmap(lambda flat: self.space.constrain(flat)[0])(self.chains.position)
