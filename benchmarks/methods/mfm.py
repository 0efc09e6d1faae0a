"""This package with its defaults, from a start at zero and with no hint."""

import time
from typing import Any
from unittest import mock

import jax
import numpy as np

import blackjax_mfm as bm
from benchmarks.compilation import compilation_seconds
from benchmarks.methods import Run
from benchmarks.problems import Problem
from benchmarks.process import seconds_since_start
from blackjax_mfm.sampling import draws


def run(problem: Problem, seed: int) -> Run:
    target, drawing = problem.target, np.zeros(2)

    def timed_draw(before: Any, job: Any) -> Any:
        started, spent = time.perf_counter(), job.meter.evaluations
        after = draws.draw(before, job)
        drawing[:] += time.perf_counter() - started, job.meter.evaluations - spent
        return after

    with mock.patch("blackjax_mfm.sampling.api.draw", timed_draw), compilation_seconds() as jit:
        start = np.zeros(target.dim)
        result = bm.sample(jax.random.key(seed), target.logdensity_fn, start)
    # The evidence and the checks count as setup, though no peer is asked for them.
    seconds, measured = seconds_since_start(), result._measurements._asdict()
    return Run(
        draws=np.asarray(result.samples),
        setup_seconds=seconds - drawing[0],
        production_seconds=drawing[0],
        setup_evaluations=measured["logdensity_evaluations"] - int(drawing[1]),
        production_evaluations=int(drawing[1]),
        log_evidence=result.log_evidence,
        diagnostics=measured | jit | {"warnings": result.warnings},
    )
