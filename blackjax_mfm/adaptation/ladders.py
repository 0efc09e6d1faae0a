"""Where flow moves stall, temper between the fitted law and the target. It takes no solves."""

import itertools
from collections.abc import Callable, Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from blackjax.mcmc.mala import MALAState
from jaxtyping import Array, Bool, PRNGKeyArray

from blackjax_mfm.adaptation import costs, shaping
from blackjax_mfm.adaptation.job import Job, Turn
from blackjax_mfm.adaptation.model import Model
from blackjax_mfm.adaptation.moves import PLAIN_STEPS, flow_mixing, flow_moves, has_components
from blackjax_mfm.adaptation.state import Phase, State, Tuning, Warmup
from blackjax_mfm.base import Flag, HostArray, Key, Points, host_key, numpy_rng
from blackjax_mfm.fitting import with_even_wells
from blackjax_mfm.flows import (
    FixedSteps,
    Flow,
    Mixture,
    MixtureField,
    VariancePreserving,
    Whitening,
)
from blackjax_mfm.kernels import Ladder, Passage, walk
from blackjax_mfm.problem import Evaluator, FlatDensity, Space, counted, evaluate_batch, with_guards
from blackjax_mfm.runtime import Placement, Traced, effort

# Mixing is the share of a chain's memory that one move wipes out.
_STALLED = 0.2  # flow moves that mix more are not worth compiling another move for
_STALLED_MIXTURE = 0.02  # the local moves then jump too, which does as much as a short ladder
_SELF_SUFFICIENT = 0.5  # flow moves that mix this well need no help in the draws
_GOAL = 0.6  # for the slowest coordinate
_LEAST_MIXING = 0.01  # less is noise
_LOWEST_TEMPERATURES = 1.0, 0.5, 0.0  # at 1 the steps are plain redraws, each kept on its own
_BUDGET, _FINAL_BUDGET = 0.12 * costs.SECOND, 0.3 * costs.SECOND  # for one move
_FEWEST_RUNGS = 4  # these take no more evaluations than the local steps
_STEP_ACCEPTANCE, _PILOTS = 0.35, 4  # the pilots bisect the share of coordinates in a redraw
_MARGINAL_ROUNDS, _MIXTURE_ROUNDS = 2, 6  # refits after the first, the last on a ladder's draws
_PAD = 64  # components: small mixtures are padded to a power of two, and large to a multiple
_SCOUTING, _SCOUT_SCALES = 0.1, (6, 24)  # in white sds, which are one well's if the rest are lost
_SPREADING = 1.4  # growth of a coordinate's sd between refits, which shows a well newly found
_TAIL = 0.05  # clipped at each end, so that a few far chains do not decide the mixing
_WHOLE_STEP_ACCEPTANCE = 0.15  # from here on, independent flow draws beat shorter steps


def uses_ladder(state: State) -> Flag:
    return state.tuning.num_temperatures > 0


def ladder_flow(state: State) -> Flow:
    """What the run tempers against: its fitted law, or the Gaussians at the modes' peaks.

    The latter, given heavy tails, serve where outliers spoil any fit to the draws.
    """
    if not state.tuning.uses_modes:
        return fitted_flow(state.model, Phase(int(state.phase)))
    zeros, law = np.zeros(state.space.dim, state.space.dtype), state.modes.astype(float).main()
    return _flow_of(law.mixture().astype(zeros.dtype), Whitening(zeros, zeros))


def fitted_flow(model: Model, phase: Phase = Phase.FROZEN) -> Flow:
    """Until the flow is final, marginals are not trusted to have weighed their wells.

    Wells that can only flip together would stay wherever most chains began, since each one's weight
    counts against the flip: so they are weighed evenly. And among a hundred wells, tempering leaves
    some without a chain: so while shaping, a few very wide components scout for them.
    """
    law = model.fitted_mixture()
    if law.is_marginals and law.num_groups == 1:
        law = law if phase == Phase.FROZEN else with_even_wells(law)
        zeros = np.zeros((len(_SCOUT_SCALES), law.means.shape[1]))
        log_weights = zeros + np.log(_SCOUTING if phase == Phase.SHAPING else 1e-30)
        scouts = Mixture(log_weights, zeros, zeros + np.log(_SCOUT_SCALES)[:, None])
        law = jax.tree.map(lambda x, y: np.concatenate([x, y.astype(x.dtype)]), law, scouts)
    return _flow_of(law, model.whitening.pruned())


