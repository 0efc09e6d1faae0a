"""The paper's Algorithm 1: open, repeat a step, and close. `presets` lists the stages of each."""

from dataclasses import replace
from functools import partial

import numpy as np

from blackjax_mfm.adaptation.job import Job, Turn
from blackjax_mfm.adaptation.options import Stage
from blackjax_mfm.adaptation.state import AdaptationInfo, Phase, State, Warmup
from blackjax_mfm.adaptation.tempering import cut_short
from blackjax_mfm.base import Key, host_key

_MAX_TEMPERATURES = 600  # a path that needs more has met a phase change, or an improper density


def begin(key: Key, job: Job) -> Warmup:
    return Warmup.of(host_key(key, 1), job.options.recipe.opening(host_key(key, 0), job))


def step(state: State, turn: Turn, stages: tuple[Stage, ...]) -> State:
    """Temper, move the chains and fit the flow. The next state carries the step's `info`."""
    nothing = state.temperature * np.nan
    info = AdaptationInfo(state.temperature, nothing, nothing, nothing, *[0 * state.num_steps] * 2)
    state = replace(state, num_steps=state.num_steps + 1, info=info)
    for stage in stages:
        state = turn.runner.when(stage.when(state), partial(stage.run, turn=turn), state)
    return state


def advance(run: Warmup, job: Job) -> Warmup:
    """One step and its reviews, or the closing that ends the run."""
    recipe, taken = job.options.recipe, int(run.state.num_steps)
    num_steps = job.num_steps or recipe.num_steps
    if run.state.temperature < 1 and taken == (num_steps or _MAX_TEMPERATURES):
        run = cut_short(run, job)
    if taken == num_steps or Phase.FROZEN.is_current(run.state):
        return _through(recipe.closing, run, job)._replace(is_done=True)
    if num_steps is not None:
        run = run._replace(state=run.state.at_rate(1 - taken / num_steps))

    training_steps = run.training_steps + int(Phase.TRAINING.is_current(run.state))
    run = unrecorded_step(run, job)
    pairs = zip(run.history, run.state.info, strict=True)
    history = AdaptationInfo._make(np.append(past, now).astype(past.dtype) for past, now in pairs)
    run = run._replace(history=history, training_steps=training_steps)
    return _through(recipe.reviews, run, job)


def unrecorded_step(run: Warmup, job: Job) -> Warmup:
    turn = Turn(host_key(run.key, 0, int(run.state.num_steps)), job, job.eager)
    before = job.meter.gradients
    state = step(run.state, turn, job.options.recipe.step)
    spent = np.int32(job.meter.gradients - before)
    return run._replace(state=replace(state, info=state.info._replace(gradient_evaluations=spent)))


def _through(stages: tuple[Stage, ...], run: Warmup, job: Job) -> Warmup:
    for stage in stages:
        run = stage.run(run, job) if stage.when(run) else run
    return run
