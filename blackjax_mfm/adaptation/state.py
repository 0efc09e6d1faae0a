"""The state of Algorithm 1, and its report on one step."""

import enum
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from blackjax.mcmc.mala import MALAState
from jaxtyping import Float, PyTree

from blackjax_mfm.adaptation.model import Model
from blackjax_mfm.base import Count, Flag, HostModule, Key, Points, Scalar
from blackjax_mfm.exploration import GaussianBase, Modes
from blackjax_mfm.fitting import Draws, Scales
from blackjax_mfm.kernels import Ladder, Preconditioner
from blackjax_mfm.problem import Space


class Phase(enum.IntEnum):
    TEMPERING = 0  # local moves only, as the temperature rises
    SHAPING = 1  # flow moves too; whitening and mixture are refitted
    TRAINING = 2  # the network learns
    FROZEN = 3  # the flow is final

    def is_current(self, state: "AdaptationState") -> Flag:
        return state.phase == self.value

    def is_past(self, state: "AdaptationState") -> Flag:
        return state.phase > self.value


class Tuning(NamedTuple):
    """The arguments of `mfm` besides the flow."""

    step_size: Scalar
    num_local_steps: Count
    preconditioner: Preconditioner | None
    step_size_factors: Float[Any, " choices"]
    flow_step_size: Scalar
    tail_weight: Scalar
    num_temperatures: Count = np.int32(0)  # 0: no tempered move
    lowest_temperature: Scalar = np.float32(0)
    redraw_share: Scalar = np.float32(0.1)
    uses_modes: Flag = np.False_  # to temper against, in place of the fitted law

    @property
    def ladder(self) -> Ladder:
        settings = self.num_temperatures, self.lowest_temperature, self.redraw_share
        return Ladder(*settings, heavy_tails=bool(self.uses_modes))


class AdaptationInfo(NamedTuple):
    """One step, or a run's steps stacked. NaN marks something that the step did not do."""

    temperature: Scalar
    loss: Scalar
    local_acceptance_rate: Scalar
    flow_acceptance_rate: Scalar
    failed_solves: Count
    gradient_evaluations: Count


class Examples(NamedTuple):
    """The first `num_filled` rows are filled."""

    positions: Points
    scores: Points
    num_filled: Count


class Trainer(NamedTuple):
    """`weights` are the optimiser's; the model's are their running average."""

    weights: list[Any]
    optimizer_state: optax.OptState
    num_updates: Count
    rate: Scalar  # multiplies the optimiser's updates


class Buffer(NamedTuple):
    """A ring of the latest ensembles, stacked along the first axis."""

    positions: Points
    scores: Points
    logdensities: Float[Any, " points"]
    num_pushes: Count

    def examples(self, num_chains: int) -> Examples:
        count = (self.num_pushes * num_chains).clip(max=len(self.positions))
        return Examples(self.positions, self.scores, count)

    def latest(self, num_chains: int, num_ensembles: int) -> Draws:
        pushes = int(self.num_pushes)
        count = min(num_ensembles, pushes, len(self.positions) // num_chains) * num_chains
        rows = (pushes * num_chains - count + np.arange(count)) % len(self.positions)
        parts = (np.asarray(part)[rows].astype(float) for part in self[:3])
        return Draws(next(parts), rows % num_chains, *parts)


class AdaptationState(HostModule):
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
    phase: Count
    num_steps: Count
    steady_rounds: Count  # refits that gained nothing
    seed: Key  # for the stages that run on the host
    info: AdaptationInfo
    densities: Any = None  # the target and base in a caller's loop, so that no `jit` keeps them

    @property
    def position(self) -> PyTree:
        """The ensemble in the user's own space."""
        return jax.vmap(lambda flat: self.space.constrain(flat)[0])(self.chains.position)

    def entering(self, phase: Phase) -> "AdaptationState":
        return replace(self, phase=np.int32(phase))

    def at_rate(self, rate: float) -> "AdaptationState":
        return replace(self, trainer=self.trainer._replace(rate=np.asarray(rate, self.space.dtype)))

    def tuning_with(self, **values: Any) -> "AdaptationState":
        """Each value takes the type of the one before, so that nothing compiles again."""
        old = self.tuning._asdict()
        typed: Any = {name: np.asarray(x, np.result_type(old[name])) for name, x in values.items()}
        return replace(self, tuning=self.tuning._replace(**typed))

    def reporting(self, evaluations: Count, **values: Any) -> "AdaptationState":
        values["gradient_evaluations"] = self.info.gradient_evaluations + evaluations
        return replace(self, info=self.info._replace(**values))


State = AdaptationState


class Warmup(NamedTuple):
    """A run in progress. It is all arrays, and the next one follows from it alone."""

    state: AdaptationState
    key: Key
    history: AdaptationInfo
    best_model: Model
    best_spread: Scalar = np.inf
    stalls: Count = 0
    training_steps: Count = 0
    reached_temperature: Scalar = 1.0  # below 1 if tempering had to be cut short
    is_done: Flag = False
    num_looks: Count = 0  # explorations after the first

    @classmethod
    def of(cls, key: Key, state: AdaptationState) -> "Warmup":
        history = AdaptationInfo._make(np.zeros(0, np.result_type(value)) for value in state.info)
        return cls(state, key, history, state.model)

    def with_state(self, **changes: Any) -> "Warmup":
        return self._replace(state=replace(self.state, **changes))
