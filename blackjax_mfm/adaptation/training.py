"""Train: remember the chains' draws, and fit the network to them."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from blackjax.mcmc.mala import MALAState

from blackjax_mfm.adaptation import moves
from blackjax_mfm.adaptation.deepening import on_schedule
from blackjax_mfm.adaptation.flow_matching import update
from blackjax_mfm.adaptation.job import Turn
from blackjax_mfm.adaptation.portfolio import sweep
from blackjax_mfm.adaptation.state import Buffer, Phase, State, Warmup
from blackjax_mfm.base import Flag, namespace, numpy_rng
from blackjax_mfm.runtime import effort

_RENEWING_MOVES = 24  # at most
_STEPS_A_FLOW_MOVE = 4  # its two solves cost more than a step's updates


def has_draws_to_learn_from(state: State) -> Flag:
    return (state.temperature == 1) & ~Phase.TRAINING.is_past(state)


def is_next(run: Warmup) -> Flag:
    return Phase.TRAINING.is_current(run.state) and not run.training_steps


def renew(state: State, turn: Turn) -> State:
    """Move the chains between updates. A part of a draw will do, since the buffer holds many."""
    job = turn.job
    if state.portfolio is None:
        return moves.move_by_flow(moves.move_locally(state, turn), turn)
    length = min(_RENEWING_MOVES / state.portfolio.rates.sum(), 1)
    chains, rates = sweep(numpy_rng(turn.key, 6), state, job, length)
    state = replace(state, chains=chains).reporting(0, local_acceptance_rate=rates.mean())
    # With no mixture to jump by, only the network carries chains between modes.
    is_turn = state.num_steps % _STEPS_A_FLOW_MOVE == 0 and not state.model.is_deep
    if is_turn or not state.model.capacity:
        state = moves.move_by_flow(state, turn)
    if job.has_cheap_gradients:
        state = replace(state, chains=job.chains_at(state.chains.position))
    return state


def remember(state: State, turn: Turn) -> State:
    return replace(state, buffer=turn.runner.run(_push, state.buffer, state.chains))


def train(state: State, turn: Turn) -> State:
    key, job, runner = turn
    data = state.buffer.examples(job.ensemble_size), state.scales, job.field_context
    trainer = on_schedule(state.trainer) if state.model.is_deep else state.trainer
    model, trainer, loss = update(key, state.model, trainer, *data, job.options, runner)
    return replace(state, model=model, trainer=trainer).reporting(0, loss=loss)


@effort("numpy")
def _push(buffer: Buffer, chains: MALAState) -> Buffer:
    size = len(chains.position)  # type: ignore[arg-type]
    row = buffer.num_pushes % (len(buffer.positions) // size) * size
    new = (chains.position, chains.logdensity_grad, chains.logdensity)

    def written(old: Any, rows: Any) -> Any:
        if namespace(old) is np:
            return np.concatenate([old[:row], rows, old[row + size :]], dtype=old.dtype)
        return jax.lax.dynamic_update_slice_in_dim(old, rows, row, axis=0)

    return Buffer._make([*map(written, buffer, new), buffer.num_pushes + 1])