def _flow_of(law: Mixture, whitening: Whitening) -> Flow:
    if law.axes is not None:
        # Padding keeps compilations few.
        law = law.padded(min(1 << (law.size - 1).bit_length(), -(-law.size // _PAD) * _PAD))
    has_shape = law.axes is not None or law.is_marginals
    fields = (MixtureField(law, VariancePreserving()),) if has_shape else ()
    return Flow(Space.of(np.asarray(whitening.mean)), whitening, fields, FixedSteps())


def wants_ladder(state: State) -> Flag:
    """While the network trains, the buffer's draws are used many times, and need renewing less."""
    rests = Phase.TRAINING.is_current(state) & (state.num_steps % 2 == 1)
    return uses_ladder(state) & ~rests


def wants_flow_move(state: State) -> Flag:
    """While the network trains, a ladder makes its draws for less than two solves would."""
    return Phase.TEMPERING.is_past(state) & ~(Phase.TRAINING.is_current(state) & uses_ladder(state))


def move_by_ladder(state: State, turn: Turn) -> State:
    if isinstance(turn.runner, Traced):
        return state  # only a run from Python chooses a ladder, so a caller's loop has none
    evaluations = 2 * (int(state.tuning.num_temperatures) + 1) * np.size(state.chains.logdensity)
    return _moved(turn.key, state, turn.job)[0].reporting(evaluations)


def is_due(run: Warmup) -> Flag:
    """After a refit, but not the first, which no flow move has tried yet."""
    state = run.state
    is_refitted = state.buffer.num_pushes % shaping.ROUND == shaping.FIRST_REFIT
    return is_refitted and not (run.training_steps or Phase.TRAINING.is_past(state))


def _needs_ladder(state: State, job: Job) -> Flag:
    limit = _STALLED_MIXTURE if has_components(state, job) else _STALLED
    return uses_ladder(state) or flow_mixing(state) < limit


def has_shaped(run: Warmup) -> Flag:
    """A law that needs a ladder stays poor however often it is refitted, so training takes over."""
    state = run.state
    if not (Phase.SHAPING.is_current(state) and is_due(run) and uses_ladder(state)):
        return False
    # A mixture grows from refit to refit, whereas marginals start whole.
    rounds = _MARGINAL_ROUNDS if state.model.fitted_mixture().is_marginals else _MIXTURE_ROUNDS
    if state.buffer.num_pushes <= rounds * shaping.ROUND:
        return False
    size = np.size(state.chains.logdensity)
    draws = state.buffer.latest(size, shaping.ROUND + 1).positions
    return not (draws[-size:].std(axis=0) > _SPREADING * draws[:size].std(axis=0)).any()


def end_shaping(run: Warmup, job: Job) -> Warmup:
    return run._replace(state=run.state.entering(Phase.TRAINING))


def choose_if_stalled(run: Warmup, job: Job) -> Warmup:
    return choose(run, job) if _needs_ladder(run.state, job) else run


def choose(run: Warmup, job: Job, budget: float = _BUDGET, goal: float = _GOAL) -> Warmup:
    """Try ladders of equal cost, keep the one that mixes best, and shorten it if it can spare."""
    if not run.state.model.capacity or job.options.flow_kernel:
        return run
    state, trials = run.state, []
    keys = (host_key(run.key, 8, int(run.state.num_steps), i) for i in itertools.count())

    def tried(size: int, lowest: float, share: float) -> tuple[HostArray, float]:
        nonlocal state
        before = state.chains.position
        settings = {"num_temperatures": size, "lowest_temperature": lowest, "redraw_share": share}
        state, rate = _moved(next(keys), state.tuning_with(**settings), job)
        return mixing(before, state.chains.position).clip(_LEAST_MIXING, 1 - _LEAST_MIXING), rate

    def candidates() -> Iterator[tuple[HostArray, Tuning]]:
        nonlocal state
        has_modes = bool(state.modes.complete) and state.modes.size > 0
        for uses_modes in sorted({False, has_modes}, reverse=bool(state.tuning.uses_modes)):
            state = state.tuning_with(uses_modes=uses_modes)
            share = tuned_share(lambda size, share: tried(size, 1, share)[1], job.space.dim)
            size = costs.affordable_redraws(budget, ladder_flow(state), job.density) // 2
            for lowest in _LOWEST_TEMPERATURES:
                yield tried(max(size, _FEWEST_RUNGS), lowest, share)[0], state.tuning

    for trial in candidates():
        trials.append(trial)
        if trial[0].min() > _GOAL / 2:
            break
    # The mean time to forget, which the slowest coordinates rule.
    rates, best = min(trials, key=lambda trial: np.mean(1 / trial[0]))
    needed = np.ceil(best.num_temperatures * np.log1p(-goal) / np.log1p(-rates.min()))
    size = np.clip(needed, _FEWEST_RUNGS, best.num_temperatures) * (rates.max() > _LEAST_MIXING)
    return run._replace(state=replace(state, tuning=best).tuning_with(num_temperatures=size))


def choose_for_draws(run: Warmup, job: Job) -> Warmup:
    """With the final flow, which may have outgrown the ladder, or may never have got going."""
    state = run.state
    if not _needs_ladder(state, job):
        return run
    whole = state.tuning_with(flow_step_size=1)
    info = flow_moves(whole, Turn(host_key(run.key, 9), job, job.eager))[1]
    rate = float(info.acceptance_rate.mean())
    run = run._replace(state=whole if rate > _WHOLE_STEP_ACCEPTANCE else state)
    if rate > _SELF_SUFFICIENT:
        return run._replace(state=run.state.tuning_with(num_temperatures=0, uses_modes=False))
    # The ladder has to make up only what the flow moves leave.
    return choose(run, job, _FINAL_BUDGET, 1 - (1 - _GOAL) / (1 - rate))


def with_jumps_as_ladder(state: State, job: Job) -> State:
    """`mfm` has no steps among components, but whole redraws at temperature 1 are their jumps."""
    if uses_ladder(state) or not has_components(state, job):
        return state
    if not (jumps := (int(state.tuning.num_local_steps) - PLAIN_STEPS) // 2) > 0:
        return state
    return state.tuning_with(num_temperatures=jumps, lowest_temperature=1, redraw_share=1)


def tuned_share(acceptance: Callable[[int, float], float], dim: int) -> float:
    """`acceptance(rungs, share)` is that of plain redraws, on so short a ladder."""
    low, high = 1 / dim, 1.0
    for _ in range(_PILOTS):
        share = np.sqrt(low * high)
        is_easy = acceptance(_FEWEST_RUNGS // 2, share) > _STEP_ACCEPTANCE
        low, high = (share, high) if is_easy else (low, share)
    return float(np.sqrt(low * high))


def mixing(before: Points, after: Points) -> HostArray:
    """For each coordinate, one less the correlation across a move."""
    both = np.stack([before, after]).astype(float)
    both = both.clip(*np.quantile(both, [_TAIL, 1 - _TAIL], axis=(0, 1)))
    return np.square(both[1] - both[0]).mean(axis=0) / (2 * both.var(axis=(0, 1)) + 1e-300)


def _moved(key: Key, state: State, job: Job) -> tuple[State, float]:
    """Also gives the mean acceptance of the steps on the way."""
    run, before = job.eager.run, np.asarray(state.chains.position)
    arguments = job.density, job.placement, ladder_flow(state), state.tuning.ladder
    ends = run(_walks, key, *arguments, np.array([True, True]), before)
    # A NaN weight compares false, which is a rejection.
    accepted = np.log(1 - numpy_rng(key, 2).random(len(before))) <= ends.log_weight
    positions = np.where(accepted[:, None], ends.coordinates, before)
    evaluated = map(np.asarray, run(evaluate_batch, job.density, job.placement, positions))
    chains = MALAState(positions, *with_guards(*evaluated))
    return replace(state, chains=chains), float(ends.step_acceptance_rate.mean())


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
