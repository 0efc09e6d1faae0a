"""Send rows of points through a flow from the host, and measure it against the target."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, ClassVar, NamedTuple

import jax
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from blackjax_mfm.adaptation.job import Job
from blackjax_mfm.adaptation.model import Model
from blackjax_mfm.base import HostArray, Points, numpy_rng
from blackjax_mfm.flows import (
    AdaptiveSteps,
    Components,
    Mixture,
    Whitening,
    in_chunks,
    reference_log_prob,
)
from blackjax_mfm.problem import Evaluator, FlatDensity
from blackjax_mfm.runtime import Placement, Runner, effort

_ROUND_TRIP_TOLERANCE = 0.01  # in log density
_SOLVER_STEPS = (2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 24, 32, 48, 64, 96)
_TIGHTENING = 4  # applied twice, it leaves the default tolerance within reach of float32
_ROUNDING_STEPS, _CURED = 32, 0.9  # from here on, an error that more steps leave is rounding


class Weighed(NamedTuple):
    """Points on both sides of the flow, with the flow's and the target's log density there."""

    references: HostArray
    positions: HostArray
    log_probs: HostArray
    logdensities: HostArray

    @property
    def log_weights(self) -> HostArray:
        """A failed solve has no weight."""
        return np.where(np.isfinite(self.log_probs), self.logdensities - self.log_probs, -np.inf)


@dataclass(frozen=True)
class HostFlow:
    """A model's flow on any number of rows, through one compiled program."""

    model: Model
    runner: Runner
    context: tuple[FlatDensity | None, Placement]
    batch: int
    has_solver_error: ClassVar[bool] = True

    @classmethod
    def of(cls, model: Model, job: Job) -> "HostFlow":
        return cls(model, job.eager, job.field_context, job.ensemble_size)

    def as_sampled(self, key: PRNGKeyArray, job: Job, tail_weight: float = 0) -> "HostFlow":
        """The flow as the run's own moves use it. With no `tail_weight`, it has the same law."""
        if not job.takes_shortcut(self.model):
            return self
        law = self.model.fitted_mixture().with_wide_copies(tail_weight)
        whitening = jax.tree.map(np.asarray, self.model.whitening.pruned())
        seed = int(numpy_rng(key).integers(2**63))
        return HostShortcut(self.model, self.runner, self.context, self.batch, law, whitening, seed)

    def with_steps(self, num_steps: int) -> "HostFlow":
        return replace(self, model=replace(self.model, solver_steps=np.int32(num_steps)))

    def finer(self) -> "HostFlow":
        if isinstance(solver := self.model.solver, AdaptiveSteps):
            tighter = AdaptiveSteps(solver.tolerance / _TIGHTENING, 2 * solver.max_steps)
            return replace(self, model=replace(self.model, solver=tighter))
        return self.with_steps(2 * int(self.model.solver_steps))

    def afresh(self, rng: np.random.Generator) -> "HostFlow":
        """This flow, for draws independent of earlier ones. A solve has nothing random in it."""
        return self

    def weigh(self, references: HostArray, evaluate: Evaluator | None = None) -> Weighed:
        """With no `evaluate`, the flow stands in for the target."""
        positions, log_dets = self.transport(references, backward=False)
        log_probs = reference_log_prob(references) - log_dets
        values = evaluate.values(positions) if evaluate else log_probs
        return Weighed(references, positions, log_probs, values)

    def log_probs(self, positions: HostArray) -> HostArray:
        references, log_dets = self.transport(positions, backward=True)
        return reference_log_prob(references) + log_dets

    def round_trip_error(self, draws: Weighed) -> float:
        """How far the ways out and back are off in the flow's log density, on average.

        Each is held against a way back of twice the steps, since their errors could cancel.
        Draws that a kernel would reject count for little, and no draw counts for more than 1.
        """
        log_weights = draws.log_weights
        if not np.isfinite(log_weights).any():
            return np.nan
        typical = np.median(log_weights[np.isfinite(log_weights)])
        weights = np.exp(np.minimum(log_weights - typical, 0))
        both_ways = np.stack([draws.log_probs, self.log_probs(draws.positions)])
        errors = np.fmin(np.abs(both_ways - self.finer().log_probs(draws.positions)), 1).mean(0)
        return float(weights @ errors / weights.sum())

    def calibrated(self, error_of: Callable[["HostFlow"], float], slack: float = 1) -> "HostFlow":
        """This flow with the fewest solver steps whose error is within the tolerance."""
        tolerance = slack * _ROUND_TRIP_TOLERANCE
        if not self.model.has_field:
            return self

        def error_at(rung: int) -> float:
            return error_of(self.with_steps(_SOLVER_STEPS[rung]))

        rung = int(np.searchsorted(_SOLVER_STEPS[:-1], self.model.solver_steps))
        error = error_at(rung)
        if error <= tolerance:
            # The error falls faster than the square of the steps: skip hopeless tries.
            while rung and error * (_SOLVER_STEPS[rung] / _SOLVER_STEPS[rung - 1]) ** 2 < tolerance:
                if not (error := error_at(rung - 1)) <= tolerance:
                    break
                rung -= 1
        else:
            while rung + 1 < len(_SOLVER_STEPS) and error > tolerance:
                rung, coarser = rung + 1, error
                error = error_at(rung)
                if _SOLVER_STEPS[rung] >= _ROUNDING_STEPS and error > _CURED * coarser:
                    break
        return self.with_steps(_SOLVER_STEPS[rung])

    def transport(self, points: HostArray, backward: bool) -> tuple[HostArray, HostArray]:
        """Ends and log-determinants. A failed solve has a NaN one."""
        shape = (-(-len(points) // self.batch), self.batch, points.shape[1])
        batches = np.resize(points.astype(self.model.whitening.mean.dtype), shape)
        arguments = (self.model.pruned(), *self.context, np.bool_(backward))
        results = [self.runner.run(transport, *arguments, batch) for batch in batches]
        ends, log_dets = map(np.concatenate, zip(*results, strict=True))
        return ends[: len(points)].astype(float), log_dets[: len(points)].astype(float)

    def turn_round(
        self, positions: HostArray, persistence: float
    ) -> tuple[HostArray, HostArray, "HostFlow"]:
        """The way back, and the flow for a way out from references that have moved."""
        return *self.transport(positions, backward=True), self


@dataclass(frozen=True)
class HostShortcut(HostFlow):
    """The same law without solves. A row keeps its components from call to call."""

    law: Mixture
    whitening: Whitening  # the model's, in NumPy
    seed: int
    components: Components | None = None  # None: they follow from the seed
    has_solver_error: ClassVar[bool] = False

    def afresh(self, rng: np.random.Generator) -> HostFlow:
        return replace(self, seed=int(rng.integers(2**63)))

    def transport(self, points: HostArray, backward: bool) -> tuple[HostArray, HostArray]:
        uniforms = self._uniforms(len(points))[0]
        if backward:
            return self._backward(points, uniforms)[:2]
        components = self.components
        if components is None:
            components = self.law.draw_components(uniforms)
        white, log_dets = in_chunks(self.law.forward, self._typed(points), components)
        ends, colouring = self.whitening.colour(white)
        return _checked(ends, log_dets + colouring)

    def turn_round(
        self, positions: HostArray, persistence: float
    ) -> tuple[HostArray, HostArray, HostFlow]:
        first, second, renewal = self._uniforms(len(positions))
        references, log_dets, kept = self._backward(positions, first)
        # A short step mostly keeps its component, as it would keep its mode in a solve.
        components = np.where(renewal > persistence, self.law.draw_components(second), kept)
        return references, log_dets, replace(self, components=components)

    def _backward(
        self, positions: HostArray, uniforms: HostArray
    ) -> tuple[HostArray, HostArray, Components]:
        white, whitening = self.whitening.whiten(self._typed(positions))
        references, log_dets, components = in_chunks(self.law.backward, white, uniforms)
        return *_checked(references, log_dets + whitening), components

    def _typed(self, points: HostArray) -> HostArray:
        return points.astype(self.whitening.mean.dtype)

    def _uniforms(self, count: int) -> HostArray:
        return 1 - np.random.default_rng(self.seed).random((3, count, self.law.num_blocks))


def _checked(ends: HostArray, log_dets: HostArray) -> tuple[HostArray, HostArray]:
    is_finite = np.isfinite(ends).all(axis=1) & np.isfinite(log_dets)
    return ends.astype(float), np.where(is_finite, log_dets, np.nan).astype(float)


@effort("highest")
def transport(
    model: Model,
    density: FlatDensity | None,
    placement: Placement,
    backward: Bool[Array, ""],
    points: Points,
) -> Any:
    flow = model.flow(density)
    return placement.map(lambda point: flow.transport(point, backward), points)
