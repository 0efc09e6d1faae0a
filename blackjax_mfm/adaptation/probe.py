"""Measure a flow against the target, from the host."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from blackjax_mfm.adaptation.density import FlatDensity
from blackjax_mfm.adaptation.execution import Eager, Placement
from blackjax_mfm.adaptation.model import Model
from blackjax_mfm.adaptation.moves import transport
from blackjax_mfm.adaptation.problem import Problem
from blackjax_mfm.adaptation.shortcut import draw_choices, jump
from blackjax_mfm.base import HostArray, host_array, host_key

ROUND_TRIP_TOLERANCE = 0.01
SOLVER_STEPS = (2, 3, 4, 5, 6, 8, 10, 12, 16, 20, 24, 32, 48, 64, 96)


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
    runner: Eager
    context: tuple[FlatDensity | None, Placement]
    batch: int

    @classmethod
    def of(cls, model: Model, problem: Problem) -> "HostFlow":
        return cls(model, problem.eager, problem.field_context, problem.ensemble_size)

    @staticmethod
    def as_sampled(key: PRNGKeyArray, model: Model, problem: Problem) -> "HostFlow":
        """The flow as the run's own moves use it."""
        if not problem.takes_shortcut(model):
            return HostFlow.of(model, problem)
        return HostShortcut(model, problem.eager, problem.field_context, problem.ensemble_size, key)

    def with_steps(self, num_steps: int) -> "HostFlow":
        return replace(
            self, model=replace(self.model, solver_steps=host_array(num_steps, np.int32))
        )

    def finer(self) -> "HostFlow":
        return self.with_steps(2 * int(self.model.solver_steps))

    def afresh(self, rng: np.random.Generator) -> "HostFlow":
        """This flow, for draws independent of earlier ones. A solve has nothing random in it."""
        return self

    def weigh(self, references: HostArray, evaluate: Callable[..., tuple]) -> Weighed:
        positions, log_dets = self._transport(references, backward=False)
        log_probs = _normal_log_probs(references) - log_dets
        return Weighed(references, positions, log_probs, evaluate(positions)[0])

    def log_probs(self, positions: HostArray) -> HostArray:
        references, log_dets = self._transport(positions, backward=True)
        return _normal_log_probs(references) + log_dets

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

    def calibrated(self, error_of: Callable[["HostFlow"], float], tolerance: float) -> "HostFlow":
        """This flow with the fewest solver steps whose error is within `tolerance`."""
        if not (self.model.is_trained or self.model.num_components):
            return self

        def error_at(rung: int) -> float:
            return error_of(self.with_steps(SOLVER_STEPS[rung]))

        rung = int(np.searchsorted(SOLVER_STEPS[:-1], self.model.solver_steps))
        error = error_at(rung)
        if error <= tolerance:
            # The error falls faster than the square of the steps: skip hopeless tries.
            while rung and error * (SOLVER_STEPS[rung] / SOLVER_STEPS[rung - 1]) ** 2 < tolerance:
                if not (error := error_at(rung - 1)) <= tolerance:
                    break
                rung -= 1
        else:
            while rung + 1 < len(SOLVER_STEPS) and error > tolerance:
                rung, coarser = rung + 1, error
                error = error_at(rung)
                # What more steps cannot cure is rounding.
                if SOLVER_STEPS[rung] >= 32 and error > 0.9 * coarser:
                    break
        return self.with_steps(SOLVER_STEPS[rung])

    def _transport(self, points: HostArray, backward: bool) -> tuple[HostArray, HostArray]:
        shape = (-(-len(points) // self.batch), self.batch, points.shape[1])
        batches = np.resize(points.astype(self.model.whitening.mean.dtype), shape)
        results = self._run_batches(np.bool_(backward), batches)
        ends, log_dets = (
            np.concatenate(part)[: len(points)].astype(float) for part in zip(*results, strict=True)
        )
        return ends, log_dets

    def _run_batches(self, backward: np.bool_, batches: HostArray) -> list[Any]:
        model = self.model.pruned()
        return [self.runner.run(transport, model, *self.context, backward, x) for x in batches]


@dataclass(frozen=True)
class HostShortcut(HostFlow):
    """The same law without solves. A row keeps its component from call to call."""

    key: PRNGKeyArray

    def afresh(self, rng: np.random.Generator) -> HostFlow:
        return replace(self, key=host_key(rng.integers(2**32, size=2)))

    def _run_batches(self, backward: np.bool_, batches: HostArray) -> list[Any]:
        no_tail = np.zeros((), batches.dtype)
        parts = (self.model.whitening, self.model.mixture, self.context[1], no_tail, backward)
        rows = zip(batches, draw_choices(self.key, self.model, batches.shape[:2]), strict=True)
        return [self.runner.run(jump, *parts, *row)[:2] for row in rows]


def _normal_log_probs(references: HostArray) -> HostArray:
    return -(np.square(references).sum(axis=1) + references.shape[1] * np.log(2 * np.pi)) / 2
