"""Train: remember the chains' draws, and fit the network to them."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from blackjax.mcmc.mala import MALAState

from blackjax_mfm.adaptation.flow_matching import update
from blackjax_mfm.adaptation.job import Turn
from blackjax_mfm.adaptation.state import Buffer, Phase, State, Warmup
from blackjax_mfm.base import Flag, namespace
from blackjax_mfm.runtime import effort


def has_draws_to_learn_from(state: State) -> Flag:
    return (state.temperature == 1) & ~Phase.TRAINING.is_past(state)


def is_next(run: Warmup) -> Flag:
    return Phase.TRAINING.is_current(run.state) and not run.training_steps


def remember(state: State, turn: Turn) -> State:
    return replace(state, buffer=turn.runner.run(_push, state.buffer, state.chains))


def train(state: State, turn: Turn) -> State:
    key, job, runner = turn
    data = state.buffer.examples(job.ensemble_size), state.scales, job.field_context
    model, trainer, loss = update(key, state.model, state.trainer, *data, job.options, runner)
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
