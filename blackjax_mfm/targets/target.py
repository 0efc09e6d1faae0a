"""A density together with what is known about it."""

from collections.abc import Callable
from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, PRNGKeyArray

from blackjax_mfm.base import Base, LogDensityFn, Points, Vector


@dataclass(frozen=True, eq=False)
class Target:
    """An example density on flat vectors. What is not known exactly is `None`.

    `sample(key, n)` gives exact draws. `mode_indicators(x)` says which regions hold one
    position, and `mode_weights` gives the exact weight of each mode.
    """

    dim: int
    logdensity_fn: LogDensityFn
    log_evidence: float | None = None
    mean_logdensity: float | None = None
    sample: Callable[[PRNGKeyArray, int], Points] | None = None
    mode_indicators: Callable[[Vector], Bool[Array, " modes"]] | None = None
    mode_weights: Float[np.ndarray, " modes"] | None = None
    prior: Base | None = None
    responsibilities: Callable[[Vector], Float[Array, " modes"]] | None = None

    @property
    def initial_position(self) -> Vector:
        return jnp.zeros(self.dim)

    def estimate_weights(self, draws: Float[Array, "... dim"]) -> Float[np.ndarray, " modes"]:
        """The estimate of `mode_weights` from draws. Overlapping modes share a draw."""
        membership = self.responsibilities or self.mode_indicators
        if membership is None:
            raise ValueError("this target has no known modes")
        shares = jax.jit(jax.vmap(membership))(np.reshape(draws, (-1, self.dim)))
        return np.asarray(shares, float).mean(axis=0)
