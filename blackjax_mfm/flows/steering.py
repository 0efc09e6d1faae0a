"""The network that steers a mixture's field: a shift, a tilt and an offset for each coordinate."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from blackjax_mfm.base import Scalar, numpy_rng

HEADS = 3  # shift, tilt and offset
_FREQUENCIES = 4  # few, to keep the field smooth in time and the solver's steps long
_TIME_WIDTH = 32
_TIME_SCALE = 0.7  # of the first weights on the time, which makes its tanh units differ


class Modulations(NamedTuple):
    """All that depends on the time alone, which a batch computes once."""

    gain: Float[Array, " width"]
    bias: Float[Array, " width"]
    hidden_gains: Float[Array, " width"]
    linear_gains: Float[Array, "heads dim"]
    output_gains: Float[Array, "heads dim"]
    output_biases: Float[Array, "heads dim"]
    marginals: Float[Array, "3 components dim"]  # changes to log weights, means and log scales


class Steering(eqx.Module):
    """One hidden layer and a linear term, so that traces of its Jacobian have a closed form.

    Its inputs are the point and, for marginals, each coordinate's expected component mean. The
    linear term also sees each coordinate's square, since hidden units are slow to find a bend. It
    starts at zero. The weights are float32 in any run: a flow is exact whatever its field, and
    they take half the time.
    """

    first: Float[Array, "2 dim width"]
    out: Float[Array, "heads width dim"]
    linear: Float[Array, "3 dim heads dim"]
    time_in: Float[Array, "features time_width"]
    time_out: Float[Array, "time_width modulations"]
    time_bias: Float[Array, " modulations"]

    @classmethod
    def create(cls, key: PRNGKeyArray, dim: int, width: int, components: int) -> "Steering":
        """`components` is the number in each marginal that it may steer."""
        rng = numpy_rng(key)
        bias = np.zeros(3 * width + 3 * (HEADS + components) * dim)
        bias[width : 2 * width] = rng.normal(size=width)
        arrays = [
            rng.normal(size=(2, dim, width)) / np.sqrt(2 * dim),
            np.zeros((HEADS, width, dim)),
            np.zeros((3, dim, HEADS, dim)),
            rng.normal(size=(2 * _FREQUENCIES, _TIME_WIDTH)) * _TIME_SCALE,
            np.zeros((_TIME_WIDTH, len(bias))),
            bias,
        ]
        return cls(*(jax.device_put(array.astype(np.float32)) for array in arrays))

    def at(self, angle: Scalar) -> Modulations:
        """`angle` runs from 0 at the reference to a quarter turn at the data."""
        _, dim, width = self.first.shape
        angles = (angle * np.arange(1, _FREQUENCIES + 1)).astype(self.time_in.dtype)
        features = jnp.concatenate([jnp.sin(angles), jnp.cos(angles)])
        flat = jnp.tanh(features @ self.time_in) @ self.time_out + self.time_bias
        hidden, rest = jnp.split(flat, [3 * width])
        hidden, rest = hidden.reshape(-1, width), rest.reshape(-1, dim)
        linear, output, biases, marginals = jnp.split(rest, HEADS * np.arange(1, 4))
        gains = 1 + hidden[2], 1 + linear, 1 + output
        rows = Modulations(1 + hidden[0], hidden[1], *gains, biases, marginals.reshape(3, -1, dim))
        # Without the barrier XLA fuses this work for the time into that for every point.
        return jax.lax.optimization_barrier(rows)
