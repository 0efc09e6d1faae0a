"""Between steps: fit the solver to the field, and stop training when it stops paying."""

from dataclasses import replace
from functools import partial

import numpy as np

from blackjax_mfm.adaptation import costs, moves, shaping, training
from blackjax_mfm.adaptation.host_flow import HostFlow
from blackjax_mfm.adaptation.job import Job, rehearse
from blackjax_mfm.adaptation.model import Model
from blackjax_mfm.adaptation.state import Phase, Warmup
from blackjax_mfm.base import Flag, Key, host_key, numpy_rng
from blackjax_mfm.diagnostics import effective_fraction, weight_spread

REVIEW_EVERY = 12  # steps
# Later reviews come a third of the time apart, since a network gains ever more slowly.
_REVIEWS = frozenset(REVIEW_EVERY * n for n in (0, 1, 2, 3, 4, 6, 8, 11, 15, 20, 26, 33))
_ENOUGH_ESS = 0.9
_UNTRAINED_SPREAD = 0.25  # about 80% acceptance: starting to train would cost more than it saves
_LIKELY_TO_TRAIN = 0.5  # flow acceptance before training
_REVIEW_DRAWS = 1024
_PAYING = 0.97  # a review must cut the spread of the log weights to this share of the best
_PAYING_AT_FIRST = 0.85  # a network brings solves into every move, so it must clearly beat none
_RATES = (1.0, 0.3, 0.1)  # by the number of reviews in all that did not pay
_MOST_STEPS = 33 * REVIEW_EVERY
_BUDGET = 40 * costs.SECOND  # for the updates of a poor flow
_BUDGET_EVALUATIONS = 2000  # or as much as these for each chain, where the density is dearer
# The better the flow, the less there is to gain: below this spread its budget falls as the cube.
_POOR_SPREAD, _LEAST_BUDGET = 0.75, 0.08
_FEWEST_UPDATES = 2000  # a network that cannot have these learns too little to pay for its solves
_FINAL_TRIPS = 512
_WORKING_SLACK = 3  # while the field still changes, its solves may be this much coarser


def is_likely_to_train(run: Warmup) -> Flag:
    return shaping.is_due(run.state) and run.state.info.flow_acceptance_rate < _LIKELY_TO_TRAIN


def rehearse_training(run: Warmup, job: Job) -> Warmup:
    if _affordable_updates(run, job) >= _FEWEST_UPDATES:
        rehearse(run.state, job, training.train, moves.move_by_flow)
    return run


def has_new_field(run: Warmup) -> Flag:
    has_begun = Phase.TRAINING.is_current(run.state) and run.training_steps == 1
    return shaping.is_due(run.state) or has_begun or is_due(run)


def fit_solver(run: Warmup, job: Job, is_final: bool = False) -> Warmup:
    if job.takes_shortcut(run.state.model) or job.options.solver is not None:
        return run
    count, slack = (_FINAL_TRIPS, 1) if is_final else (_FINAL_TRIPS // 2, _WORKING_SLACK)
    references = numpy_rng(run.key, 1).normal(size=(count, job.space.dim))
    flow = HostFlow.of(run.state.model, job).calibrated(
        lambda trial: trial.round_trip_error(trial.weigh(references, job.evaluator())), slack
    )
    return run.with_state(model=flow.model)


fit_final_solver = partial(fit_solver, is_final=True)


def with_skipped_solver(key: Key, flow: HostFlow) -> Model:
    """Needs no density: a fitted law is close to the target, so its draws can all count alike."""
    references = numpy_rng(key, 1).normal(size=(_FINAL_TRIPS, len(flow.model.whitening.mean)))
    return flow.calibrated(lambda trial: trial.round_trip_error(trial.weigh(references))).model


def is_due(run: Warmup) -> Flag:
    steps = int(run.training_steps)
    is_late = steps > _MOST_STEPS and steps % (4 * REVIEW_EVERY) == 0
    return Phase.TRAINING.is_current(run.state) and (steps in _REVIEWS or is_late)


def review(run: Warmup, job: Job, may_stop: bool = True) -> Warmup:
    state = replace(run.state, model=run.state.model.unpadded())
    # The same reference draws at every review, so that differences are not noise.
    count = (evaluate := job.evaluator()).sparing(_REVIEW_DRAWS)
    references = numpy_rng(run.key, 2).normal(size=(count, job.space.dim))
    flow = HostFlow.of(state.model, job).as_sampled(host_key(run.key, 6), job)
    log_weights = flow.weigh(references, evaluate).log_weights
    spread, ess = weight_spread(log_weights), effective_fraction(log_weights)
    has_network = run.best_model.pruned().network is not None
    has_paid = spread < (_PAYING if has_network else _PAYING_AT_FIRST) * run.best_spread
    if has_paid or (spread < run.best_spread and has_network):
        run = run._replace(best_model=state.model, best_spread=spread)
    stalls = _stalls(run, job, has_paid, has_network)
    is_enough = ess > _ENOUGH_ESS
    if not run.training_steps:
        is_too_dear = _affordable_updates(run, job) < _FEWEST_UPDATES
        # Where the modes' own Gaussians mix better, the fitted field is not worth steering.
        is_enough |= spread < _UNTRAINED_SPREAD or is_too_dear or bool(state.tuning.uses_modes)
    if may_stop and job.num_steps is None:
        stops = is_enough or stalls >= len(_RATES)
        # Lower rates polish a network that has proved itself.
        rate = _RATES[min(stalls, len(_RATES) - 1)] if has_network else 1
        state = state.entering(Phase.FROZEN) if stops else state.at_rate(rate)
    return run._replace(state=state, stalls=stalls)


def _stalls(run: Warmup, job: Job, has_paid: bool, has_network: bool) -> int:
    """Reviews that did not pay. Once the budget is spent none does, and the rate winds down."""
    updates = run.training_steps * job.options.recipe.training.updates_per_step
    is_spent = run.training_steps >= _MOST_STEPS or updates > _affordable_updates(run, job)
    before = 0 if has_paid and not has_network else int(run.stalls)
    return before + int(is_spent or not has_paid)


def _affordable_updates(run: Warmup, job: Job) -> float:
    budget = max(_BUDGET, _BUDGET_EVALUATIONS * costs.density_cost(job.density))
    budget *= costs.allowance(run.state.model.fitted_mixture())
    share = np.clip((run.best_spread / _POOR_SPREAD) ** 3, _LEAST_BUDGET, 1)
    return float(budget * share / max(costs.update_cost(run.state.model), 1))
