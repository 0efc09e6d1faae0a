"""Targets with exact answers."""

import itertools

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy.special import logsumexp, softmax

from blackjax_mfm.base import Scalar, Vector
from blackjax_mfm.targets import BY_NAME, Target, gaussian_mixture


def named(name: str, *arguments: int) -> Target:
    return BY_NAME[name](*arguments)


def three_unequal_modes(dim: int = 20, seed: int = 0) -> Target:
    means = 3 * np.random.default_rng(seed).normal(size=(3, dim))
    return gaussian_mixture(means, [[0.6], [1.0], [0.8]], [0.6, 0.3, 0.1])


def banana() -> Target:
    """Haario's twisted Gaussian, whose arms reach far from the mode."""
    return Target(
        2, lambda x: -(x[0] ** 2) / 200 - (x[1] + x[0] ** 2 / 10 - 10) ** 2 / 2, np.log(20 * np.pi)
    )


def two_well_product(dim: int, right: float, scale: float, weight: float) -> Target:
    """Each coordinate is standard normal, but for a well of `weight` at `right`."""

    def logdensity_fn(x: Vector) -> Scalar:
        parts = np.log1p(-weight) + norm.logpdf(x), np.log(weight) + norm.logpdf(x, right, scale)
        return jnp.logaddexp(*parts).sum()

    cut = right / (1 + scale)
    beyond = (1 - weight) * norm.sf(cut) + weight * norm.sf(cut, right, scale)
    return Target(
        dim,
        logdensity_fn,
        0.0,
        mode_indicators=lambda x: x > cut,
        mode_weights=np.full(dim, beyond),
    )


def coupled_wells(dim: int = 8) -> Target:
    """A chain of double wells whose neighbours attract: a mixture of 2**dim Gaussians."""
    precision = 8 * np.eye(dim) - 0.075 * (np.eye(dim, k=1) + np.eye(dim, k=-1))
    tilt, covariance = np.linspace(-0.2, 0.2, dim), np.linalg.inv(precision)
    signs = np.array(list(itertools.product([-1, 1], repeat=dim)))
    pulls = 16 * signs + tilt
    log_masses = ((pulls @ covariance) * pulls).sum(axis=1) / 2 - 16 * dim

    def logdensity_fn(x: Vector) -> Scalar:
        return x @ (tilt - precision @ x / 2) + jnp.sum(jnp.logaddexp(16 * x, -16 * x) - 16)

    return Target(
        dim,
        logdensity_fn,
        logsumexp(log_masses) + np.linalg.slogdet(2 * np.pi * covariance)[1] / 2,
        mode_indicators=lambda x: x > 0,
        mode_weights=softmax(log_masses) @ (signs > 0),
    )


def two_groups_of_wells(dim: int) -> Target:
    """Two far groups of 2**dim modes, and the lighter group has the lower peaks."""

    def group(x: Vector, weight: float) -> Scalar:
        left, right = norm.logpdf(x, -2, 0.3), norm.logpdf(x, 2, 0.3)
        return jnp.logaddexp(np.log1p(-weight) + left, np.log(weight) + right).sum()

    return Target(
        dim,
        lambda x: jnp.logaddexp(np.log(0.7) + group(x, 0.6), np.log(0.3) + group(x - 9, 0.5)),
        0.0,
        mode_indicators=lambda x: jnp.append(x > 0, x[0] > 4.5),
        mode_weights=np.append(np.full(dim, 0.72), 0.3),
    )
