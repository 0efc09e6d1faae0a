"""The default vector field: a mixture's exact field, steered by a network."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from blackjax_mfm.base import Scalar, Vector
from blackjax_mfm.flows.closed_form_field import silu_with_slope
from blackjax_mfm.flows.divergence import Dynamics
from blackjax_mfm.flows.mixture import Mixture
from blackjax_mfm.flows.paths import AbstractPath
from blackjax_mfm.flows.steering import HEADS, Steering

_MEAN_UNIT = 3  # a marginal's mean is learned in this many of its sds, so narrow ones stay put
_SQUARE_RANGE = 6  # in white sds: beyond all but the rarest draws
_LEAST_LOGIT = -60  # lower ones give subnormal numbers, which are slow


class SteeredField(eqx.Module):
    """`field(x + shift; logits + tilt * means) + offset`, where `field` is that of `mixture`.

    A network that is only added to the field cannot move the sharp step between two modes.
    A shift moves it with the modes, and a tilt changes their odds. The divergence is exact.
    """

    mixture: Mixture
    path: AbstractPath
    steering: Steering

    def __call__(self, time: Scalar, x: Vector) -> Vector:
        return self.dynamics()(time, x)[0]

    def dynamics(self) -> Dynamics:
        return self._of_marginals() if self.mixture.axes is None else self._of_one_block()

    def _clock(self, time: Scalar) -> tuple[Scalar, Scalar]:
        """The path's angle, and a rate that turns offsets into velocities."""
        (signal, noise), (signal_rate, noise_rate) = self.path.with_rates(time)
        return jnp.arctan2(signal, noise), signal_rate * noise - noise_rate * signal

    def _of_marginals(self) -> Dynamics:
        """Each coordinate is steered alone, so only diagonals of Jacobians are needed."""
        net, dtype = self.steering, self.steering.first.dtype
        mixture = _cast(self.mixture, dtype)
        _, dim, width = net.first.shape
        first, linear = net.first.reshape(2 * dim, width), net.linear.reshape(-1, HEADS, dim)
        out = net.out.transpose(1, 0, 2)
        # Each head's slope in its own coordinate's two inputs, up to the hidden units' slopes.
        diagonals = out[:, None] * net.first.transpose(2, 0, 1)[:, :, None]
        own = jnp.einsum("uiji->uji", net.linear)

        def at_time(time: Scalar, log_weights: Array, means: Array, log_scales: Array) -> Any:
            normals = _cast(self.path.of_normals(time, jnp.exp(2 * log_scales)), dtype)
            signal, signal_rate, precision, growth = normals
            log_heights, means = jax.lax.optimization_barrier(
                (log_weights + jnp.log(precision) / 2, means)
            )

            def at(point: Vector, tilt: Any) -> tuple[Array, Array, Array, Array]:
                offset = point - signal * means
                score = -offset * precision
                shares = _shares(log_heights + offset * score / 2 + tilt * means)
                return shares, score, signal_rate * means + growth * offset, growth

            return at

        def evaluate(time: Scalar, x: Vector) -> tuple[Vector, Scalar]:
            angle, rate = _cast(self._clock(time), dtype)
            now, point = net.at(angle), x.astype(dtype)
            fitted = mixture.log_weights, mixture.means, mixture.log_scales
            shares, score, _, _ = at_time(time, *fitted)(point, 0)
            centre = jnp.sum(shares * mixture.means, axis=0)
            centre_slope = jnp.sum(shares * score * (mixture.means - centre), axis=0)

            inputs = jnp.concatenate([point, centre])
            hidden, slope = silu_with_slope(inputs @ first, now.gain, now.bias)
            heads = jnp.tensordot(hidden * now.hidden_gains, out, 1)
            square, square_slope = _square_with_slope(point)
            heads += jnp.tensordot(jnp.append(inputs, square), linear, 1) * now.linear_gains
            shift, tilt, push = heads * now.output_gains + now.output_biases
            slopes = jnp.tensordot(slope * now.hidden_gains, diagonals, 1)
            direct = own[0] + centre_slope * own[1] + square_slope * own[2]
            slopes = slopes[0] + centre_slope * slopes[1] + direct * now.linear_gains
            shift_slope, tilt_slope, push_slope = slopes * now.output_gains

            growths, moves, stretches = now.marginals[:, : mixture.size]
            means = mixture.means + _MEAN_UNIT * jnp.exp(mixture.log_scales) * moves
            steered = at_time(time, fitted[0] + growths, means, fitted[2] + stretches / 2)
            shares, score, velocities, growth = steered(point + shift, tilt)
            velocity = jnp.sum(shares * velocities, axis=0)
            # The shares move with x too: each pulls by its own velocity less the mean one.
            logit_slopes = score * (1 + shift_slope) + means * tilt_slope
            spreading = growth * (1 + shift_slope) + (velocities - velocity) * logit_slopes
            diagonal = jnp.sum(shares * spreading, axis=0) + rate * push_slope
            return _cast((velocity + rate * push, diagonal.sum()), x.dtype)

        return evaluate

    def _of_one_block(self) -> Dynamics:
        """The shift moves the means for the velocities only, which keeps the traces cheap."""
        mixture, net, dtype = self.mixture, self.steering, self.steering.first.dtype
        first, shape = net.first[0], mixture.means.shape
        linear, _, quadratic = net.linear[:, :, -1]
        assert mixture.axes is not None
        # The divergence below holds for orthonormal axes only.
        axes = jnp.linalg.qr(mixture.axes)[0]
        means = jnp.einsum("kd,kda->ka", mixture.means, axes)
        variances = jnp.exp(2 * mixture.log_scales)
        rotation = axes.transpose(1, 0, 2).reshape(len(first), -1)
        narrow_rotation, narrow_means = _cast((rotation, mixture.means), dtype)
        # The trace of each path through a hidden unit, up to its slope.
        turned_first = (first.T @ narrow_rotation).reshape(-1, *shape)
        shift_traces = turned_first * (net.out[0] @ narrow_rotation).reshape(-1, *shape)
        logit_traces = turned_first * (net.out[1] @ narrow_means.T)[..., None]
        out = net.out.transpose(1, 0, 2)
        push_traces = jnp.sum(first.T * net.out[2], axis=1)

        def along_axes(vector: Vector) -> Array:
            return (vector @ rotation).reshape(shape)

        def evaluate(time: Scalar, x: Vector) -> tuple[Vector, Scalar]:
            angle, rate = self._clock(time)
            now, point = net.at(angle), x.astype(dtype)
            signal, signal_rate, precision, growth = self.path.of_normals(time, variances)
            log_heights = jax.lax.optimization_barrier(
                mixture.log_weights[:, 0] + jnp.log(precision).sum(axis=1) / 2
            )
            # A gain for each coordinate would make the traces depend on the time.
            gains = now.output_gains.mean(axis=1, keepdims=True)
            hidden, slope = silu_with_slope(point @ first, now.gain, now.bias)
            shift, tilt, push = (
                gains * jnp.tensordot(hidden * now.hidden_gains, out, 1) + now.output_biases
            )
            square, square_slope = _square_with_slope(point)
            push += (point @ linear + square @ quadratic) * now.linear_gains[2]

            offset = along_axes(x) - signal * means
            score = -offset * precision
            logits = log_heights + jnp.sum(offset * score, axis=1) / 2 + narrow_means @ tilt
            shares = _shares(logits)
            velocities = signal_rate * means + growth * (
                offset + (shift @ narrow_rotation).reshape(shape)
            )
            velocity = rotation @ (shares[:, None] * velocities).ravel()

            shift_slope, tilt_slope, push_slope = gains * slope * now.hidden_gains
            growth_traces = jnp.einsum("wka,ka->wk", shift_traces, growth.astype(dtype))
            logit_slopes = score + jnp.tensordot(tilt_slope, logit_traces, 1)
            spreading = growth + logit_slopes * (velocities - along_axes(velocity))
            divergence = shares @ (spreading.sum(axis=1) + shift_slope @ growth_traces)
            direct = jnp.diag(linear) + square_slope * jnp.diag(quadratic)
            divergence += rate * (push_slope @ push_traces + direct @ now.linear_gains[2])
            return _cast((velocity + rate * push, divergence), x.dtype)

        return evaluate


def _cast(tree: Any, dtype: Any) -> Any:
    return jax.tree.map(lambda leaf: jnp.asarray(leaf, dtype), tree)


def _square_with_slope(x: Vector) -> tuple[Vector, Vector]:
    """Centred for a white point. It grows linearly far out, or a solve could run to infinity."""
    root = jnp.sqrt(_SQUARE_RANGE**2 + x**2)
    return _SQUARE_RANGE * (root - _SQUARE_RANGE) - 0.5, _SQUARE_RANGE * x / root


def _shares(logits: Array) -> Array:
    peak = jax.lax.stop_gradient(logits.max(axis=0))
    weights = jnp.exp(jnp.maximum(logits - peak, _LEAST_LOGIT))
    return weights * (1 / weights.sum(axis=0))
