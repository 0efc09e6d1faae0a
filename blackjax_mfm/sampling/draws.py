"""Draw from the frozen kernel, one step of every chain at a time."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from blackjax_mfm.adaptation import Job, Turn, Warmup, frozen_step
from blackjax_mfm.base import HostArray, host_key, numpy_rng

# However little is asked for, the whole ensemble takes this many steps, for the checks.
SURVEY_STEPS = 50


class Step(NamedTuple):
    """One step of every chain; or, stacked, arrays shaped (chain, draw, ...)."""

    coordinates: HostArray
    logdensity: HostArray
    # Unknown for a user's own draws.
    acceptance_rate: Any = None
    is_accepted: Any = None
    local_acceptance_rate: Any = None
    failed_solves: Any = None


class Run(NamedTuple):
    """A call of `sample` in progress. Once `warmup` is done, only its chains move."""

    warmup: Warmup
    steps: tuple[Step, ...] = ()


def draw(run: Run, job: Job) -> Run:
    warmup, index = run.warmup, len(run.steps)
    state = warmup.state
    if index == 0:
        # Resampling leaves relatives side by side, and only the first chains may be kept.
        order = numpy_rng(warmup.key, 3).permutation(job.ensemble_size)
        state = replace(state, chains=jax.tree.map(lambda x: np.asarray(x)[order], state.chains))
    if index == SURVEY_STEPS:
        kept = slice(job.options.num_chains)
        state = replace(state, chains=jax.tree.map(lambda x: np.asarray(x)[kept], state.chains))
    turn = Turn(host_key(warmup.key, 4, index), job, job.eager)
    state, info, local_rates = frozen_step(state, turn)
    outcome = info.acceptance_rate, info.is_accepted, local_rates, info.failed_solves
    step = Step._make(map(np.asarray, (*state.chains[:2], *outcome)))
    return Run(warmup._replace(state=state), (*run.steps, step))


def stack(steps: tuple[Step, ...], num_chains: int | None = None) -> Step:
    fields = zip(*steps, strict=True)
    known = (field for field in fields if field[0] is not None)
    return Step(*(np.stack([x[:num_chains] for x in field], axis=1) for field in known))


def whole_ensemble_steps(steps: tuple[Step, ...]) -> int:
    """How many of the leading steps moved every chain of the ensemble."""
    return sum(len(step.logdensity) == len(steps[0].logdensity) for step in steps)
