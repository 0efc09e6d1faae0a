"""Move: the two halves of `mfm` over a flat ensemble, compiled once for every phase of a run."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc.mala import MALAState
from jaxtyping import PRNGKeyArray

from blackjax_mfm.adaptation.component_moves import langevin_step
from blackjax_mfm.adaptation.host_flow import HostFlow
from blackjax_mfm.adaptation.host_langevin import langevin_steps
from blackjax_mfm.adaptation.job import Job, Turn
from blackjax_mfm.adaptation.model import Model
from blackjax_mfm.adaptation.state import Phase, State, Tuning
from blackjax_mfm.adaptation.tempering import Tempered, evaluate_tempered, tempered
from blackjax_mfm.base import Flag, HostArray, host_key, numpy_rng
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
from blackjax_mfm.runtime import Eager, Placement, Traced, effort

_STAGE_STEPS = 8, 16  # local steps at each temperature; MALA slows as the cube root of dim
PLAIN_STEPS = 2  # these also reach where the fitted law does not
_FLOW_ACCEPTANCE = 0.25  # below this, the flow move shortens its step
_FLOW_STEP_SIZES = 0.01, 1
_NEIGHBOURS = 4096  # enough to show a cut in the density that takes a thousandth of the mass
_GAIN = 4  # a step size changes by this to the power of the surplus in acceptance


def is_flow_turn(state: State) -> Flag:
    return state.num_steps % (state.tuning.num_local_steps + 1) == 0


def is_local_turn(state: State) -> Flag:
    return ~is_flow_turn(state)


def move_locally(state: State, turn: Turn, *, acceptance: float, count: int = 0) -> State:
    """Take `count` steps, or else the tuned number, and steer their size towards `acceptance`."""
    tuning, steps = state.tuning, state.tuning.num_local_steps
    # While tempering there are no flow moves, so local steps do all the mixing.
    stage_steps = int(np.clip(4 * state.space.dim ** (1 / 3), *_STAGE_STEPS))
    # One mode has no weights to get wrong, and shaping makes up for chains that lag.
    stage_steps = _STAGE_STEPS[0] if state.modes.size == 1 else stage_steps
    steps = steps + (stage_steps - steps).clip(min=0) * Phase.TEMPERING.is_current(state)
    steps = _fewer(steps, state, turn) if turn.job.meter.is_thrifty else steps
    steps = steps.clip(max=count) if count else steps
    chains, info = local_moves(replace(state, tuning=tuning._replace(num_local_steps=steps)), turn)
    rate = info.acceptance_rate.mean()
    if turn.job.options.step_size is None:
        step_size = tuning.step_size * _GAIN ** (rate - acceptance)
        tuning = tuning._replace(step_size=step_size.clip(1e-30, 1e30))
    state = replace(state, chains=chains, tuning=tuning)
    return state.reporting(info.gradient_evaluations.sum(), local_acceptance_rate=rate)


def _fewer(steps: Any, state: State, turn: Turn) -> Any:
    """At most half as many while tempering, and then one while whole flow moves succeed."""
    if turn.job.options.num_local_steps:
        return steps
    is_tempering = Phase.TEMPERING.is_current(state)
    is_carried = ~is_tempering & (state.tuning.flow_step_size == 1)
    enough = (steps - steps // 2).clip(max=max(state.space.dim // 2, PLAIN_STEPS))
    return steps - (steps - enough) * is_tempering - (steps - 1) * is_carried


def move_by_flow(state: State, turn: Turn) -> State:
    chains, (rates, _, failures) = flow_moves(state, turn)
    step_size = state.tuning.flow_step_size * _GAIN ** (rates.mean() - _FLOW_ACCEPTANCE)
    tuning = state.tuning._replace(flow_step_size=step_size.clip(*_FLOW_STEP_SIZES))
    outcome = {"flow_acceptance_rate": rates.mean(), "failed_solves": failures.sum()}
    return replace(state, chains=chains, tuning=tuning).reporting(len(rates), **outcome)


def flow_mixing(state: State) -> float:
    """The share of a chain's reference vector that the latest flow move renewed; NaN if none."""
    renewed = 1 - np.sqrt(1 - state.tuning.flow_step_size**2)
    return float(state.info.flow_acceptance_rate * renewed)


def local_moves(state: State, turn: Turn) -> tuple[MALAState, LocalInfo]:
    """Past the first few, steps within a mixture's components alternate with jumps among them."""
    job, steps = turn.job, state.tuning.num_local_steps
    if not (isinstance(turn.runner, Eager) and steps > PLAIN_STEPS and has_components(state, job)):
        return _plain_moves(state, turn)
    state = state.tuning_with(num_local_steps=PLAIN_STEPS, flow_step_size=1)
    chains, info = _plain_moves(state, turn)
    rng, law, evaluate = numpy_rng(turn.key, 2), state.model.law(), job.evaluator()
    for index in range(steps - PLAIN_STEPS):
        if index % 2:
            jump = turn._replace(key=host_key(turn.key, 3, index))
            chains = flow_moves_on_host(replace(state, chains=chains), jump)[0]
        else:
            chains = langevin_step(rng, law, evaluate, chains)
    evaluations = info.gradient_evaluations + steps - PLAIN_STEPS
    return chains, info._replace(gradient_evaluations=evaluations)


