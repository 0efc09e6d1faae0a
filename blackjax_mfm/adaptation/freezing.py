"""Freeze: fix the flow, and let the chains settle under the final kernel."""

from dataclasses import replace

import jax
import numpy as np

from blackjax_mfm.adaptation import costs, ladders, moves
from blackjax_mfm.adaptation.algorithm import unrecorded_step
from blackjax_mfm.adaptation.job import Job, Turn
from blackjax_mfm.adaptation.portfolio import sweep
from blackjax_mfm.adaptation.reviews import fit_solver, review
from blackjax_mfm.adaptation.state import Move, Phase, State, Warmup
from blackjax_mfm.base import HostArray, host_key, numpy_rng
from blackjax_mfm.diagnostics import effective_draws, held_chains
from blackjax_mfm.kernels import FlowInfo

_PILOT_DRAWS, _MOST_PILOTS = 20, 3  # these also let the chains settle
_EFFECTIVE_SHARE = 0.12, 0.2  # of the draws: the least that will do, and the aim if it is less
_LEAST_GROWTH, _MOST_GROWTH = 1.3, 4  # from one pilot to the next
_LAST_RESORT = 3  # times the longest draw, to reach the least share: it spends this before it warns
_TUNING_STEPS = 12
_MOVES_BESIDE_A_NETWORK = 4  # in evaluations; they free a chain from a tail that it lacks


def finish_tempering(run: Warmup, job: Job) -> Warmup:
    while Phase.TEMPERING.is_current(run.state):
        run = unrecorded_step(run, job)
    return run


def choose_flow(run: Warmup, job: Job) -> Warmup:
    if Phase.TRAINING.is_current(run.state) and run.training_steps:
        run = review(fit_solver(run, job), job, may_stop=False)
    model = run.best_model if np.isfinite(run.best_spread) else run.state.model
    state = replace(run.state, model=model).entering(Phase.FROZEN)
    if state.portfolio and model.pruned().network and not job.options.recipe.ends_in_kernel:
        # The network takes over from the other moves, until a pilot shows that they are needed.
        # So they are cut no further than the pilots can undo.
        share = _MOVES_BESIDE_A_NETWORK / costs.draw_price(state, job)
        rates = state.portfolio.rates * np.clip(share, _MOST_GROWTH**-_MOST_PILOTS, 1)
        state = replace(state, portfolio=state.portfolio._replace(rates=rates))
    return run._replace(state=state)


def settle(run: Warmup, job: Job) -> Warmup:
    """Pilot draws, none of which is returned, lengthen a draw until the chains forget enough."""
    state = run.state
    if job.options.recipe.ends_in_kernel or state.portfolio is None:
        state = ladders.for_kernel(state, job)
        state = replace(state, chains=job.chains_at(state.chains.position))
        for index in range(_TUNING_STEPS):
            turn = Turn(host_key(run.key, 21, index), job, job.eager)
            state = moves.move_by_flow(moves.move_locally(state, turn), turn)
    for attempt in range(_MOST_PILOTS):
        draws = []
        for index in range(_PILOT_DRAWS // (1 + bool(job.meter.is_thrifty))):
            turn = Turn(host_key(run.key, 20, attempt, index), job, job.eager)
            draws.append((state := frozen_step(state, turn)[0]).chains.position)
        if state.portfolio is None or (growth := _growth(state, job, np.stack(draws, 1))) == 1:
            break
        # The flow move that ends a draw is one of its jumps.
        rates = growth * state.portfolio.rates + (growth - 1) * (np.arange(len(Move)) == Move.JUMP)
        state = replace(state, portfolio=state.portfolio._replace(rates=rates))
    return run._replace(state=_with_lone_chain_freed(state, np.stack(draws, 1)))


def _with_lone_chain_freed(state: State, pilot: HostArray) -> State:
    """One held chain starts again where another is: the mass there is too little to weigh.

    Several are evidence of a mode, and are left for the checks to report.
    """
    if (is_held := held_chains(pilot)).sum() != 1:
        return state
    rows = np.arange(len(pilot))
    rows[is_held] -= len(pilot) // 2  # its neighbours are its relatives
    return replace(state, chains=jax.tree.map(lambda x: np.asarray(x)[rows], state.chains))


def _growth(state: State, job: Job, draws: HostArray) -> float:
    """How much longer a draw must be. A tail, or a direction across the axes, may lag the rest."""
    count, length = draws.shape[:2]
    # Chains that never move still count as one draw each.
    share = max(effective_draws(draws) - count, 1) / (count * length)
    room = costs.longest_draw(job) / costs.draw_price(state, job)
    least, aim = _EFFECTIVE_SHARE
    towards_aim = min(aim / share, room)
    towards_least = min(least / share, _LAST_RESORT * room)
    growth = min(max(towards_aim, towards_least), _MOST_GROWTH)
    return growth if share < least and growth > _LEAST_GROWTH else 1


def frozen_step(state: State, turn: Turn) -> tuple[State, FlowInfo, HostArray]:
    """One draw: a sweep of the portfolio, or the other steps of `mfm`; and then a flow move.

    Also gives each chain's acceptance of local moves.
    """
    if state.portfolio is None:
        chains, (rates, _) = moves.local_moves(state, turn)
    else:
        chains, rates = sweep(numpy_rng(turn.key, 6), state, turn.job)
    state = replace(state, chains=chains)
    if ladders.uses_ladder(state):
        state = ladders.move_by_ladder(state, turn)
    chains, info = moves.flow_moves(state, turn)
    return replace(state, chains=chains), info, rates
