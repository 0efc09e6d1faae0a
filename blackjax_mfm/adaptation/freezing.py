"""Freeze: fix the flow, and let the chains settle under the final kernel."""

from dataclasses import replace

import numpy as np

from blackjax_mfm.adaptation import ladders, thrift
from blackjax_mfm.adaptation.algorithm import unrecorded_step
from blackjax_mfm.adaptation.job import Job
from blackjax_mfm.adaptation.moves import flow_mixing, has_components
from blackjax_mfm.adaptation.omissions import leaves_out_modes
from blackjax_mfm.adaptation.reviews import fit_solver, review
from blackjax_mfm.adaptation.state import Phase, Warmup
from blackjax_mfm.base import host_key

_UNSETTLED = 1e-4  # share of the chains that may stay where adaptation put them
_MOST_STEPS = 24
_MOST_RENEWED = 0.8  # by one step, however good it looks: the worst-placed chains move least
_RECENT = 4  # steps, over which the flow's acceptance is taken
# The better the flow mixes, the less the local steps have to do: this over its rate squared.
_LOCAL_WORK, _LOCAL_STEPS = 1.5, (2, 8)
# Steps among a mixture's components also cross between modes, so they are counted by what the
# slowest coordinate forgets in a draw. A poor fit gets more, for the few chains that it holds back.
_MOST_WITH_JUMPS, _ENOUGH_MIXING = 24, 0.4


def finish_tempering(run: Warmup, job: Job) -> Warmup:
    while Phase.TEMPERING.is_current(run.state):
        run = unrecorded_step(run, job)
    return run


def choose_flow(run: Warmup, job: Job) -> Warmup:
    if Phase.TRAINING.is_current(run.state) and run.training_steps:
        run = review(fit_solver(run, job), job, may_stop=False)
    model = run.best_model if np.isfinite(run.best_spread) else run.state.model
    return run._replace(state=replace(run.state, model=model).entering(Phase.FROZEN))


def settle(run: Warmup, job: Job) -> Warmup:
    # Light draws go only where the flow sends them.
    if thrift.has_good_flow(run, job) and not leaves_out_modes(run, job):
        # From here on the chains' gradients are stale, so only `light_step` may move them.
        rate = min(thrift.recent_acceptance(run), _MOST_RENEWED)
        run = run._replace(state=run.state.tuning_with(num_local_steps=1))
        for index in range(int(np.ceil(np.log(_UNSETTLED) / np.log1p(-rate)))):
            key = host_key(run.key, 20, index)
            run = run.with_state(chains=thrift.light_step(key, index, run, job)[0])
        return run
    left, rates, forgotten = 1.0, list[float](), []
    while left > _UNSETTLED and len(rates) < _MOST_STEPS:
        before, run = run.state.chains.position, unrecorded_step(run, job)
        forgotten.append(ladders.mixing(before, run.state.chains.position))
        rates.append(flow_mixing(run.state))
        if ladders.uses_ladder(run.state):
            rates[-1] = max(rates[-1], forgotten[-1].min())
        left *= 1 - min(rates[-1], _MOST_RENEWED)
    count = np.fmin(np.ceil(_LOCAL_WORK / np.mean(rates[-_RECENT:]) ** 2), _LOCAL_STEPS[1])
    if has_components(run.state, job):
        needed = run.state.tuning.num_local_steps * _ENOUGH_MIXING / np.mean(forgotten, 0).min()
        needed = needed + count if count == _LOCAL_STEPS[1] else np.fmin(needed, count)
        count = np.fmin(np.ceil(needed), _MOST_WITH_JUMPS)
    count = job.options.num_local_steps or max(count, _LOCAL_STEPS[0])
    return run.with_state(tuning=run.state.tuning._replace(num_local_steps=np.int32(count)))
