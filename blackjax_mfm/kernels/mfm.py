"""Markovian Flow Matching with a fixed flow: local steps, then one flow move."""

from collections.abc import Callable
from typing import Any, NamedTuple, get_args

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm, build_sampling_algorithm
from blackjax.mcmc.mala import MALAState
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from blackjax_mfm.base import LogDensityFn, Scalar
from blackjax_mfm.checks import check_choice, check_count, check_positive
from blackjax_mfm.flows import Flow
from blackjax_mfm.kernels import flow_pcn, flow_tempered
from blackjax_mfm.kernels.local import LocalInfo, LocalKernel, Preconditioner, run_local_steps
from blackjax_mfm.kernels.state import in_coordinates, moved_to, shaped_like
from blackjax_mfm.kernels.state import init_state as init
from blackjax_mfm.kernels.walkers import fitted_part
from blackjax_mfm.problem import Gradient, Space, differentiable, guarded
from blackjax_mfm.runtime import usual_promotion

__all__ = ["MFMInfo", "as_top_level_api", "build_kernel", "init"]

FlowKernel = Callable[..., SamplingAlgorithm]

_NEEDS_ADAPTATION = """mfm needs a trained flow and a step size. Get them from adaptation:

    warmup = blackjax_mfm.adaptation(logdensity_fn)
    (state, parameters), info = warmup.run(key, position)

then call blackjax_mfm.mfm(logdensity_fn, **parameters)."""


class MFMInfo(NamedTuple):
    """The flow move's outcome, and the mean acceptance of the local steps before it."""

    acceptance_rate: Scalar
    is_accepted: Bool[Array, ""]
    failed_solves: Int[Array, ""]
    local_acceptance_rate: Scalar


def build_kernel(
    local_kernel: LocalKernel | None = None, flow_kernel: FlowKernel | None = None
) -> Callable[..., tuple[Any, MFMInfo]]:
    @usual_promotion()
    def kernel(
        rng_key: PRNGKeyArray,
        state: Any,
        logdensity_fn: LogDensityFn,
        flow: Flow,
        step_size: Scalar | float,
        num_local_steps: int | Int[Array, ""] = 5,
        preconditioner: Preconditioner | None = None,
        step_size_factors: Float[Array, " choices"] | None = None,
        flow_step_size: Scalar | float = 1.0,
        tail_weight: Scalar | float = 0.0,
        num_temperatures: int | Int[Array, ""] = 0,
        lowest_temperature: Scalar | float = 0.0,
        redraw_share: Scalar | float = 0.1,
        mode_flow: Flow | None = None,
    ) -> tuple[Any, MFMInfo]:
        logdensity_fn = differentiable(logdensity_fn)
        local_key, flow_key = jax.random.split(rng_key)
        factors = jnp.ones(1) if step_size_factors is None else jnp.asarray(step_size_factors)
        settings = (step_size * factors, num_local_steps, preconditioner, local_kernel)
        state, local_info = _move_locally(local_key, state, logdensity_fn, flow.space, settings)
        if isinstance(num_temperatures, jax.core.Tracer) or num_temperatures:
            flow_key, ladder_key = jax.random.split(flow_key)
            ladder = num_temperatures, lowest_temperature, redraw_share, mode_flow is not None
            state, _ = flow_tempered.build_kernel()(
                ladder_key, state, logdensity_fn, mode_flow or fitted_part(flow), *ladder
            )
        move = flow_move(logdensity_fn, flow, flow_kernel, flow_step_size, tail_weight)
        state, info = move.step(flow_key, state)
        return state, MFMInfo(*flow_outcome(info), local_info.acceptance_rate)

    return kernel


