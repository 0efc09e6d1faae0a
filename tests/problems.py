"""Targets that only the tests use."""

import itertools

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import cauchy, norm
from scipy.special import logsumexp, softmax

from blackjax_mfm import targets

# Rubin (1981), as tabulated in Gelman et al., Bayesian Data Analysis.
SCHOOL_EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
SCHOOL_ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])


def three_unequal_modes(dim=20, seed=0):
    means = 3 * np.random.default_rng(seed).normal(size=(3, dim))
    return targets.gaussian_mixture(means, [[0.6], [1.0], [0.8]], [0.6, 0.3, 0.1])


def _school_terms(mu, log_tau, theta):
    prior = norm.logpdf(mu, 0, 5) + cauchy.logpdf(jnp.exp(log_tau), 0, 5) + jnp.log(2.0) + log_tau
    return prior + norm.logpdf(SCHOOL_EFFECTS, theta, SCHOOL_ERRORS).sum()


def schools_noncentred(x):
    return _school_terms(x[0], x[1], x[0] + jnp.exp(x[1]) * x[2:]) + norm.logpdf(x[2:]).sum()


def schools_centred(x):
    return _school_terms(x[0], x[1], x[2:]) + norm.logpdf(x[2:], x[0], jnp.exp(x[1])).sum()


def logistic_regression(rows=200, dim=8):
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(rows), rng.normal(size=(rows, dim - 1))])
    signs = np.where(rng.logistic(size=rows) < design @ rng.normal(size=dim), 1.0, -1.0)
    return lambda x: jax.nn.log_sigmoid(signs * (design @ x)).sum() + norm.logpdf(x, 0, 5).sum()


def raw_regression(rows=200):
    """Prices on raw covariates, intercept 50,000. Also gives the least-squares point."""
    rng = np.random.default_rng(0)
    design = np.column_stack(
        [
            np.ones(rows),
            rng.normal(1500, 400, rows),
            rng.normal(1985, 15, rows),
            rng.normal(0, 0.01, rows),
        ]
    )
    prices = design @ [50_000, 120, 10, 2e5] + rng.normal(0, 5000, rows)

    def logdensity_fn(x):
        prior = norm.logpdf(x[:4], 0, 1e6).sum() + norm.logpdf(x[4], 0, 10)
        return prior + norm.logpdf(prices, design @ x[:4], jnp.exp(x[4])).sum()

    return logdensity_fn, np.append(np.linalg.lstsq(design, prices)[0], np.log(5000))


def banana():
    """Haario's twisted Gaussian, whose arms reach far from the mode."""
    return targets.Target(
        2, lambda x: -(x[0] ** 2) / 200 - (x[1] + x[0] ** 2 / 10 - 10) ** 2 / 2, np.log(20 * np.pi)
    )


def two_well_product(dim, right, scale, weight):
    """Each coordinate is standard normal, but for a well of `weight` at `right`."""

    def logdensity_fn(x):
        parts = np.log1p(-weight) + norm.logpdf(x), np.log(weight) + norm.logpdf(x, right, scale)
        return jnp.logaddexp(*parts).sum()

    cut = right / (1 + scale)
    beyond = (1 - weight) * norm.sf(cut) + weight * norm.sf(cut, right, scale)
    return targets.Target(
        dim,
        logdensity_fn,
        0.0,
        mode_indicators=lambda x: x > cut,
        mode_weights=np.full(dim, beyond),
    )


def coupled_wells(dim=8):
    """A chain of double wells whose neighbours attract: a mixture of 2**dim Gaussians."""
    precision = 8 * np.eye(dim) - 0.075 * (np.eye(dim, k=1) + np.eye(dim, k=-1))
    tilt, covariance = np.linspace(-0.2, 0.2, dim), np.linalg.inv(precision)
    signs = np.array(list(itertools.product([-1, 1], repeat=dim)))
    pulls = 16 * signs + tilt
    log_masses = ((pulls @ covariance) * pulls).sum(axis=1) / 2 - 16 * dim

    def logdensity_fn(x):
        return x @ (tilt - precision @ x / 2) + jnp.sum(jnp.logaddexp(16 * x, -16 * x) - 16)

    return targets.Target(
        dim,
        logdensity_fn,
        logsumexp(log_masses) + np.linalg.slogdet(2 * np.pi * covariance)[1] / 2,
        mode_indicators=lambda x: x > 0,
        mode_weights=softmax(log_masses) @ (signs > 0),
    )


def two_groups_of_wells(dim):
    """Two far groups of 2**dim modes, and the lighter group has the lower peaks."""

    def group(x, weight):
        left, right = norm.logpdf(x, -2, 0.3), norm.logpdf(x, 2, 0.3)
        return jnp.logaddexp(np.log1p(-weight) + left, np.log(weight) + right).sum()

    return targets.Target(
        dim,
        lambda x: jnp.logaddexp(np.log(0.7) + group(x, 0.6), np.log(0.3) + group(x - 9, 0.5)),
        0.0,
        mode_indicators=lambda x: jnp.append(x > 0, x[0] > 4.5),
        mode_weights=np.append(np.full(dim, 0.72), 0.3),
    )
