"""Move: the two halves of `mfm` over a flat ensemble, compiled once for every phase of a run."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc.mala import MALAState
from jaxtyping import PRNGKeyArray

from blackjax_mfm.adaptation.host_flow import HostFlow
from blackjax_mfm.adaptation.job import Job, Turn
from blackjax_mfm.adaptation.model import Model
from blackjax_mfm.adaptation.state import Phase, State, Tuning
from blackjax_mfm.adaptation.tempering import Tempered, tempered
from blackjax_mfm.base import Count, Flag, HostArray, Scalar, numpy_rng
from blackjax_mfm.kernels import (
    FlowInfo,
    FlowKernel,
    FlowState,
    LocalInfo,
    LocalKernel,
    Preimage,
    crank_nicolson,
    flow_move,
    flow_outcome,
    reference_move,
    run_local_steps,
)
from blackjax_mfm.problem import Differentiable, counted, evaluate_batch, with_guards
from blackjax_mfm.runtime import Placement, Traced, effort

_STAGE_STEPS = 12  # local ones, at each temperature
_MALA_ACCEPTANCE = 0.6  # its optimum is 0.574
_FLOW_ACCEPTANCE = 0.25  # below this, the flow move shortens its step
_FLOW_STEP_SIZES = 0.01, 1
_NEIGHBOURS = 4096  # enough to show a cut in the density that takes a thousandth of the mass
_GAIN = 4  # a step size changes by this to the power of the surplus in acceptance


def is_flow_turn(state: State) -> Flag:
    return state.num_steps % (state.tuning.num_local_steps + 1) == 0


def is_local_turn(state: State) -> Flag:
    return ~is_flow_turn(state)


def move_locally(
    state: State, turn: Turn, *, acceptance: float = _MALA_ACCEPTANCE, count: int = 0
) -> State:
    """Take `count` steps, or else the tuned number, and steer their size towards `acceptance`."""
    steps = state.tuning.num_local_steps
    # While tempering there are no flow moves, so local steps do all the mixing.
    steps = steps + (_STAGE_STEPS - steps).clip(min=0) * Phase.TEMPERING.is_current(state)
    tuning = state.tuning._replace(num_local_steps=steps.clip(max=count) if count else steps)
    chains, info = local_moves(replace(state, tuning=tuning), turn)
    rate = info.acceptance_rate.mean()
    state = with_step_size_steered(replace(state, chains=chains), turn.job, rate - acceptance)
    return state.reporting(info.gradient_evaluations.sum(), local_acceptance_rate=rate)


def with_step_size_steered(state: State, job: Job, surplus: Scalar) -> State:
    """By a `surplus` of acceptance, unless the user has set it."""
    if job.options.step_size is not None:
        return state
    step_size = (state.tuning.step_size * _GAIN**surplus).clip(1e-30, 1e30)
    step_size = step_size.astype(state.space.dtype)
    return replace(state, tuning=state.tuning._replace(step_size=step_size))


def move_by_flow(state: State, turn: Turn) -> State:
    chains, (rates, _, failures) = flow_moves(state, turn)
    step_size = state.tuning.flow_step_size * _GAIN ** (rates.mean() - _FLOW_ACCEPTANCE)
    tuning = state.tuning._replace(flow_step_size=step_size.clip(*_FLOW_STEP_SIZES))
    outcome = {"flow_acceptance_rate": rates.mean(), "failed_solves": failures.sum()}
    return replace(state, chains=chains, tuning=tuning).reporting(len(rates), **outcome)


def local_moves(state: State, turn: Turn) -> tuple[MALAState, LocalInfo]:
    return _run(_local_moves, state, turn, turn.job.options.local_kernel, None)


def hamiltonian_moves(state: State, turn: Turn, leaps: int) -> tuple[MALAState, LocalInfo]:
    """One path of BlackJAX's HMC. With one leap it would be a step of MALA."""
    return _run(_local_moves, state.tuning_with(num_local_steps=1), turn, None, np.int32(leaps))


def neighbours(rng: np.random.Generator, tuning: Tuning, draws: HostArray) -> HostArray:
    """Points a local step away from some of `draws`."""
    points = rng.choice(draws.reshape(-1, draws.shape[-1]), _NEIGHBOURS)
    steps = np.sqrt(2 * tuning.step_size) * rng.normal(size=points.shape)
    if tuning.preconditioner is not None:
        steps = steps @ np.asarray(tuning.preconditioner[0]).T
    return points + steps