def as_top_level_api(
    logdensity_fn: LogDensityFn,
    flow: Flow | None = None,
    step_size: Scalar | float | None = None,
    *,
    num_local_steps: int | Int[Array, ""] = 5,
    preconditioner: Preconditioner | None = None,
    step_size_factors: Float[Array, " choices"] | None = None,
    flow_step_size: Scalar | float = 1.0,
    tail_weight: Scalar | float = 0.0,
    num_temperatures: int | Int[Array, ""] = 0,
    lowest_temperature: Scalar | float = 0.0,
    redraw_share: Scalar | float = 0.1,
    mode_flow: Flow | None = None,
    local_kernel: LocalKernel | None = None,
    flow_kernel: FlowKernel | None = None,
    gradient: Gradient = "auto",
) -> SamplingAlgorithm:
    """One chain. A step is `num_local_steps` MALA steps, then one flow move.

    Each local step has size `step_size` times a random one of `step_size_factors`. The flow
    move is `flow_pcn` with `flow_step_size` and `tail_weight`. To replace either kernel, pass
    its top-level function, such as `local_kernel=blackjax.nuts` or `flow_kernel=flow_cis`,
    with further arguments bound by `functools.partial`. With `num_temperatures`, a
    `flow_tempered` move comes between the two: against the flow without its network, or against
    any `mode_flow`, with heavy tails.
    """
    if not isinstance(flow, Flow) or step_size is None:
        raise ValueError(_NEEDS_ADAPTATION)
    check_choice("gradient", gradient, get_args(Gradient))
    check_positive("step_size", step_size)
    check_count("num_local_steps", num_local_steps, minimum=0)
    check_positive("flow_step_size", flow_step_size, 1.0)
    check_positive("tail_weight", tail_weight, 1.0, or_zero=True)
    check_count("num_temperatures", num_temperatures, minimum=0)
    flow_tempered.check_ladder(lowest_temperature, redraw_share)
    if step_size_factors is not None:
        check_positive("step_size_factors", step_size_factors)
    local_arguments = (step_size, num_local_steps, preconditioner, step_size_factors)
    ladder = (num_temperatures, lowest_temperature, redraw_share, mode_flow)
    return build_sampling_algorithm(
        build_kernel(local_kernel, flow_kernel),
        init,
        differentiable(logdensity_fn, gradient),
        kernel_args=(flow, *local_arguments, flow_step_size, tail_weight, *ladder),
    )


def flow_move(
    logdensity_fn: LogDensityFn,
    flow: Flow,
    flow_kernel: FlowKernel | None,
    step_size: Scalar | float,
    tail_weight: Scalar | float,
) -> SamplingAlgorithm:
    if flow_kernel is None:
        return flow_pcn.as_top_level_api(logdensity_fn, flow, step_size, tail_weight)
    return flow_kernel(logdensity_fn, flow)


def flow_outcome(info: Any) -> tuple[Scalar, Bool[Array, ""], Int[Array, ""]]:
    """Acceptance rate, decision and failed solves, from the info of any flow kernel."""
    return info.acceptance_rate, info.is_accepted, getattr(info, "failed_solves", jnp.array(0))


def _move_locally(
    key: PRNGKeyArray, state: Any, logdensity_fn: LogDensityFn, space: Space, settings: tuple
) -> tuple[Any, LocalInfo]:
    """Take the local steps in the flow's flat, unconstrained coordinates."""
    flat_logdensity = in_coordinates(logdensity_fn, space, state.position)
    coordinates, _ = space.unconstrain(state.position)
    settings = *settings, space.periodic_bounds
    if space.bounds is None:
        known = state.logdensity, space.flatten(state.logdensity_grad)
    else:
        known = jax.value_and_grad(guarded(flat_logdensity))(coordinates)
    flat, info = run_local_steps(key, MALAState(coordinates, *known), flat_logdensity, *settings)
    if space.bounds is not None:
        return moved_to(flat.position, state, logdensity_fn, space), info
    position, gradient = (shaped_like(state.position, space.unflatten(x)) for x in flat[::2])
    return state._replace(position=position, logdensity=flat[1], logdensity_grad=gradient), info
