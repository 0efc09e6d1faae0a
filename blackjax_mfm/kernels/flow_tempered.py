"""Tempered transitions (Neal 1996) from the target down towards a flow, and back."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm, build_sampling_algorithm
from jaxtyping import PRNGKeyArray

from blackjax_mfm.base import Count, LogDensityFn, Scalar, Vector, choose_rows
from blackjax_mfm.checks import check_count, check_positive
from blackjax_mfm.flows import Flow
from blackjax_mfm.kernels.state import FlowInfo, in_coordinates, moved_to
from blackjax_mfm.kernels.state import init_state as init
from blackjax_mfm.kernels.walkers import walker_for
from blackjax_mfm.problem import differentiable
from blackjax_mfm.runtime import usual_promotion

__all__ = ["as_top_level_api", "build_kernel", "init"]


class Ladder(NamedTuple):
    """The laws `flow * weight ** temperature`, where `weight` is the target over the flow."""

    num_temperatures: Count | int
    lowest_temperature: Scalar | float
    redraw_share: Scalar | float  # at temperature 1
    heavy_tails: bool = False  # static

    def temperature(self, rung: Count) -> Scalar:
        """Rungs are closer near the flow, where its worst draws make the weights vary most."""
        height = jnp.clip(rung / jnp.maximum(self.num_temperatures, 1), 0, 1) ** 2
        return 1 - (1 - self.lowest_temperature) * (1 - height)


class Passage(NamedTuple):
    """Where a walk along a ladder ended."""

    coordinates: Vector
    log_weight: Scalar  # the sum of each rise in temperature times the point's log weight
    step_acceptance_rate: Scalar
    failed_solves: Count


def walk(
    key: PRNGKeyArray,
    coordinates: Vector,
    logdensity_fn: LogDensityFn,
    flow: Flow,
    ladder: Ladder,
    legs: Any = (True, True),
) -> Passage:
    """Go down the ladder, or up, or both, as `legs` says, with a Metropolis step on each rung.

    The density takes unconstrained coordinates. Up alone from a draw of the flow, this is
    annealed importance sampling. The two legs mirror each other, which makes both reversible.
    """
    walker, size = walker_for(flow, ladder.heavy_tails), ladder.num_temperatures

    # Reduced precision, the default on GPUs, would blur the flow's density. The target's is left
    # as it is in every other move.
    precise = functools.partial(jax.default_matmul_precision, "highest")

    def log_weight_at(place: Any) -> Scalar:
        value = logdensity_fn(place.coordinates)
        log_weight = jnp.where(jnp.isfinite(value), value, -jnp.inf) - place.log_prob
        return log_weight.astype(coordinates.dtype)

    def step(index: Count, carry: tuple[Any, ...]) -> tuple[Any, ...]:
        place, log_weight, previous, total, rates, failures = carry
        rung = jnp.where(index < size, size - 1 - index, index - size)
        temperature = ladder.temperature(rung).astype(total.dtype)
        total += _times(temperature - previous, log_weight)
        # The weight counts for less lower down, so that longer steps are accepted.
        share = jnp.minimum(ladder.redraw_share / temperature, 1)
        proposal_key, accept_key = jax.random.split(jax.random.fold_in(key, 1 + index))
        with precise():
            proposal = walker.propose(proposal_key, place, share)
        proposed = log_weight_at(proposal)
        log_ratio = _times(temperature, proposed - log_weight)
        failed = jnp.isnan(proposal.log_prob)
        rate = jnp.where(failed | jnp.isnan(log_ratio), 0, jnp.exp(jnp.minimum(log_ratio, 0)))
        accepted = jax.random.uniform(accept_key, dtype=rate.dtype) < rate
        place, log_weight = choose_rows(accepted, (proposal, proposed), (place, log_weight))
        return place, log_weight, temperature, total, rates + rate, failures + failed

    with precise():
        place, zero = walker.enter(jax.random.fold_in(key, 0), coordinates), 0 * coordinates[0]
    first, last = jnp.where(legs[0], 0, size), jnp.where(legs[1], 2 * size, size)
    start = jnp.where(legs[0], 1, ladder.lowest_temperature).astype(zero.dtype)
    carry = place, log_weight_at(place), start, zero, zero, jnp.isnan(place.log_prob) + 0
    carry = jax.lax.fori_loop(first, last, step, carry)
    place, log_weight, previous, total, rates, failures = carry
    total += _times(jnp.where(legs[1], 1 - previous, 0).astype(total.dtype), log_weight)
    return Passage(place.coordinates, total, rates / jnp.maximum(last - first, 1), failures)


def build_kernel() -> Callable[..., tuple[Any, FlowInfo]]:
    @usual_promotion()
    def kernel(
        rng_key: PRNGKeyArray,
        state: Any,
        logdensity_fn: LogDensityFn,
        flow: Flow,
        num_temperatures: Count | int = 32,
        lowest_temperature: Scalar | float = 0.0,
        redraw_share: Scalar | float = 0.1,
        heavy_tails: bool = False,
    ) -> tuple[Any, FlowInfo]:
        logdensity_fn = differentiable(logdensity_fn)
        flat_logdensity = in_coordinates(logdensity_fn, flow.space, state.position)
        start = jnp.asarray(flow.space.unconstrain(state.position)[0])
        ladder = Ladder(num_temperatures, lowest_temperature, redraw_share, heavy_tails)
        walk_key, accept_key = jax.random.split(rng_key)
        end = walk(walk_key, start, flat_logdensity, flow, ladder)
        rate = jnp.where(jnp.isnan(end.log_weight), 0, jnp.exp(jnp.minimum(end.log_weight, 0)))
        accepted = jax.random.uniform(accept_key, dtype=rate.dtype) < rate
        moved = moved_to(end.coordinates, state, logdensity_fn, flow.space)
        return choose_rows(accepted, moved, state), FlowInfo(rate, accepted, end.failed_solves)

    return kernel


def as_top_level_api(
    logdensity_fn: LogDensityFn,
    flow: Flow,
    num_temperatures: Count | int = 32,
    lowest_temperature: Scalar | float = 0.0,
    redraw_share: Scalar | float = 0.1,
    heavy_tails: bool = False,
) -> SamplingAlgorithm:
    """Walk down `num_temperatures` rungs from the target towards the flow, and up again.

    Temperature 0 is the flow, and 1 the target. A step on each rung redraws about
    `redraw_share / temperature` of the coordinates from the flow, and one Metropolis test takes
    or leaves the whole walk. The rungs needed grow as a power of the flow's misfit, where the
    tries of `flow_imh` grow exponentially. A flow without a network needs no solves. With
    `heavy_tails`, Student's t takes the place of the flow's normal reference.
    """
    check_count("num_temperatures", num_temperatures)
    check_ladder(lowest_temperature, redraw_share)
    arguments = (flow, num_temperatures, lowest_temperature, redraw_share, heavy_tails)
    return build_sampling_algorithm(build_kernel(), init, logdensity_fn, (), arguments)


def check_ladder(lowest_temperature: Scalar | float, redraw_share: Scalar | float) -> None:
    check_positive("lowest_temperature", lowest_temperature, 1.0, or_zero=True)
    check_positive("redraw_share", redraw_share, 1.0)


def _times(factor: Scalar, log_weight: Scalar) -> Scalar:
    """A weight to the power 0 is 1, even outside the target's support."""
    return jnp.where(factor == 0, 0, factor * log_weight)
