"""Gaussian mixtures with diagonal covariances."""

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from numpy.typing import ArrayLike

from blackjax_mfm.base import Points, Vector
from blackjax_mfm.targets.target import Target


def gaussian_mixture(means: ArrayLike, scales: ArrayLike, weights: ArrayLike) -> Target:
    """A normalised mixture; `scales` are standard deviations that broadcast against `means`."""
    centres = np.asarray(means, float)
    if centres.ndim != 2:
        raise ValueError(f"means must have shape (modes, dim), got {centres.shape}")
    num_modes, dim = centres.shape
    widths = np.broadcast_to(np.asarray(scales, float), centres.shape)
    shares = np.broadcast_to(np.asarray(weights, float), num_modes)
    if (widths <= 0).any() or (shares <= 0).any():
        raise ValueError("scales and weights must be positive")
    shares = shares / shares.sum()
    log_heights = np.log(shares) - np.log(widths).sum(1) - dim / 2 * np.log(2 * np.pi)

    def log_components(x: Vector) -> Float[Array, " modes"]:
        standardised = (x - jnp.asarray(centres, x.dtype)) / jnp.asarray(widths, x.dtype)
        return jnp.asarray(log_heights, x.dtype) - jnp.sum(standardised**2, axis=1) / 2

    def sample(key: PRNGKeyArray, n: int) -> Points:
        mode_key, noise_key = jax.random.split(key)
        mode = jax.random.choice(mode_key, num_modes, (n,), p=jnp.asarray(shares))
        noise = jax.random.normal(noise_key, (n, dim))
        return jnp.asarray(centres)[mode] + jnp.asarray(widths)[mode] * noise

    return Target(
        dim=dim,
        logdensity_fn=lambda x: jax.nn.logsumexp(log_components(x)),
        log_evidence=0.0,
        sample=sample,
        mode_indicators=lambda x: jnp.arange(num_modes) == jnp.argmax(log_components(x)),
        mode_weights=shares,
        responsibilities=lambda x: jax.nn.softmax(log_components(x)),
    )


def four_modes() -> Target:
    """Unit Gaussians of equal weight at (±8, ±8)."""
    return gaussian_mixture([[8, 8], [-8, 8], [8, -8], [-8, -8]], 1.0, 1.0)


def sixteen_modes(seed: int = 0) -> Target:
    """Means uniform on [-12.8, 12.8]², log variances N(0, 0.25), Dirichlet(4) weights."""
    rng = np.random.default_rng(seed)
    means = rng.uniform(-12.8, 12.8, (16, 2))
    log_variances = rng.normal(0.0, 0.5, (16, 2))
    return gaussian_mixture(means, np.exp(log_variances / 2), rng.dirichlet(np.full(16, 4.0)))


def gmm40(seed: int = 0) -> Target:
    """Forty equal modes of sd 1.313, with means uniform on [-40, 40]²."""
    return gaussian_mixture(np.random.default_rng(seed).uniform(-40, 40, (40, 2)), 1.313, 1.0)


def two_unequal_modes(dim: int = 10) -> Target:
    """Weight 0.7 at +3 with sd 0.5, and 0.3 at -3 with sd 1, in every coordinate."""
    return gaussian_mixture(np.outer([3.0, -3.0], np.ones(dim)), [[0.5], [1.0]], [0.7, 0.3])
