"""A plain residual network for a vector field, for ridges, sheets and necks."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from blackjax_mfm.base import Scalar, Vector, numpy_rng

_LAYERS = 3  # two, which would have a closed-form divergence, learn a thin shape far worse
_FREQUENCIES = 8


class DeepField(eqx.Module):
    """It starts at zero. Its divergence is by autodiff, and its weights are float32 in any run."""

    first: Float[Array, "dim width"]
    hidden: Float[Array, "layers-1 width width"]
    out: Float[Array, "width dim"]
    biases: Float[Array, "layers features width"]

    @classmethod
    def create(cls, key: PRNGKeyArray, dim: int, width: int) -> "DeepField":
        rng, features = numpy_rng(key), 2 * _FREQUENCIES
        arrays = [
            rng.normal(size=(dim, width)) / np.sqrt(dim),
            rng.normal(size=(_LAYERS - 1, width, width)) / np.sqrt(width),
            np.zeros((width, dim)),
            rng.normal(size=(_LAYERS, features, width)) / features,
        ]
        return cls(*(jax.device_put(array.astype(np.float32)) for array in arrays))

    def __call__(self, time: Scalar, x: Vector) -> Vector:
        angles = (time * np.pi / 2 * np.arange(_FREQUENCIES)).astype(np.float32)
        biases = jnp.concatenate([jnp.sin(angles), jnp.cos(angles)]) @ self.biases
        state = jax.nn.silu(x.astype(np.float32) @ self.first + biases[0])
        for weights, bias in zip(self.hidden, biases[1:], strict=True):
            state += jax.nn.silu(state @ weights + bias)
        return (state @ self.out).astype(x.dtype)
