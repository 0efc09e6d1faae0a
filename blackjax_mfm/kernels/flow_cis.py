"""Conditional importance sampling from the flow (the paper's Algorithm 4)."""

from functools import partial
from typing import Any

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm, build_sampling_algorithm
from jaxtyping import Array, Float, PRNGKeyArray

from blackjax_mfm.base import LogDensityFn
from blackjax_mfm.checks import check_count
from blackjax_mfm.flows import Flow, reference_log_prob
from blackjax_mfm.kernels import state as flow_state
from blackjax_mfm.kernels.state import FlowInfo, FlowState, Kernel
from blackjax_mfm.kernels.state import init_state as init
from blackjax_mfm.runtime import usual_promotion


def selection_log_probs(candidates: FlowState) -> Float[Array, " candidates"]:
    """The chance of moving to each of the stacked candidates; the first is the current state."""
    log_reference = jax.vmap(reference_log_prob)(candidates.preimage.reference)
    log_weights = candidates.pullback_logdensity - log_reference
    log_weights = jnp.where(jnp.isnan(log_weights), -jnp.inf, log_weights)
    # No move could come back to a point whose solve failed, so none may leave it.
    stay = jnp.isnan(candidates.preimage.log_det[0]) | jnp.isneginf(log_weights).all()
    only_current = jnp.full_like(log_weights, -jnp.inf).at[0].set(0)
    return jax.nn.log_softmax(jnp.where(stay, only_current, log_weights))


def build_kernel() -> Kernel:
    @usual_promotion()
    def kernel(
        rng_key: PRNGKeyArray,
        state: Any,
        logdensity_fn: LogDensityFn,
        flow: Flow,
        num_proposals: int = 4,
    ) -> tuple[Any, FlowInfo]:
        locate_key, draw_key, push_key, choice_key = jax.random.split(rng_key, 4)
        current = flow_state.locate(locate_key, state, flow)
        push = partial(
            flow_state.push_forward, logdensity_fn=logdensity_fn, flow=flow, like=current
        )
        draws = jax.random.normal(draw_key, (num_proposals, flow.dim), flow.space.dtype)
        proposals = jax.vmap(push)(jax.random.split(push_key, num_proposals), draws)
        candidates = jax.tree.map(lambda x, rest: jnp.insert(rest, 0, x, 0), current, proposals)
        log_probs = selection_log_probs(candidates)
        choice = jax.random.categorical(choice_key, log_probs)
        chosen = jax.tree.map(lambda leaf: leaf[choice], candidates)
        failures = jnp.isnan(candidates.preimage.log_det).sum()
        info = FlowInfo(-jnp.expm1(log_probs[0]), choice > 0, failures)
        return flow_state.as_type_of(state, chosen), info

    return kernel


def as_top_level_api(
    logdensity_fn: LogDensityFn, flow: Flow, num_proposals: int = 4
) -> SamplingAlgorithm:
    """Choose among the current point and `num_proposals` flow draws by importance weight."""
    check_count("num_proposals", num_proposals)
    return build_sampling_algorithm(build_kernel(), init, logdensity_fn, (), (flow, num_proposals))