def _plain_moves(state: State, turn: Turn) -> tuple[MALAState, LocalInfo]:
    job = turn.job
    if isinstance(turn.runner, Traced) or not steps_on_host(job):
        return _run(_local_moves, state, turn, job.options.local_kernel)
    evaluate, circles = partial(evaluate_tempered, state, turn), job.space.periodic_bounds
    return langevin_steps(numpy_rng(turn.key, 4), evaluate, state.chains, state.tuning, circles)


def neighbours(rng: np.random.Generator, tuning: Tuning, draws: HostArray) -> HostArray:
    """Points a local step away from some of `draws`."""
    points = rng.choice(draws.reshape(-1, draws.shape[-1]), _NEIGHBOURS)
    steps = np.sqrt(2 * tuning.step_size) * rng.normal(size=points.shape)
    if tuning.preconditioner is not None:
        steps = steps @ np.asarray(tuning.preconditioner[0]).T
    return points + steps


def steps_on_host(job: Job) -> bool:
    return job.eager.is_small and job.options.local_kernel is None


def has_components(state: State, job: Job) -> bool:
    """Whether local moves from Python use those of a mixture."""
    if job.options.local_kernel or job.options.num_local_steps:
        return False
    return job.takes_shortcut(state.model) and state.model.pruned().mixture is not None


def flow_moves(state: State, turn: Turn) -> tuple[MALAState, FlowInfo]:
    options = turn.job.options
    if options.flow_kernel or options.divergence == "hutchinson" or isinstance(turn.runner, Traced):
        return _run(_flow_moves, state, turn, options.flow_kernel, state.model.pruned())
    return flow_moves_on_host(state, turn)


def flow_moves_on_host(
    state: State, turn: Turn, with_gradients: bool = True
) -> tuple[MALAState, FlowInfo]:
    """`flow_pcn` at temperature 1, from Python, so that it compiles nothing of its own."""
    (key, job, runner), rng, tuning = turn, numpy_rng(turn.key, 1), state.tuning
    positions, values, scores = map(np.asarray, state.chains)
    (count, dim), tail_weight = positions.shape, float(tuning.tail_weight)
    proposal = crank_nicolson(float(tuning.flow_step_size), tail_weight)
    flow = HostFlow(state.model, runner, job.field_context, count).as_sampled(key, job, tail_weight)
    is_deferred = with_gradients and job.evaluator().has_dear_gradients  # until a move is accepted
    starts, back, flow = flow.turn_round(positions, float(proposal.persistence))

    def push(references: HostArray) -> FlowState:
        ends, log_dets = flow.transport(references, backward=False)
        ends = ends.astype(positions.dtype)
        if with_gradients and not is_deferred:
            evaluated = runner.run(evaluate_batch, job.density, job.placement, ends)
        else:
            evaluated = job.evaluator().values(ends), scores
        preimage = Preimage(ends, references, log_dets)
        return FlowState(ends, *with_guards(*map(np.asarray, evaluated)), preimage)

    current = FlowState(positions, values, scores, Preimage(positions, starts, -back))
    noise = rng.normal(size=(count, dim + 2)), rng.random(count)
    chosen, (rates, accepted, failures) = reference_move(current, push, proposal, *noise)
    info = FlowInfo(rates.astype(values.dtype), accepted, np.int32(failures))
    chains = MALAState(*chosen[:3])
    if is_deferred:
        chains.logdensity_grad[accepted] = job.evaluator()(chains.position[accepted])[1]
    return chains, info


def _run(program: Callable[..., Any], state: State, turn: Turn, kernel: Any, *rest: Any) -> Any:
    # BlackJAX's top-level objects cannot be hashed, and so cannot be static arguments.
    kernel, (key, job, runner) = getattr(kernel, "differentiable", kernel), turn
    arguments = key, state.chains, tempered(state, job), state.tuning, job.placement
    return runner.run(program, *arguments, kernel, *rest)


@counted(
    lambda key, chains, density, tuning, *_: len(chains.position) * tuning.num_local_steps,
    actual=lambda result: result[1].gradient_evaluations.sum(),
)
@effort("medium", calls_density=True)
def _local_moves(
    key: PRNGKeyArray,
    chains: MALAState,
    density: Tempered,
    tuning: Tuning,
    placement: Placement,
    local_kernel: LocalKernel | None,
) -> tuple[MALAState, LocalInfo]:
    step_sizes = tuning.step_size * tuning.step_size_factors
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
