"""The steered field of a mixture that has one block, with its divergence."""

import jax
import jax.numpy as jnp
from jaxtyping import Array

from blackjax_mfm.base import Scalar, Vector
from blackjax_mfm.flows.closed_form_field import silu_with_slope
from blackjax_mfm.flows.divergence import Dynamics
from blackjax_mfm.flows.mixture import Mixture
from blackjax_mfm.flows.paths import AbstractPath
from blackjax_mfm.flows.steering import Steering, cast, clock, softmax, square_with_slopes

_INPUT_GAIN = 3  # the point is the only input here, and units that start out linear learn slowly


def dynamics(mixture: Mixture, path: AbstractPath, net: Steering) -> Dynamics:
    """The shift moves the means for the velocities only, which keeps the traces cheap."""
    dtype = net.first.dtype
    first, shape = _INPUT_GAIN * net.first[0], mixture.means.shape
    linear, quadratic = net.linear[:2, :, 2]
    assert mixture.axes is not None
    # The divergence below holds for orthonormal axes only.
    axes = jnp.linalg.qr(mixture.axes)[0]
    means = jnp.einsum("kd,kda->ka", mixture.means, axes)
    variances = jnp.exp(2 * mixture.log_scales)
    rotation = axes.transpose(1, 0, 2).reshape(len(first), -1)
    narrow_rotation, narrow_means = cast((rotation, mixture.means), dtype)
    # The trace of each path through a hidden unit, up to its slope.
    turned_first = (first.T @ narrow_rotation).reshape(-1, *shape)
    shift_traces = turned_first * (net.out[0] @ narrow_rotation).reshape(-1, *shape)
    logit_traces = turned_first * (net.out[1] @ narrow_means.T)[..., None]
    out = net.out[:3].transpose(1, 0, 2)
    push_traces = jnp.sum(first.T * net.out[2], axis=1)

    def along_axes(vector: Vector) -> Array:
        return (vector @ rotation).reshape(shape)

    def evaluate(time: Scalar, x: Vector) -> tuple[Vector, Scalar]:
        angle, rate = clock(path, time)
        now, point = net.at(angle), x.astype(dtype)
        signal, signal_rate, precision, growth = path.of_normals(time, variances)
        log_heights = jax.lax.optimization_barrier(
            mixture.log_weights[:, 0] + jnp.log(precision).sum(axis=1) / 2
        )
        # A gain for each coordinate would make the traces depend on the time.
        gains = now.output_gains[:3].mean(axis=1, keepdims=True)
        hidden, slope = silu_with_slope(point @ first, now.gain, now.bias)
        shift, tilt, push = (
            gains * jnp.tensordot(hidden * now.hidden_gains, out, 1) + now.output_biases[:3]
        )
        square, square_slope, _ = square_with_slopes(point)
        push += (point @ linear + square @ quadratic) * now.linear_gains[2]

        offset = along_axes(x) - signal * means
        score = -offset * precision
        logits = log_heights + jnp.sum(offset * score, axis=1) / 2 + narrow_means @ tilt
        shares = softmax(logits)
        shifted = offset + (shift @ narrow_rotation).reshape(shape)
        velocities = signal_rate * means + growth * shifted
        velocity = rotation @ (shares[:, None] * velocities).ravel()

        shift_slope, tilt_slope, push_slope = gains * slope * now.hidden_gains
        growth_traces = jnp.einsum("wka,ka->wk", shift_traces, growth.astype(dtype))
        logit_slopes = score + jnp.tensordot(tilt_slope, logit_traces, 1)
        spreading = growth + logit_slopes * (velocities - along_axes(velocity))
        divergence = shares @ (spreading.sum(axis=1) + shift_slope @ growth_traces)
        direct = jnp.diag(linear) + square_slope * jnp.diag(quadratic)
        divergence += rate * (push_slope @ push_traces + direct @ now.linear_gains[2])
        return cast((velocity + rate * push, divergence), x.dtype)

    return evaluate
