"""Drive Algorithm 1: review the flow, stop when training stops paying, and freeze the kernel."""

from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from blackjax_mfm.adaptation import algorithm, refits
from blackjax_mfm.adaptation.model import Model
from blackjax_mfm.adaptation.probe import ROUND_TRIP_TOLERANCE, HostFlow
from blackjax_mfm.adaptation.problem import Problem
from blackjax_mfm.adaptation.start import blank_state, start
from blackjax_mfm.adaptation.state import AdaptationInfo, AdaptationState, Buffer, Phase
from blackjax_mfm.base import host_array, host_key, numpy_rng
from blackjax_mfm.diagnostics.importance import effective_fraction, weight_spread

MAX_STAGES = 600
_ENOUGH_ESS = 0.9
_UNTRAINED_SPREAD = 0.25  # about 80% acceptance: starting to train would cost more than it saves
_LIKELY_TO_TRAIN = 0.5  # flow acceptance before training
_REVIEW_EVERY = 16  # steps
_REVIEW_DRAWS = 1024
_FINAL_TRIPS = 512
_PAYING = 0.97  # a review must cut the spread of the log weights to this share of the best
_RATES = (1.0, 0.3, 0.1)  # by the number of reviews in all that did not pay


class Warmup(NamedTuple):
    """A run in progress. It is all arrays, and the next one follows from it alone."""

    state: AdaptationState
    key: PRNGKeyArray
    history: AdaptationInfo
    evaluations: Any
    best_model: Model
    best_spread: Any
    stalls: Any
    training_steps: Any
    reached_temperature: Any  # below 1 if tempering had to be cut short
    is_done: Any


def begin(key: PRNGKeyArray, problem: Problem) -> Warmup:
    algorithm.rehearse(blank_state(problem), problem, Phase.TEMPERING)
    state, evaluations = start(host_key(key, 0), problem)
    return wrap(host_key(key, 1), state, evaluations)


def wrap(key: PRNGKeyArray, state: AdaptationState, evaluations: int) -> Warmup:
    history = AdaptationInfo._make(np.zeros(0, np.result_type(value)) for value in state.info)
    scalars = map(np.array, (np.inf, 0, 0, 1.0, False))
    return Warmup(state, key, history, np.array(evaluations), state.model, *scalars)


def advance(run: Warmup, problem: Problem, num_steps: int | None) -> Warmup:
    """One step of Algorithm 1, or the freezing that ends the run."""
    num_steps = num_steps or problem.options.recipe.num_steps
    state, taken = run.state, int(run.state.num_steps)
    if taken == num_steps or state.phase == Phase.FROZEN:
        return freeze(run, problem)
    if num_steps is not None:
        rate = host_array(1 - taken / num_steps, problem.space.dtype)
        state = replace(state, trainer=state.trainer._replace(rate=rate))
    elif taken == MAX_STAGES and state.temperature < 1:
        run = _cut_tempering_short(run, problem)
        state = run.state

    trains = bool(state.phase == Phase.TRAINING)
    run = _step(run._replace(state=state), problem)
    history = AdaptationInfo._make(
        np.append(past, now).astype(past.dtype)
        for past, now in zip(run.history, run.state.info, strict=True)
    )
    run = run._replace(history=history, training_steps=run.training_steps + trains)
    if not problem.options.recipe.searches:
        return run
    if refits.is_due(run.state) and run.state.info.flow_acceptance_rate < _LIKELY_TO_TRAIN:
        algorithm.rehearse(run.state, problem, Phase.TRAINING)
    if run.state.phase == Phase.TRAINING and run.training_steps % _REVIEW_EVERY == 0:
        return _review(run, problem, may_stop=num_steps is None)
    if refits.is_due(run.state) or (trains and run.training_steps == 1):
        return _calibrated(run, problem, 256, 3 * ROUND_TRIP_TOLERANCE)
    return run


def freeze(run: Warmup, problem: Problem) -> Warmup:
    """Fix the flow and its solver, then let the chains settle under it."""
    if run.state.temperature < 1:
        run = _cut_tempering_short(run, problem)
    if not problem.options.recipe.searches:
        return with_final_solver(run, problem)._replace(is_done=np.array(True))
    while run.state.phase == Phase.TEMPERING:
        run = _step(run, problem)
    if run.state.phase == Phase.TRAINING and run.training_steps:
        run = _review(run, problem, may_stop=False)
    model = run.best_model if np.isfinite(run.best_spread) else run.state.model
    state = replace(run.state, model=model, phase=host_array(Phase.FROZEN, np.int32))
    run = with_final_solver(run._replace(state=state), problem)

    # Each flow move leaves a share of the chains where adaptation put them.
    left = 1.0
    rates: list[float] = []
    while left > 1e-4 and len(rates) < 24:
        run = _step(run, problem)
        jump = 1 - np.sqrt(1 - run.state.tuning.flow_step_size**2)
        rates.append(float(run.state.info.flow_acceptance_rate * jump))
        left *= 1 - min(rates[-1], 0.8)
    # The better the flow mixes, the less the local steps have to do.
    tuning = run.state.tuning
    if not problem.options.num_local_steps:
        count: Any = np.int32(np.clip(np.ceil(1.5 / np.fmax(np.mean(rates[-4:]), 0.1) ** 2), 2, 8))
        tuning = tuning._replace(num_local_steps=count)
    # What only further training would need is dropped.
    buffer = Buffer._make([*(np.asarray(x)[:0] for x in run.state.buffer[:3]), np.int32(0)])
    state = replace(run.state, tuning=tuning, buffer=buffer)
    return run._replace(state=state, is_done=np.array(True))


