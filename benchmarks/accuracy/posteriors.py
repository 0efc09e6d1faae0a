"""Posteriors with no exact answer, and the long NUTS runs that stand in for one."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.util import run_inference_algorithm
from jax.scipy.stats import cauchy, norm
from jaxtyping import Array, Float

from blackjax_mfm.base import LogDensityFn, Scalar, Vector
from blackjax_mfm.targets import Target

# Rubin (1981), as tabulated in Gelman et al., Bayesian Data Analysis.
SCHOOL_EFFECTS = np.array([28.0, 8, -3, 7, -1, 1, 18, 12])
SCHOOL_ERRORS = np.array([15.0, 10, 16, 11, 9, 11, 10, 18])

Start = Float[np.ndarray, " dim"]
Draws = Float[np.ndarray, "draws dim"]


def posterior(name: str) -> Target:
    logdensity_fn, start = _with_start(name)
    return Target(len(start), logdensity_fn)


def reference_draws(name: str) -> Draws:
    if name != "centred schools":
        return _nuts_draws(*_with_start(name))
    # NUTS cannot enter the centred funnel, so its draws come from the other form.
    draws = reference_draws("schools").copy()
    draws[:, 2:] = draws[:, :1] + np.exp(draws[:, 1:2]) * draws[:, 2:]
    return draws


def _with_start(name: str) -> tuple[LogDensityFn, Start]:
    return {
        "schools": (schools_noncentred, np.zeros(10)),
        "centred schools": (schools_centred, np.zeros(10)),
        "logistic": (logistic_regression(), np.zeros(8)),
        "raw regression": raw_regression(),
    }[name]


def _school_terms(mu: Scalar, log_tau: Scalar, theta: Float[Array, " 8"]) -> Scalar:
    prior = norm.logpdf(mu, 0, 5) + cauchy.logpdf(jnp.exp(log_tau), 0, 5) + jnp.log(2.0) + log_tau
    return prior + norm.logpdf(SCHOOL_EFFECTS, theta, SCHOOL_ERRORS).sum()


def schools_noncentred(x: Vector) -> Scalar:
    return _school_terms(x[0], x[1], x[0] + jnp.exp(x[1]) * x[2:]) + norm.logpdf(x[2:]).sum()


def schools_centred(x: Vector) -> Scalar:
    return _school_terms(x[0], x[1], x[2:]) + norm.logpdf(x[2:], x[0], jnp.exp(x[1])).sum()


def logistic_regression(rows: int = 200, dim: int = 8) -> LogDensityFn:
    rng = np.random.default_rng(0)
    design = np.column_stack([np.ones(rows), rng.normal(size=(rows, dim - 1))])
    signs = np.where(rng.logistic(size=rows) < design @ rng.normal(size=dim), 1.0, -1.0)
    return lambda x: jax.nn.log_sigmoid(signs * (design @ x)).sum() + norm.logpdf(x, 0, 5).sum()


def raw_regression(rows: int = 200) -> tuple[LogDensityFn, Start]:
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

    def logdensity_fn(x: Vector) -> Scalar:
        prior = norm.logpdf(x[:4], 0, 1e6).sum() + norm.logpdf(x[4], 0, 10)
        return prior + norm.logpdf(prices, design @ x[:4], jnp.exp(x[4])).sum()

    return logdensity_fn, np.append(np.linalg.lstsq(design, prices)[0], np.log(5000))


def _nuts_draws(logdensity_fn: LogDensityFn, start: Start) -> Draws:
    with jax.enable_x64():
        warmup = blackjax.window_adaptation(
            blackjax.nuts, logdensity_fn, is_mass_matrix_diagonal=False, target_acceptance_rate=0.95
        )
        (state, parameters), _ = warmup.run(jax.random.key(0), jnp.asarray(start, float), 2000)
        nuts = blackjax.nuts(logdensity_fn, **parameters)
        _, draws = run_inference_algorithm(
            jax.random.key(1), nuts, 40_000, state, transform=lambda state, _: state.position
        )
        return np.asarray(draws)
