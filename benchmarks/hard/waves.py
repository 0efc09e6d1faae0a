"""A gravitational wave heard by two detectors: a ring on the sky, with hundreds of ripples."""

from collections.abc import Callable

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Complex, Float
from scipy.special import i0e, logsumexp, softmax

from benchmarks.hard.problem import Answer, Draws, Problem, Scalar, Vector, worst_share
from benchmarks.hard.quadrature import midpoints

# Distance and phase; then the geometry: tilt, polarisation, time, longitude and latitude.
_LOWER = np.array([0.1, 0, 0, 0, -0.1, 0, -np.pi / 2])
_UPPER = np.array([6, 2 * np.pi, np.pi, np.pi, 0.1, 2 * np.pi, np.pi / 2])
_TRUE_DISTANCE, _TRUE_GEOMETRY = 3, np.array([0.4, 2.6, 0.0, 1.4, -0.9])
_ARMS = np.array([[[1, 0, 0], [0, 1, 0]], [[0.88, 0.13, -0.457], [-0.146, 0.989, 0]]])
_TENSORS = np.einsum("a,dai,daj->dij", [0.5, -0.5], _ARMS, _ARMS)
_PLACES = np.array([[0, 0, 0], [0.0097, 0, -0.0024]])  # in light seconds
_FREQUENCIES = np.arange(25, 400, 2.0)
_TIMES, _TICK = np.linspace(-0.13, 0.13, 4161, retstep=True)

_BATCHES, _BATCH = 60, 500_000  # draws of the geometry, for the answer
_NEAR = 0.15  # of the prior's times: the rest, far from the true one, hold no mass
_HOPELESS, _THINNED = 22, 6  # nats below the expected peak, and below the best draw

Geometry = Float[Array, " 5"]
Overlaps = Callable[[Geometry], tuple[Complex[Array, ""], Scalar]]


def sky(seed: int = 0, snr: float = 10.0) -> Problem:
    """The source is uniform in volume, and isotropic in its place and its orientation."""
    overlaps = _matched_filter(np.random.default_rng(seed), snr)

    def logdensity_fn(x: Vector) -> Scalar:
        (distance, phase, tilt), (match, power) = x[:3], overlaps(x[2:])
        slants = jnp.abs(jnp.sin(tilt) * jnp.cos(x[6])) / 4
        prior = _distance_prior(distance) * slants / np.prod((_UPPER - _LOWER)[[1, 3, 4, 5]])
        return (
            jnp.log(prior) + (match * jnp.exp(2j * phase)).real / distance - power / distance**2 / 2
        )

    position, periodic = np.array([2.0, 1, 1, 1, 0, 1, 0]), np.isin(np.arange(7), [1, 3, 5])
    bounds = _LOWER, _UPPER
    return Problem(logdensity_fn, position, lambda: _solve(overlaps, snr), 0.04, bounds, periodic)


def _distance_prior(distance: Scalar) -> Scalar:
    return 3 * distance**2 / (_UPPER[0] ** 3 - _LOWER[0] ** 3)


def _responses(geometry: Geometry) -> tuple[Complex[Array, " 2"], Float[Array, " 2"]]:
    """Each detector's amplitude, and the time at which the wave reaches it."""
    tilt, turn, time, longitude, latitude = geometry
    outward = jnp.stack([jnp.cos(longitude), jnp.sin(longitude), 0])
    east = jnp.stack([-outward[1], outward[0], 0])
    north = jnp.cos(latitude) * np.array([0, 0, 1]) - jnp.sin(latitude) * outward
    first = east * jnp.cos(turn) + north * jnp.sin(turn)
    second = north * jnp.cos(turn) - east * jnp.sin(turn)
    plus = _TENSORS @ first @ first - _TENSORS @ second @ second
    cross = 2 * _TENSORS @ first @ second
    amplitudes = plus * (1 + jnp.cos(tilt) ** 2) / 2 - 1j * cross * jnp.cos(tilt)
    return amplitudes, time - _PLACES @ jnp.cross(east, north)


def _matched_filter(rng: np.random.Generator, snr: float) -> Overlaps:
    """Simulates the data. Gives a wave's overlaps with them and with itself, at distance 1."""
    spectrum = _FREQUENCIES ** (-7 / 3) / (1 + (70 / _FREQUENCIES) ** 5)
    spectrum /= spectrum.sum()
    amplitudes, arrivals = map(np.asarray, _responses(_TRUE_GEOMETRY))
    gain, cycles = snr / np.linalg.norm(amplitudes), 2j * np.pi * _FREQUENCIES
    signal = gain * amplitudes.conj()[:, None] * spectrum * np.exp(cycles * arrivals[:, None])
    noise = np.sqrt(spectrum) * (rng.normal(size=(2, len(spectrum), 2)) @ [1, 1j])
    series = jnp.asarray((signal + noise) @ np.exp(-cycles[:, None] * _TIMES))

    def overlaps(geometry: Geometry) -> tuple[Complex[Array, ""], Scalar]:
        amplitudes, arrivals = _responses(geometry)
        amplitudes, ticks = _TRUE_DISTANCE * gain * amplitudes, (arrivals - _TIMES[0]) / _TICK
        index = jnp.floor(ticks).astype(int)
        before, after = series[np.arange(2), index], series[np.arange(2), index + 1]
        match = amplitudes @ (before + (ticks - index) * (after - before))
        return match, jnp.sum(amplitudes.real**2 + amplitudes.imag**2)

    return overlaps


def _solve(overlaps: Overlaps, snr: float) -> Answer:
    """Phase and distance integrate out, and plain Monte Carlo does the geometry."""
    rng, evaluate, parts = np.random.default_rng(0), jax.jit(jax.vmap(overlaps)), []
    for _ in range(_BATCHES):
        geometry = rng.uniform(_LOWER[2:], _UPPER[2:], (_BATCH, 5))
        geometry[:, 0] = np.arccos(rng.uniform(-1, 1, _BATCH))
        geometry[:, 2] *= _NEAR
        geometry[:, 4] = np.arcsin(rng.uniform(-1, 1, _BATCH))
        matches, powers = map(np.abs, evaluate(geometry))
        rows = matches**2 / powers / 2 > snr**2 / 2 - _HOPELESS
        parts.append((geometry[rows], matches[rows], powers[rows]))
    geometry, matches, powers = map(np.concatenate, zip(*parts, strict=True))

    peaks = matches**2 / powers / 2
    chances = np.minimum(np.exp(peaks - peaks.max() + _THINNED), 1)
    rows = rng.random(len(chances)) < chances
    log_masses = np.full(rows.sum(), -np.inf)
    distances, width = midpoints(_LOWER[0], _UPPER[0], 300)
    for distance in distances:
        pull, cost = matches[rows] / distance, powers[rows] / distance**2 / 2
        cell = np.log(i0e(pull) * _distance_prior(distance) * width / chances[rows])
        log_masses = np.logaddexp(log_masses, pull - cost + cell)
    shares = softmax(log_masses) @ _regions(geometry[rows])
    log_evidence = logsumexp(log_masses) + np.log(_NEAR / _BATCHES / _BATCH)
    return Answer(log_evidence, lambda draws: worst_share(_regions(draws[:, 2:]), shares))


def _regions(geometry: Draws) -> Bool[np.ndarray, "draws 6"]:
    """Face on or off; parts of the ring; and half of the polarisations."""
    return geometry[:, [0, 0, 4, 4, 3, 1]] < [np.pi / 2, 0.5, -0.9, 0, 1.5, np.pi / 2]
