"""The tempered move, between the fitted law and the target. It takes no solves."""

from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool, PRNGKeyArray

from blackjax_mfm.adaptation import costs
from blackjax_mfm.adaptation.job import Job, Turn
from blackjax_mfm.adaptation.model import Model
from blackjax_mfm.adaptation.state import Move, State
from blackjax_mfm.base import Flag, HostArray, Key, Points, numpy_rng
from blackjax_mfm.flows import (
    FixedSteps,
    Flow,
    Mixture,
    MixtureField,
    VariancePreserving,
    Whitening,
)
from blackjax_mfm.kernels import Ladder, Passage, walk
from blackjax_mfm.problem import Evaluator, FlatDensity, Space, counted
from blackjax_mfm.runtime import Placement, effort

_PAD = 64  # components: small mixtures are padded to a power of two, and large to a multiple
_LOCAL_STEPS = 2, 32
_STEPS_A_LEAP, _REDRAWN = 1.5, 1.5  # of MALA, which does less than HMC; and coordinates at a time


def uses_ladder(state: State) -> Flag:
    return state.tuning.num_temperatures > 0


def ladder_flow(state: State) -> Flow:
    """What the run tempers against: its fitted law, or the Gaussians at the modes' peaks.

    The latter, given heavy tails, serve where outliers spoil any fit to the draws.
    """
    if not state.tuning.uses_modes:
        return fitted_flow(state.model)
    zeros, law = np.zeros(state.space.dim, state.space.dtype), state.modes.astype(float).main()
    return _flow_of(law.mixture().astype(zeros.dtype), Whitening(zeros, zeros))


def fitted_flow(model: Model) -> Flow:
    return _flow_of(model.fitted_mixture(), model.whitening.pruned())


def _flow_of(law: Mixture, whitening: Whitening) -> Flow:
    if law.axes is not None:
        # Padding keeps compilations few.
        law = law.padded(min(1 << (law.size - 1).bit_length(), -(-law.size // _PAD) * _PAD))
    has_shape = law.axes is not None or law.is_marginals
    fields = (MixtureField(law, VariancePreserving()),) if has_shape else ()
    return Flow(Space.of(np.asarray(whitening.mean)), whitening, fields, FixedSteps())


def for_kernel(state: State, job: Job) -> State:
    """With the steps of `mfm` in place of any portfolio. Its gradients are left stale.

    A ladder that stays at temperature 1 makes jumps and redraws, and MALA does the rest.
    """
    if state.portfolio is None:
        return state
    rates, is_marginals = state.portfolio.rates, state.model.fitted_mixture().is_marginals
    leaps = sum(rates[move] * count for move, count in costs.LEAPS.items())
    steps = np.clip(_STEPS_A_LEAP * leaps + np.sqrt(rates[Move.DIFFERENCE]), *_LOCAL_STEPS)
    hops = rates[Move.JUMP] + is_marginals * (rates[Move.REDRAW] + rates[Move.DIFFERENCE])
    has_law = bool(state.model.capacity) and not state.model.pruned().is_deep
    return replace(state, portfolio=None).tuning_with(
        num_local_steps=job.options.num_local_steps or steps,
        num_temperatures=(hops - _LOCAL_STEPS[0]).clip(min=0) / 2 * has_law,
        lowest_temperature=1,
        redraw_share=min(_REDRAWN / job.space.dim, 1) if is_marginals else 1,
    )


def move_by_ladder(state: State, turn: Turn) -> State:
    key, job, runner = turn
    before = np.asarray(state.chains.position)
    arguments = job.density, job.placement, ladder_flow(state), state.tuning.ladder
    ends = runner.run(_walks, key, *arguments, np.array([True, True]), before)
    # A NaN weight compares false, which is a rejection.
    accepted = np.log(1 - numpy_rng(key, 2).random(len(before))) <= ends.log_weight
    positions = np.where(accepted[:, None], ends.coordinates, before)
    return replace(state, chains=job.chains_at(positions))


def one_way(
    key: Key, evaluate: Evaluator, flow: Flow, ladder: Ladder, starts: HostArray, is_up: bool
) -> Passage:
    """Half a move, by the moves' own program."""
    arguments = evaluate.density, evaluate.placement, flow, ladder, np.array([not is_up, is_up])
    return jax.device_get(evaluate.runner.run(_walks, key, *arguments, starts))


def _walk_price(*args: Any) -> int:
    *_, ladder, legs, positions = args
    return len(positions) * (int(ladder[0]) * int(legs.sum()) + 1)


@counted(_walk_price, with_gradients=False)
@effort("high", calls_density=True)
def _walks(
    key: PRNGKeyArray,
    density: FlatDensity,
    placement: Placement,
    flow: Flow,
    ladder: Ladder,
    legs: Bool[Array, " 2"],
    positions: Points,
) -> Passage:
    # The other moves of a step hash the numbers from 0 up.
    keys = jax.random.split(jax.random.fold_in(key, 2**31 - 1), len(positions))
    return placement.map(lambda k, x: walk(k, x, density, flow, ladder, legs), keys, positions)
