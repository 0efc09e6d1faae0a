"""Steps of a BlackJAX local kernel, preconditioned by a change of variables."""

import functools
import inspect
from collections.abc import Callable
from typing import Any, NamedTuple

import blackjax
import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from blackjax.mcmc.mala import MALAState
from jaxtyping import Array, Float, Int, PRNGKeyArray

from blackjax_mfm.base import Count, LogDensityFn, Matrix, Scalar, Vector
from blackjax_mfm.problem import Bounds, guarded

LocalKernel = Callable[..., SamplingAlgorithm]


class Preconditioner(NamedTuple):
    """Local steps act on `u`, where `x = start + factor @ u`; `inverse` inverts `factor`."""

    factor: Matrix
    inverse: Matrix


class LocalInfo(NamedTuple):
    acceptance_rate: Scalar
    gradient_evaluations: Count


def run_local_steps(
    rng_key: PRNGKeyArray,
    state: MALAState,
    logdensity_fn: LogDensityFn,
    step_sizes: Float[Array, " choices"],
    num_steps: int | Int[Array, ""],
    preconditioner: Preconditioner | None = None,
    local_kernel: LocalKernel | None = None,
    circles: Bounds | None = None,
) -> tuple[MALAState, LocalInfo]:
    """Advance a flat state. Each step takes one of `step_sizes`, whatever the state."""
    if circles is not None:
        settings = step_sizes, num_steps, preconditioner, local_kernel
        return _round_circles(rng_key, state, logdensity_fn, circles, settings)
    start = jnp.asarray(state.position)
    dtype = start.dtype
    factor, inverse = preconditioner or (None, None)
    # Under x64 BlackJAX draws float64 noise, whatever the type of the position.
    origin = jnp.zeros(start.shape)
    build = _with_unit_mass(local_kernel or blackjax.mala, origin)

    def position_at(offset: Vector) -> Vector:
        return start + (offset if factor is None else factor @ offset).astype(dtype)

    def offset_logdensity(offset: Vector) -> Scalar:
        return guarded(logdensity_fn)(position_at(offset)).astype(jnp.result_type(state.logdensity))

    def pull(gradient: Any, matrix: Array | None, like: Any) -> Vector:
        return (gradient if matrix is None else gradient @ matrix).astype(like.dtype)

    def step(index: Any, carry: tuple[Any, LocalInfo]) -> tuple[Any, LocalInfo]:
        inner, totals = carry
        step_key = jax.random.fold_in(rng_key, index + 1)
        # A key is random bits already, and every further hash costs compile time.
        choice = jax.random.key_data(step_key)[-1] % len(step_sizes)
        algorithm = build(offset_logdensity, step_size=step_sizes[choice].astype(float))
        inner, info = algorithm.step(step_key, inner)
        acceptance = totals.acceptance_rate + info.acceptance_rate.astype(dtype)
        evaluations = totals.gradient_evaluations + getattr(info, "num_integration_steps", 1)
        return inner, LocalInfo(acceptance, evaluations)

    # The known value and gradient replace those from `init`, which the compiler then drops.
    init_key = jax.random.fold_in(rng_key, 0)
    inner: Any = build(offset_logdensity, step_size=step_sizes[0]).init(origin, init_key)
    inner = inner._replace(
        logdensity=state.logdensity, logdensity_grad=pull(state.logdensity_grad, factor, origin)
    )
    totals = LocalInfo(jnp.zeros((), dtype), jnp.array(0))
    inner, totals = jax.lax.fori_loop(0, num_steps, step, (inner, totals))
    gradient = pull(inner.logdensity_grad, inverse, start)
    gradient = jnp.where(jnp.isfinite(gradient), gradient, 0)  # as the guard has it
    info = totals._replace(acceptance_rate=totals.acceptance_rate / jnp.maximum(num_steps, 1))
    return MALAState(position_at(inner.position), inner.logdensity, gradient), info


def _round_circles(
    key: PRNGKeyArray, state: Any, logdensity_fn: LogDensityFn, circles: Bounds, settings: Any
) -> tuple[MALAState, LocalInfo]:
    """Step in the angles themselves, in which a cut is no barrier."""

    def log_slope(point: Vector) -> Scalar:
        return circles.to_angles(point)[1].sum()

    def of_angles(angles: Vector) -> Scalar:
        point = circles.from_angles(angles)
        return logdensity_fn(point) - log_slope(point)

    point, value, gradient = state
    (angles, log_slopes), drift = circles.to_angles(point), jax.grad(log_slope)(point)
    # Far out on the line, rounding leaves nothing of the slope on the circle.
    slopes = jnp.nan_to_num((gradient - drift) * jnp.exp(-log_slopes), posinf=0, neginf=0)
    turning = MALAState(angles, value - log_slopes.sum(), slopes)
    (ends, value, gradient), info = run_local_steps(key, turning, of_angles, *settings)
    # The way there and back is not exact, and a chain that has not moved must show as such.
    point = jnp.where(jnp.asarray(ends) == angles, point, circles.from_angles(ends))
    log_slopes, drift = circles.to_angles(point)[1], jax.grad(log_slope)(point)
    return MALAState(point, value + log_slopes.sum(), gradient * jnp.exp(log_slopes) + drift), info


def _with_unit_mass(local_kernel: LocalKernel, origin: Vector) -> LocalKernel:
    """Fill in the mass matrix of HMC or NUTS: the change of variables has done its job."""
    function = getattr(local_kernel, "func", local_kernel)
    parameters = inspect.signature(getattr(function, "differentiable", function)).parameters
    name = "inverse_mass_matrix"
    if name in parameters and name not in getattr(local_kernel, "keywords", {}):
        return functools.partial(local_kernel, inverse_mass_matrix=jnp.ones_like(origin))
    return local_kernel
