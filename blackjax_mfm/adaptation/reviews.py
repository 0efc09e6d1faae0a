"""Between steps: fit the solver to the field, and stop training when it stops paying."""

from functools import partial

import numpy as np

from blackjax_mfm.adaptation import moves, shaping, training
from blackjax_mfm.adaptation.host_flow import HostFlow
from blackjax_mfm.adaptation.job import Job, rehearse
from blackjax_mfm.adaptation.model import Model
from blackjax_mfm.adaptation.state import Phase, Warmup
from blackjax_mfm.base import Flag, Key, host_key, numpy_rng
from blackjax_mfm.diagnostics import effective_fraction, weight_spread

REVIEW_EVERY = 16  # steps
_ENOUGH_ESS = 0.9
_UNTRAINED_SPREAD = 0.25  # about 80% acceptance: starting to train would cost more than it saves
_LIKELY_TO_TRAIN = 0.5  # flow acceptance before training
_REVIEW_DRAWS = 1024
_PAYING = 0.97  # a review must cut the spread of the log weights to this share of the best
_RATES = (1.0, 0.3, 0.1)  # by the number of reviews in all that did not pay
# A step costs more in more dimensions, and what it buys does not grow.
_MOST_STEPS, _HALVING_DIM = 800, 64
_FINAL_TRIPS = 512
_WORKING_SLACK = 3  # while the field still changes, its solves may be this much coarser


def is_likely_to_train(run: Warmup) -> Flag:
    return shaping.is_due(run.state) and run.state.info.flow_acceptance_rate < _LIKELY_TO_TRAIN


def rehearse_training(run: Warmup, job: Job) -> Warmup:
    rehearse(run.state, job, training.train, moves.move_by_flow)
    return run


def has_new_field(run: Warmup) -> Flag:
    has_begun = Phase.TRAINING.is_current(run.state) and run.training_steps == 1
    return shaping.is_due(run.state) or has_begun or is_due(run)


def fit_solver(run: Warmup, job: Job, is_final: bool = False) -> Warmup:
    if job.takes_shortcut(run.state.model) or job.options.solver is not None:
        return run
    count, slack = (_FINAL_TRIPS, 1) if is_final else (_FINAL_TRIPS // 2, _WORKING_SLACK)
    references, evaluate = (
        numpy_rng(run.key, 1).normal(size=(count, job.space.dim)),
        job.evaluator(),
    )
    flow = HostFlow.of(run.state.model, job).calibrated(
        lambda trial: trial.round_trip_error(trial.weigh(references, evaluate)), slack
    )
    return run.spending(evaluate.count, model=flow.model)


fit_final_solver = partial(fit_solver, is_final=True)


def with_skipped_solver(key: Key, flow: HostFlow) -> Model:
    """Needs no density: a fitted law is close to the target, so its draws can all count alike."""
    references = numpy_rng(key, 1).normal(size=(_FINAL_TRIPS, len(flow.model.whitening.mean)))

    def error(trial: HostFlow) -> float:
        draws = trial.weigh(references, lambda points: (np.zeros(len(points)),))
        return trial.round_trip_error(draws._replace(logdensities=draws.log_probs))

    return flow.calibrated(error).model


def is_due(run: Warmup) -> Flag:
    return Phase.TRAINING.is_current(run.state) and run.training_steps % REVIEW_EVERY == 0


def review(run: Warmup, job: Job, may_stop: bool = True) -> Warmup:
    state, evaluate = run.state, job.evaluator()
    # The same reference draws at every review, so that differences are not noise.
    references = numpy_rng(run.key, 2).normal(size=(_REVIEW_DRAWS, job.space.dim))
    flow = HostFlow.of(state.model, job).as_sampled(host_key(run.key, 6), job)
    log_weights = flow.weigh(references, evaluate).log_weights
    spread, ess = weight_spread(log_weights), effective_fraction(log_weights)
    stalls = run.stalls + (not spread < _PAYING * run.best_spread)
    if spread < run.best_spread:
        run = run._replace(best_model=state.model, best_spread=spread)
    is_spent = run.training_steps >= _MOST_STEPS / (1 + job.space.dim / _HALVING_DIM)
    is_enough = ess > _ENOUGH_ESS or (not run.training_steps and spread < _UNTRAINED_SPREAD)
    if may_stop and job.num_steps is None:
        stops = is_enough or is_spent or stalls >= len(_RATES)
        state = state.entering(Phase.FROZEN) if stops else state.at_rate(_RATES[stalls])
    return run._replace(state=state, stalls=stalls).spending(evaluate.count)
