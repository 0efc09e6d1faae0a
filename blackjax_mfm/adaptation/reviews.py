"""Between steps: fit the solver to the field, and stop training when it stops paying."""

from dataclasses import replace
from functools import partial

import numpy as np

from blackjax_mfm.adaptation import costs
from blackjax_mfm.adaptation.deepening import DEEP_UPDATES, can_deepen, with_deep_field
from blackjax_mfm.adaptation.flow_matching import new_trainer
from blackjax_mfm.adaptation.host_flow import HostFlow
from blackjax_mfm.adaptation.job import Job
from blackjax_mfm.adaptation.model import Model
from blackjax_mfm.adaptation.state import Phase, Warmup
from blackjax_mfm.base import Flag, Key, host_key, numpy_rng
from blackjax_mfm.diagnostics import effective_fraction, weight_spread

REVIEW_EVERY = 12  # steps
# Later reviews come a third of the time apart, since a network gains ever more slowly.
_REVIEWS = frozenset(REVIEW_EVERY * n for n in (0, 1, 2, 3, 4, 6, 8, 11, 15, 20, 26, 33))
_ENOUGH_ESS = 0.9
_UNTRAINED_SPREAD = 0.25  # about 80% acceptance: starting to train would cost more than it saves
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
_DEEPENED_SPREAD = 0.4  # a deep field seldom ends under this, and its solves are dearer
_WORTH_A_NETWORK = 8e6  # the density's cost in a draw: a default run then spends more than training
_FINAL_TRIPS = 512
_WORKING_SLACK = 3  # while the field still changes, its solves may be this much coarser


def has_new_field(run: Warmup) -> Flag:
    return Phase.TRAINING.is_current(run.state) and (run.training_steps == 1 or is_due(run))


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
    if run.state.model.is_deep:
        return Phase.TRAINING.is_current(run.state) & (
            run.state.trainer.num_updates >= DEEP_UPDATES
        )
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
    is_enough, is_stalled = ess > _ENOUGH_ESS, stalls >= len(_RATES) or state.model.is_deep
    if not run.training_steps:
        is_enough |= spread < _UNTRAINED_SPREAD or not _wants_network(run, job)
        is_stalled |= _affordable_updates(run, job) < _FEWEST_UPDATES
    if may_stop and job.num_steps is None:
        # Lower rates polish a network that has proved itself.
        state = state.at_rate(_RATES[min(stalls, len(_RATES) - 1)] if has_network else 1)
        is_poor = run.best_spread > _DEEPENED_SPREAD and not is_enough
        if is_stalled and is_poor and can_deepen(state.model):
            model = with_deep_field(host_key(run.key, 22), state.model, job.options.field_width)
            state = replace(state, model=model, trainer=new_trainer(model, job.options))
        elif is_stalled or is_enough:
            state = state.entering(Phase.FROZEN)
    return run._replace(state=state, stalls=stalls)


def _wants_network(run: Warmup, job: Job) -> bool:
    """If asked for, if the longest draw does not mix, or if solves would be quicker than the moves.

    Without scores as a control variate, a network learns too little of a thin shape.
    """
    if job.options.recipe.wants_network or not (run.state.portfolio and job.has_cheap_gradients):
        return job.options.recipe.wants_network
    evaluations = costs.draw_price(run.state, job)
    is_longest = evaluations >= costs.longest_draw(job)
    return is_longest or evaluations * costs.density_cost(job.density) > _WORTH_A_NETWORK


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
