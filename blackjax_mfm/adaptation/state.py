"""The state of Algorithm 1, and its report on one step."""

import enum
from collections.abc import Sequence
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
import optax
from blackjax.mcmc.mala import MALAState
from jaxtyping import Float, PyTree

from blackjax_mfm.adaptation.model import Model
from blackjax_mfm.base import Count, Flag, HostArray, HostModule, Key, Points, Scalar
from blackjax_mfm.exploration import GaussianBase, Modes
from blackjax_mfm.fitting import Draws, Scales
from blackjax_mfm.kernels import Ladder, Preconditioner
from blackjax_mfm.problem import Space


class Phase(enum.IntEnum):
    TEMPERING = 0  # until the first fit at the target
    SHAPING = 1  # whitening and mixture are refitted
    TRAINING = 2  # the network learns
    FROZEN = 3  # the flow is final

    def is_current(self, state: "AdaptationState") -> Flag:
        return state.phase == self.value

    def is_past(self, state: "AdaptationState") -> Flag:
        return state.phase > self.value


class Move(enum.IntEnum):
    JUMP = 0
    REDRAW = 1
    DIFFERENCE = 2
    SHORT_PATH = 3  # of Hamiltonian Monte Carlo
    LONG_PATH = 4


class Population(NamedTuple):
    """Rows of points, with the target's and the base's log densities; or a stack of such."""

    positions: HostArray
    logdensities: HostArray
    base_logdensities: HostArray  # zero at temperature 1

    def tempered(self, temperature: Scalar) -> HostArray:
        return temperature * self.logdensities + (1 - temperature) * self.base_logdensities

    @property
    def statistics(self) -> HostArray:
        """What has to mix: each coordinate, and the log ratio that tempering weighs by."""
        return np.column_stack([self.positions, self.logdensities - self.base_logdensities])


class Portfolio(NamedTuple):
    """What a run has learnt of each `Move`."""

    settings: Float[np.ndarray, "proposals choices 2"]
    gains: Float[np.ndarray, "moves statistics"]  # mean squared distances, in variances
    credits: Float[np.ndarray, " moves"]  # evaluations that each has saved towards its price
    rates: Float[np.ndarray, " moves"]  # in a draw, once frozen
    points: Points  # of the target, which then guide the proposals
    is_easy: Flag = np.False_  # whether the search's Gaussians fit already
    latest_cost: Scalar = np.float64(0)  # of mixing at a temperature, in evaluations a point
    # While tempering, a factor and its inverse for each half of the population.
    preconditioners: Float[np.ndarray, "halves 2 dim dim"] = np.zeros((0, 2, 0, 0))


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
    uses_modes: Flag = np.False_  # to temper against; only older checkpoints have it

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

    def refilled(self, parts: Sequence[HostArray], num_chains: int) -> "Buffer":
        """With whole ensembles of positions, scores and log densities pushed on, on the host."""
        rows = (self.num_pushes * num_chains + np.arange(len(parts[0]))) % len(self.positions)
        arrays = [np.array(array) for array in self[:3]]
        for array, part in zip(arrays, parts, strict=True):
            array[rows] = part
        return Buffer._make([*arrays, np.int32(self.num_pushes + len(rows) // num_chains)])

    def latest(self, num_chains: int, num_ensembles: int) -> Draws:
        pushes = int(self.num_pushes)
        count = min(num_ensembles, pushes, len(self.positions) // num_chains) * num_chains
        rows = (pushes * num_chains - count + np.arange(count)) % len(self.positions)
        parts = (np.asarray(part)[rows].astype(float) for part in self[:3])
        positions, scores, logdensities = parts
        # Where gradients are dear none are taken, and the buffer holds zeros.
        return Draws(positions, rows % num_chains, scores if scores.any() else None, logdensities)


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
    num_fits: Count
    seed: Key  # for the stages that run on the host
    info: AdaptationInfo
    log_evidence: Scalar  # of the tempered law, by the population's weights; NaN if unknown
    # A run from Python has these. The population's latest snapshots last until the law is final.
    population: Population | None = None
    portfolio: Portfolio | None = None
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