def flow_moves(state: State, turn: Turn) -> tuple[MALAState, FlowInfo]:
    options = turn.job.options
    if options.flow_kernel or options.divergence == "hutchinson" or isinstance(turn.runner, Traced):
        return _run(_flow_moves, state, turn, options.flow_kernel, state.model.pruned())
    return flow_moves_on_host(state, turn)


def flow_moves_on_host(state: State, turn: Turn) -> tuple[MALAState, FlowInfo]:
    """`flow_pcn` at temperature 1, from Python, so that it compiles nothing of its own."""
    (key, job, runner), rng, tuning = turn, numpy_rng(turn.key, 1), state.tuning
    positions, values, scores = map(np.asarray, state.chains)
    (count, dim), tail_weight = positions.shape, float(tuning.tail_weight)
    proposal = crank_nicolson(float(tuning.flow_step_size), tail_weight)
    flow = HostFlow(state.model, runner, job.field_context, count).as_sampled(key, job, tail_weight)
    starts, back, flow = flow.turn_round(positions, float(proposal.persistence))

    def push(references: HostArray) -> FlowState:
        ends, log_dets = flow.transport(references, backward=False)
        ends = ends.astype(positions.dtype)
        if state.portfolio is None:  # whose moves keep no gradients
            evaluated = runner.run(evaluate_batch, job.density, job.placement, ends)
        else:
            evaluated = job.evaluator().values(ends), scores
        preimage = Preimage(ends, references, log_dets)
        return FlowState(ends, *with_guards(*map(np.asarray, evaluated)), preimage)

    current = FlowState(positions, values, scores, Preimage(positions, starts, -back))
    noise = rng.normal(size=(count, dim + 2)), rng.random(count)
    chosen, (rates, accepted, failures) = reference_move(current, push, proposal, *noise)
    info = FlowInfo(rates.astype(values.dtype), accepted, np.int32(failures))
    return MALAState(*chosen[:3]), info


def _run(program: Callable[..., Any], state: State, turn: Turn, kernel: Any, *rest: Any) -> Any:
    # BlackJAX's top-level objects cannot be hashed, and so cannot be static arguments.
    kernel, (key, job, runner) = getattr(kernel, "differentiable", kernel), turn
    arguments = key, state.chains, tempered(state, job), state.tuning, job.placement
    return runner.run(program, *arguments, kernel, *rest)


def _local_price(key: Any, chains: MALAState, density: Any, tuning: Tuning, *rest: Any) -> int:
    return np.size(chains.logdensity) * tuning.num_local_steps * (rest[-1] or 1)


@counted(_local_price, actual=lambda result: result[1].gradient_evaluations.sum())
@effort("medium", calls_density=True)
def _local_moves(
    key: PRNGKeyArray,
    chains: MALAState,
    density: Tempered,
    tuning: Tuning,
    placement: Placement,
    local_kernel: LocalKernel | None,
    leaps: Count | None,
) -> tuple[MALAState, LocalInfo]:
    step_sizes = tuning.step_size * tuning.step_size_factors
    if leaps is not None:
        local_kernel = partial(blackjax.hmc, num_integration_steps=leaps)
        step_sizes = jnp.sqrt(2 * step_sizes)
    circles = density.target.space.periodic_bounds
    settings = (step_sizes, tuning.num_local_steps, tuning.preconditioner, local_kernel)
    return placement.map(
        lambda key, chain: run_local_steps(key, chain, density, *settings, circles),
        _chain_keys(key, 0, chains.logdensity),
        chains,
    )


@counted(lambda key, chains, *_: len(chains.position))
@effort("high", calls_density=True)
def _flow_moves(
    key: PRNGKeyArray,
    chains: MALAState,
    density: Tempered,
    tuning: Tuning,
    placement: Placement,
    flow_kernel: FlowKernel | None,
    model: Model,
) -> tuple[MALAState, FlowInfo]:
    flow = model.flow(density.target)
    move = flow_move(
        Differentiable(density), flow, flow_kernel, tuning.flow_step_size, tuning.tail_weight
    )
    chains, info = placement.map(move.step, _chain_keys(key, 1, chains.logdensity), chains)
    return chains, FlowInfo(*flow_outcome(info))


def _chain_keys(key: PRNGKeyArray, stage: int, chains: Any) -> PRNGKeyArray:
    # One hash, not a fold and then a split: each costs compile time. Other stages hash 0 to 3.
    indices = 4 + stage * len(chains) + jnp.arange(len(chains))
    return jax.vmap(jax.random.fold_in, (None, 0))(key, indices)
