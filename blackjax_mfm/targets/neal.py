"""Neal's funnel."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import PRNGKeyArray

from blackjax_mfm.base import Points, Scalar, Vector
from blackjax_mfm.targets.target import Target


def funnel(dim: int = 10) -> Target:
    """x_0 has sd 3 and the others sd exp(x_0 / 2). The indicator marks the neck, x_0 < -3."""
    if dim < 2:
        raise ValueError(f"dim must be at least 2, got {dim}")

    def logdensity_fn(x: Vector) -> Scalar:
        squares = x[1:] ** 2 * jnp.exp(-x[0])
        return norm.logpdf(x[0], scale=3.0) - jnp.sum(squares + x[0] + math.log(2 * math.pi)) / 2

    def sample(key: PRNGKeyArray, n: int) -> Points:
        noise = jax.random.normal(key, (n, dim))
        log_variance = 3 * noise[:, :1]
        return jnp.concatenate([log_variance, jnp.exp(log_variance / 2) * noise[:, 1:]], axis=1)

    return Target(
        dim=dim,
        logdensity_fn=logdensity_fn,
        log_evidence=0.0,
        mean_logdensity=-math.log(3) - dim / 2 * (1 + math.log(2 * math.pi)),
        sample=sample,
        mode_indicators=lambda x: x[:1] < -3,
        mode_weights=np.array([math.erfc(1 / math.sqrt(2)) / 2]),
    )
