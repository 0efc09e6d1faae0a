"""This package, told the problem's bounds and angles but not its prior."""

import jax
import numpy as np

import blackjax_mfm as bm
from benchmarks.peers.task import EFFECTIVE_DRAWS, Outcome, Task
from blackjax_mfm.base import LogDensityFn


def run(task: Task) -> Outcome:
    outcome, task.evaluations = sample(task, task.problem.logdensity_fn)
    return outcome


def sample(task: Task, logdensity_fn: LogDensityFn) -> tuple[Outcome, int]:
    """Also gives the run's own count of its evaluations."""
    problem = task.problem
    result = bm.sample(
        jax.random.key(task.seed),
        logdensity_fn,
        problem.position,
        bounds=problem.bounds,
        periodic=problem.periodic if task.periodic_indices else None,
        min_ess=EFFECTIVE_DRAWS,
        progress=False,
    )
    # `diagnostics` would also compile each parameter's R-hat, which no peer is asked for.
    measured = result._measurements
    details = {
        "log_evidence_error": result.log_evidence_error,
        "warnings": result.warnings,
    }
    draws = np.asarray(result.samples).reshape(-1, task.dim)
    outcome = Outcome(draws, None, result.log_evidence, details)
    return outcome, measured.logdensity_evaluations
