"""Planets in a star's radial velocities: the EPRV3 evidence challenge (Nelson et al. 2020).

Its data are not distributed here. Set `EPRV3` to a folder with the `rvs_000N.txt` files of
EPRV3EvidenceChallenge/Inputs (MIT licence), or pass a table of your own.
"""

import os
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from benchmarks.hard.problem import Answer, Draws, Problem, Scalar, Vector, total_variation

# By (planets, dataset), where the challenge's long importance-sampling and Chib entries agree.
LOG10_EVIDENCE = {(0, 1): -211.977, (1, 1): -193.675, (1, 2): -167.678, (1, 3): -163.357}

Series = Float[np.ndarray, " times"]
Table = Float[np.ndarray, "times 3"]  # day, velocity and its error, in m/s


def planets(k: int = 1, dataset: int = 1, table: Table | None = None) -> Problem:
    """k planets under the challenge's broad prior, mapped to the unit cube.

    The position is the jitter, the star's own velocity, and five elements for each planet:
    period, amplitude, eccentricity, and two phases. A `table` takes the place of `dataset`.
    """
    log10_evidence = LOG10_EVIDENCE.get((k, dataset)) if table is None else None
    times, velocities, errors = (_challenge_table(dataset) if table is None else table).T
    # Jitter adds to the eigenvalues alone, so one decomposition serves every evaluation.
    variances, axes = np.linalg.eigh(_noise_covariance(times, errors))

    def logdensity_fn(u: Vector) -> Scalar:
        jitter, offset = 100 ** u[0] - 1, 2000 * (u[1] - 0.5)
        pulls = jax.vmap(_pull, (None, 0))(times, u[2:].reshape(k, 5))
        residuals = velocities - offset - pulls.sum(axis=0)
        return norm.logpdf(residuals @ axes, 0, jnp.sqrt(variances + jitter**2)).sum()

    def error(draws: Draws) -> float:
        """Each label should be the innermost planet equally often, and given the other
        parameters the star's own velocity is exactly normal."""
        slope = jax.grad(logdensity_fn)
        slopes, bends = jax.lax.map(
            lambda u: jax.jvp(slope, (u,), (jnp.eye(len(u))[1],)), draws, batch_size=256
        )
        scores = np.asarray(slopes[:, 1] / jnp.sqrt(-bends[:, 1]))
        local = max(abs(scores.mean()), abs(scores.std() - 1)) / 2  # about a total variation
        labels = total_variation(draws[:, 2::5].argmin(axis=1), np.full(k, 1 / k)) if k else 0.0
        return max(local, labels)

    answer = Answer(None if log10_evidence is None else log10_evidence * np.log(10), error)
    position = np.append([0.3, 0.5], np.linspace(0.3, 0.6, 5 * k))
    periodic = np.array([False] * 2 + [False, False, False, True, True] * k)
    return Problem(logdensity_fn, position, lambda: answer, 0.04, (0.0, 1.0), periodic)


def simulated_velocities(k: int = 1, seed: int = 0) -> Table:
    """200 nights in 600 days, with k planets of 8 to 110 days and 3 to 7 m/s."""
    rng = np.random.default_rng(seed)
    times, errors = np.sort(rng.uniform(0, 600, 200)), rng.uniform(0.5, 1.5, 200)
    elements = rng.uniform([0.2, 0.2, 0, 0, 0], [0.5, 0.3, 0.9, 1, 1], (k, 5))
    noise = np.linalg.cholesky(_noise_covariance(times, errors)) @ rng.normal(size=200)
    return np.column_stack([times, noise + sum(_pull(times, u) for u in elements), errors])


def _challenge_table(dataset: int) -> Table:
    if not (folder := os.environ.get("EPRV3")):
        raise FileNotFoundError("set EPRV3 to the folder of the challenge's data, or pass `table`")
    return np.loadtxt(Path(folder, f"rvs_{dataset:04d}.txt"))


def _noise_covariance(times: Series, errors: Series) -> Float[np.ndarray, "times times"]:
    """Measurement error, and spots that turn with the star in 20 days and fade in 50."""
    lags = times[:, None] - times
    distances = (np.sin(np.pi * lags / 20) / 0.5) ** 2 + (lags / 50) ** 2
    return 3 * np.exp(-distances / 2) + np.diag(errors**2)


def _pull(times: Series, u: Float[Array, " 5"]) -> Float[Array, " times"]:
    """The velocity that one planet gives its star, from the prior quantiles of its elements."""
    period, amplitude, periastron = 1.25 * 8000 ** u[0], 1000 ** u[1] - 1, 2 * np.pi * u[3]
    e = 0.2 * jnp.sqrt(-2 * jnp.log1p(u[2] * np.expm1(-12.5)))  # Rayleigh, cut off at 1
    anomaly = _eccentric_anomaly(2 * np.pi * ((times - 300) / period + u[4]), e)
    distance = 1 - e * jnp.cos(anomaly)
    cos_true = (jnp.cos(anomaly) - e) / distance
    sin_true = jnp.sqrt(1 - e**2) * jnp.sin(anomaly) / distance
    return amplitude * ((cos_true + e) * jnp.cos(periastron) - sin_true * jnp.sin(periastron))


def _eccentric_anomaly(mean_anomaly: Float[Array, " times"], e: Scalar) -> Float[Array, " times"]:
    """Kepler's equation by Newton's method. At the root, the last step has the whole gradient."""

    def newton(x: Array, mean_anomaly: Array, e: Scalar) -> Array:
        return x - (x - e * jnp.sin(x) - mean_anomaly) / (1 - e * jnp.cos(x))

    fixed_mean, fixed_e = jax.lax.stop_gradient((mean_anomaly, e))
    x = fixed_mean + 0.85 * fixed_e * jnp.sign(jnp.sin(fixed_mean))
    for _ in range(4):
        x = newton(x, fixed_mean, fixed_e)
    return newton(x, mean_anomaly, e)