def with_final_solver(run: Warmup, problem: Problem) -> Warmup:
    return _calibrated(run, problem, _FINAL_TRIPS, ROUND_TRIP_TOLERANCE)


def with_skipped_solver(key: PRNGKeyArray, flow: HostFlow) -> Model:
    """A fitted law is close to the target, so its draws can all count alike."""
    references = numpy_rng(key, 1).normal(size=(_FINAL_TRIPS, len(flow.model.whitening.mean)))

    def error(trial: HostFlow) -> float:
        draws = trial.weigh(references, lambda points: (np.zeros(len(points)),))
        return trial.round_trip_error(draws._replace(logdensities=draws.log_probs))

    with np.errstate(all="ignore"):
        return flow.calibrated(error, ROUND_TRIP_TOLERANCE).model


def _step(run: Warmup, problem: Problem) -> Warmup:
    key = host_key(run.key, 0, int(run.state.num_steps))
    state = algorithm.step(key, run.state, problem, problem.eager)
    return run._replace(state=state, evaluations=run.evaluations + state.info.gradient_evaluations)


def _cut_tempering_short(run: Warmup, problem: Problem) -> Warmup:
    """Jump to the target, so that what follows at least has the right invariant law."""
    state, dtype, evaluate = run.state, problem.space.dtype, problem.evaluator()
    values, scores = (part.astype(dtype) for part in evaluate(np.asarray(state.chains.position)))
    chains = state.chains._replace(logdensity=values, logdensity_grad=scores)
    return run._replace(
        state=replace(state, chains=chains, temperature=host_array(1, dtype)),
        reached_temperature=np.array(float(state.temperature)),
        evaluations=run.evaluations + evaluate.count,
    )


def _calibrated(run: Warmup, problem: Problem, count: int, tolerance: float) -> Warmup:
    if problem.takes_shortcut(run.state.model):
        return run
    return _solver_fitted(run, problem, count, tolerance)


def _solver_fitted(run: Warmup, problem: Problem, count: int, tolerance: float) -> Warmup:
    if problem.options.solver is not None:
        return run
    references = numpy_rng(run.key, 1).normal(size=(count, problem.space.dim))
    evaluate = problem.evaluator()
    with np.errstate(all="ignore"):
        flow = HostFlow.of(run.state.model, problem).calibrated(
            lambda trial: trial.round_trip_error(trial.weigh(references, evaluate)), tolerance
        )
    state = replace(run.state, model=flow.model)
    return run._replace(state=state, evaluations=run.evaluations + evaluate.count)


def _review(run: Warmup, problem: Problem, may_stop: bool) -> Warmup:
    run = _calibrated(run, problem, 256, 3 * ROUND_TRIP_TOLERANCE)
    state, evaluate = run.state, problem.evaluator()
    # The same reference draws at every review, so that differences are not noise.
    references = numpy_rng(run.key, 2).normal(size=(_REVIEW_DRAWS, problem.space.dim))
    with np.errstate(all="ignore"):
        flow = HostFlow.of(state.model, problem).as_sampled(host_key(run.key, 6), problem)
        log_weights = flow.weigh(references, evaluate).log_weights
    spread, ess = weight_spread(log_weights), effective_fraction(log_weights)
    stalls = run.stalls + (not spread < _PAYING * run.best_spread)
    if spread < run.best_spread:
        run = run._replace(best_model=state.model, best_spread=np.array(spread))
    # A step costs more in more dimensions, and what it buys does not grow.
    budget = 800 / (1 + problem.space.dim / 64)
    is_enough = ess > _ENOUGH_ESS or (not run.training_steps and spread < _UNTRAINED_SPREAD)
    if may_stop and (is_enough or stalls >= len(_RATES) or run.training_steps >= budget):
        state = replace(state, phase=host_array(Phase.FROZEN, np.int32))
    elif may_stop:
        rate = host_array(_RATES[stalls], problem.space.dtype)
        state = replace(state, trainer=state.trainer._replace(rate=rate))
    return run._replace(state=state, stalls=stalls, evaluations=run.evaluations + evaluate.count)
