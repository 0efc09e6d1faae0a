"""`max_evaluations` and `max_seconds`: how they are shared out, and what a cut run hands back."""

from dataclasses import dataclass
from typing import Any

import jax
import numpy as np

from blackjax_mfm.adaptation import Job, Warmup
from blackjax_mfm.checks import check_count, check_positive
from blackjax_mfm.diagnostics import Measurements
from blackjax_mfm.exploration import Modes
from blackjax_mfm.problem import Meter, OutOfBudget
from blackjax_mfm.sampling.draws import Run, Step

# Evaluations: what the final checks take on a good flow, in a run that spends less. A larger
# budget keeps this share for them, since a larger run's checks are larger.
_CHECKS, _LEAST_CHECKS_SHARE = 4000, 0.02
OUT_OF_BUDGET = "The budget ran out"  # how its warning begins
_AMPLE = 10**6  # evaluations, in which most runs finish at their full size
_CHECKS_SHARE = 0.2  # of the time, and at most of the evaluations


@dataclass(frozen=True)
class Budget:
    max_evaluations: int | None
    max_seconds: float | None
    started: float

    def __post_init__(self) -> None:
        if self.max_evaluations is not None:
            check_count("max_evaluations", self.max_evaluations)
        if self.max_seconds is not None:
            check_positive("max_seconds", self.max_seconds)
            if jax.process_count() > 1:
                raise ValueError("max_seconds needs one process, since their clocks would differ")

    @property
    def is_given(self) -> bool:
        return self.max_evaluations is not None or self.max_seconds is not None

    @property
    def is_tight(self) -> bool:
        """Whether it caps the size of the search and the population, as a dear density does."""
        return self.max_evaluations is not None and self.max_evaluations < _AMPLE

    def impose(self, meter: Meter, spare_checks: bool = False) -> None:
        share = _CHECKS_SHARE * spare_checks
        if self.max_evaluations is not None:
            checks = max(_CHECKS, _LEAST_CHECKS_SHARE * self.max_evaluations)
            meter.limit = self.max_evaluations - min(share * self.max_evaluations, checks)
        if self.max_seconds is not None:
            meter.deadline = self.started + (1 - share) * self.max_seconds

    def check_can_be_kept(self, job: Job) -> None:
        has_own_kernel = job.options.local_kernel or job.options.flow_kernel
        if self.max_evaluations and has_own_kernel and not job.meter.counts_calls:
            raise ValueError(
                "max_evaluations cannot be kept with a local_kernel or flow_kernel, whose cost is "
                "not known before a step. Leave that out, or use max_seconds."
            )

    def too_small(self, cut: OutOfBudget, meter: Meter) -> ValueError:
        return ValueError(
            f"{self.named(cut)} is too small: it ran out after {meter.evaluations:,} evaluations, "
            "before the starting point was checked. Raise it; the search for modes alone takes "
            "some thousands."
        )

    def warning(self, cut: OutOfBudget, run: Run, is_drawn: bool, is_checked: bool) -> str:
        if is_drawn:
            stage = "during the final checks"
        elif run.steps:
            stage = f"after {len(run.steps):,} draws a chain"
        elif not run.warmup.state.num_steps:
            stage = "before any chain had moved, so the draws are not from the target"
        elif (temperature := float(run.warmup.state.temperature)) < 1:
            stage = f"at temperature {temperature:.3g}, so the draws are not from the target"
        else:
            stage = "during adaptation, so the draws are from chains that may not have settled"
        unchecked = "" if is_checked else " Nothing was checked, and log_evidence is NaN."
        return (
            f"{OUT_OF_BUDGET}: {self.named(cut)} stopped the run {stage}.{unchecked} "
            "Raise it; with checkpoint, the same call goes on from here."
        )

    def named(self, cut: Exception) -> str:
        name, *causes = cut.args
        return f"{name}={getattr(self, name):,}" + "".join(f" ({cause})" for cause in causes)


def draws_so_far(run: Run) -> tuple[Step, ...]:
    """Those of the frozen chains; or else the later half of adaptation's; or else the ensemble."""
    if run.steps:
        return run.steps
    state = run.warmup.state
    size, pushes = np.size(state.chains.logdensity), int(state.buffer.num_pushes)
    if state.temperature < 1 or pushes < 2:
        positions = np.asarray(state.chains.position)
        return (Step(positions, np.full(size, np.nan, positions.dtype)),)
    latest = state.buffer.latest(size, pushes // 2)
    positions, values = (np.asarray(x, state.space.dtype) for x in (latest[0], latest.logdensities))
    return tuple(map(Step, positions.reshape(-1, size, state.space.dim), values.reshape(-1, size)))


def no_checks(warmup: Warmup, job: Job) -> tuple[Measurements, Modes]:
    """Stands in for `audit` when there is nothing left to pay for it with."""
    blanks: dict[Any, Any] = {int: 0, bool: False, str: "none"}
    fields = Measurements.__annotations__.items()
    measurements = Measurements._make(blanks.get(kind, np.nan) for _, kind in fields)._replace(
        temperature=float(min(warmup.state.temperature, warmup.reached_temperature)),
        dtype=job.space.dtype.name,
        divergence=job.options.divergence,
    )
    return measurements, jax.device_get(warmup.state.modes)
