"""Sinusoids in sparse data with unit noise.

Their amplitudes have normal priors and integrate out, which leaves a grid over the frequencies.
"""

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Float
from scipy.special import logsumexp, softmax

from benchmarks.hard.problem import (
    Answer,
    Draws,
    Problem,
    Scalar,
    Vector,
    total_variation,
    worst_share,
)
from benchmarks.hard.quadrature import Grid, midpoints

AMPLITUDE_PRIOR_SD = 2.0

Series = Float[np.ndarray, " times"]


def tones(k: int = 2, seed: int = 0) -> Problem:
    """One or two tones, seen on 40 nights, so that each has an alias.

    The position is k frequencies, k sine amplitudes and k cosine amplitudes.
    """
    if k not in (1, 2):
        raise ValueError(f"k must be 1 or 2, got {k}")
    rng = np.random.default_rng(seed)
    times = np.sort(rng.choice(200, 40, replace=False) + 0.03 * rng.normal(size=40)) - 100
    data = 1.6 * np.sin(2 * np.pi * 0.171 * times + 1) + rng.normal(size=40)
    if k == 2:
        data += 1.1 * np.sin(2 * np.pi * 0.0523 * times)

    def logdensity_fn(x: Vector) -> Scalar:
        return _log_joint(times, data, x[:k], x[k:])

    def solve() -> Answer:
        grid, width = midpoints(0, 1, 4000)
        log_mass = (_one_tone if k == 1 else _first_of_two_tones)(times, data, grid)
        bands = softmax(log_mass).reshape(20, -1).sum(axis=1)
        return Answer(
            logsumexp(log_mass) + k * np.log(width),
            lambda draws: total_variation((20 * draws[:, 0]).astype(int), bands),
        )

    position = np.append(np.linspace(0.3, 0.6, k), np.zeros(2 * k))
    bounds = np.repeat([0, -np.inf], [k, 2 * k]), np.repeat([1, np.inf], [k, 2 * k])
    return Problem(logdensity_fn, position, solve, 0.04, bounds)


def weak_period(seed: int = 0) -> Problem:
    """A faint signal in 4,000 days. Its peak is one of some 2,000, and has about 0.99 of the mass.

    The position is the log period, flat from 2 to 1,000 days, and the two amplitudes.
    """
    rng, span, shortest, longest = np.random.default_rng(seed), 4000, 2.0, 1000.0
    times, frequency = rng.uniform(-span / 2, span / 2, 100), 1 / rng.uniform(5, 10)
    # The noise neither helps nor hides the signal, so that every seed's peak is as high.
    plane = np.linalg.qr(_waves(times, np.array([frequency]))[0].T)[0]
    noise, phase = rng.normal(size=len(times)), rng.uniform(0, 2 * np.pi)
    data = noise + plane @ (5.8 * np.array([np.cos(phase), np.sin(phase)]) - noise @ plane)
    log_prior = -np.log(np.log(longest / shortest))

    def logdensity_fn(x: Vector) -> Scalar:
        return _log_joint(times, data, jnp.exp(-x[:1]), x[1:]) + log_prior

    def in_peak(frequencies: Grid) -> np.ndarray:
        return np.abs(frequencies - frequency) < 1 / span

    def solve() -> Answer:
        # The peaks are equally wide in frequency, so the grid is even in that.
        grid, width = midpoints(1 / longest, 1 / shortest, 40_000)
        log_mass = _one_tone(times, data, grid) + np.log(width / grid) + log_prior

        def error(draws: Draws) -> float:
            return worst_share(in_peak(np.exp(-draws[:, 0])), softmax(log_mass) @ in_peak(grid))

        return Answer(logsumexp(log_mass), error)

    lower, upper = [np.log(shortest), -np.inf, -np.inf], [np.log(longest), np.inf, np.inf]
    bounds = np.array(lower), np.array(upper)
    return Problem(logdensity_fn, np.array([np.log(100), 0, 0]), solve, 0.03, bounds)


def _log_joint(
    times: Series, data: Series, frequencies: Float[Array, " k"], amplitudes: Float[Array, " 2*k"]
) -> Scalar:
    phases, (sines, cosines) = 2 * np.pi * times[:, None] * frequencies, amplitudes.reshape(2, -1)
    fit = jnp.sin(phases) @ sines + jnp.cos(phases) @ cosines
    return norm.logpdf(data, fit).sum() + norm.logpdf(amplitudes, 0, AMPLITUDE_PRIOR_SD).sum()


def _waves(times: Series, grid: Grid) -> Float[np.ndarray, "grid 2 times"]:
    phases = 2 * np.pi * np.outer(grid, times)
    return np.stack([np.sin(phases), np.cos(phases)], axis=1)


def _whitened_waves(times: Series, grid: Grid) -> tuple[Float[np.ndarray, "grid 2 times"], Grid]:
    """The waves in units of their amplitudes' posterior, and the log of each Occam factor."""
    waves = AMPLITUDE_PRIOR_SD * _waves(times, grid)
    roots = np.linalg.cholesky(np.eye(2) + waves @ waves.mT)
    return np.linalg.inv(roots) @ waves, -np.log(roots[:, 0, 0] * roots[:, 1, 1])


def _one_tone(times: Series, data: Series, grid: Grid) -> Grid:
    """The log likelihood of each frequency."""
    waves, log_occam = _whitened_waves(times, grid)
    silence = -(data @ data + len(data) * np.log(2 * np.pi)) / 2
    return silence + log_occam + ((waves @ data) ** 2).sum(axis=1) / 2


def _first_of_two_tones(times: Series, data: Series, grid: Grid) -> Grid:
    """The log likelihood of each frequency, summed over the grid for a second one."""
    waves, log_occam = _whitened_waves(times, grid)
    sines, cosines = np.ascontiguousarray(waves.transpose(1, 2, 0))
    gains = []
    for first in np.array_split(waves, len(grid) // 8):  # few enough to stay in the cache
        # Given the first tone, the second's precision is the Schur complement [[a, b], [b, c]].
        left = data - np.einsum("gi,git->gt", first @ data, first)
        u, v = left @ sines, left @ cosines
        p, q = np.tensordot(first, sines, 1), np.tensordot(first, cosines, 1)
        a, b, c = 1 - (p * p).sum(axis=1), -(p * q).sum(axis=1), 1 - (q * q).sum(axis=1)
        det = a * c - b * b
        fit = (c * u * u - 2 * b * u * v + a * v * v) / det
        gains.append(logsumexp(log_occam + (fit - np.log(det)) / 2, axis=1))
    return _one_tone(times, data, grid) + np.concatenate(gains)
