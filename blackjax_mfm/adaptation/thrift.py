"""Spend less where evaluations are what a run costs: fewer steps, and then none with a gradient."""

from dataclasses import replace
from typing import Any

import numpy as np
from blackjax.mcmc.mala import MALAState

from blackjax_mfm.adaptation import costs
from blackjax_mfm.adaptation.job import Job, Turn
from blackjax_mfm.adaptation.moves import flow_moves_on_host
from blackjax_mfm.adaptation.shaping import draws_to_fit, with_mixture
from blackjax_mfm.adaptation.state import State, Warmup
from blackjax_mfm.base import HostArray, Key, numpy_rng
from blackjax_mfm.fitting import match_mixture
from blackjax_mfm.kernels import FlowInfo

_TARGET_ESS = 0.5  # a third of the temperatures of 0.9; reseeding and flow moves mend the weights
_GOOD_ACCEPTANCE = 0.35  # from here on, more flow moves buy more than local steps would
_RECENT = 3  # steps, over which that is taken
_WALK_EVERY = 8  # flow moves; a walk frees a chain from where the flow is too thin
# A long run on a flow that is not nearly exact is waiting for chains in tails that it lacks, as
# beside a bound. More of its proposals are then wide ones. Long is twice what 10,000 draws take.
_LONG_RUN, _WIDE_SHARE = 160, 0.2
_FINE_ACCEPTANCE = 0.92  # of a flow that is nearly exact, to which local steps add little
# Where light draws fail, a full one has this many local steps, and so many make an effective one.
_FULL_STEPS, _FULL_DRAWS = 8, 4


def with_lean_defaults(job: Job, given: dict[str, Any]) -> Job:
    """The least ensemble and fewer temperatures, unless the user has `given` their own."""
    options = job.options
    if not job.meter.is_thrifty or options.preset != "default":
        return job
    if given.get("target_ess") is None:
        options = replace(options, target_ess=_TARGET_ESS)
    if given.get("num_chains") is None and options.initial_positions is None:
        options = replace(options, num_chains=options.recipe.minimum_chains)
    size = max(options.num_chains, options.recipe.minimum_chains)
    return replace(job, options=options, ensemble_size=size)


def match_to_density(run: Warmup, job: Job) -> Warmup:
    """Once, after the last refit, which had few draws: the values at them are already paid for."""
    if not job.meter.is_thrifty:
        return run
    law = run.state.model.law()
    matched = match_mixture(law.mixture, law.white(draws_to_fit(run.state)))
    return run if matched is None else run._replace(state=with_mixture(run.state, matched, job))


def has_good_flow(run: Warmup, job: Job) -> bool:
    is_plain = run.state.tuning.flow_step_size == 1 and not run.state.tuning.num_temperatures
    enough = _FINE_ACCEPTANCE if _solves_outweigh_density(run.state, job) else _GOOD_ACCEPTANCE
    return bool(_may_go_light(job) and is_plain and recent_acceptance(run) > enough)


def recent_acceptance(run: Warmup) -> float:
    """A target that the first fit settles has had no flow move, but its weights tell as much."""
    rates = run.history.flow_acceptance_rate[-_RECENT:]
    return float(np.nanmean(rates) if np.isfinite(rates).any() else 1 - run.best_spread)


def is_light(state: State, job: Job) -> bool:
    """Of a frozen run: `freezing.settle` never leaves so few local steps."""
    return _may_go_light(job) and int(state.tuning.num_local_steps) == 1


def light_step(
    key: Key, index: int, run: Warmup, job: Job
) -> tuple[MALAState, FlowInfo, HostArray]:
    """A flow move, and now and then a random walk, whose acceptance is NaN if there was none."""
    is_slow = index > _LONG_RUN and recent_acceptance(run) < _FINE_ACCEPTANCE
    state = run.state.tuning_with(tail_weight=_WIDE_SHARE) if is_slow else run.state
    rates = np.full(np.shape(state.chains.logdensity), np.nan, job.space.dtype)
    if index % _WALK_EVERY == 0:
        chains, rates = _walk(numpy_rng(key, 21), state, job)
        state = replace(state, chains=chains)
    return *flow_moves_on_host(state, Turn(key, job, job.eager), with_gradients=False), rates


def full_draw_price(job: Job) -> int:
    """In evaluations, of an effective draw after `with_full_draws`."""
    gradient = job.space.dim + 1 if job.meter.counts_calls else job.meter.gradient_price
    return _FULL_DRAWS * (_FULL_STEPS + 1) * gradient


def with_full_draws(run: Warmup, job: Job) -> Warmup:
    """Back to steps with gradients, which free a chain from a tail that no flow move leaves."""
    chains = job.chains_at(run.state.chains.position)
    state = replace(run.state, chains=chains).tuning_with(num_local_steps=_FULL_STEPS)
    return run._replace(state=state)


def _may_go_light(job: Job) -> bool:
    options = job.options
    own = options.num_local_steps, options.local_kernel, options.flow_kernel
    is_default = all(value is None for value in own) and options.preset == "default"
    return bool(job.meter.is_thrifty) and is_default and options.divergence != "hutchinson"


def _solves_outweigh_density(state: State, job: Job) -> bool:
    """Then local steps add little to a draw's time, and spare many draws."""
    has_network = state.model.pruned().network is not None
    return has_network and costs.field_cost(state.model) > costs.density_cost(job.density)


def _walk(rng: np.random.Generator, state: State, job: Job) -> tuple[MALAState, HostArray]:
    (positions, values, scores), tuning = map(np.asarray, state.chains), state.tuning
    assert tuning.preconditioner is not None
    count, dim = positions.shape
    sizes = tuning.step_size * rng.choice(tuning.step_size_factors, (count, 1))
    # MALA's variance falls as the cube root of the dimension, and a walk's as the dimension.
    noise = np.sqrt(2 * sizes / dim ** (2 / 3)) * rng.normal(size=(count, dim))
    ends = (positions + noise @ np.asarray(tuning.preconditioner.factor).T).astype(positions.dtype)
    reached = job.evaluator().values(ends).astype(values.dtype)
    rates = np.exp(np.minimum(reached - values, 0))
    moved = rng.random(count) < rates
    kept = np.where(moved[:, None], ends, positions), np.where(moved, reached, values)
    return MALAState(*kept, scores), rates
