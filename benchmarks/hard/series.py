"""Time series whose posteriors are staircases or ridges, or have a sign at every step."""

from itertools import combinations_with_replacement

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import ArrayLike, Float
from scipy import stats
from scipy.special import gammaln, logsumexp, softmax

from benchmarks.hard.problem import (
    Answer,
    Draws,
    Problem,
    Scalar,
    Vector,
    worst_moment,
    worst_share,
)
from benchmarks.hard.quadrature import chain_marginals, midpoints

GROWTH_SD = np.sqrt(10)

_SHAPE, _RATE = 2, 0.5  # of the gamma prior on each Poisson rate


def changes(seed: int = 0, cuts: int = 3, days: int = 90) -> Problem:
    """Change points in daily Poisson counts, and then the log rate of each stretch."""
    counts = np.random.default_rng(seed).poisson(np.repeat([3.0, 7, 3.5, 1, 4], days // 5))
    noons, constant = np.arange(days) + 0.5, -gammaln(counts + 1).sum()
    normaliser = _SHAPE * np.log(_RATE) - gammaln(_SHAPE)

    def logdensity_fn(x: Vector) -> Scalar:
        times, log_rates = x[:cuts], x[cuts:]
        prior = jnp.sum(normaliser + _SHAPE * log_rates - _RATE * jnp.exp(log_rates))
        daily = log_rates[(noons[:, None] > times).sum(axis=1)]
        return prior - cuts * np.log(days) + jnp.sum(counts * daily - jnp.exp(daily)) + constant

    def solve() -> Answer:
        # A cut matters only by the number of noons before it, and the rates integrate out.
        passed = np.sort(np.indices([days + 1] * cuts).reshape(cuts, -1).T, axis=1)
        edges = np.pad(passed, [(0, 0), (1, 1)], constant_values=(0, days))
        totals, lengths = np.diff(np.append(0, counts.cumsum())[edges]), np.diff(edges)
        stretches = gammaln(_SHAPE + totals) - (_SHAPE + totals) * np.log(_RATE + lengths)
        cells = np.where(passed % days == 0, 0.5, 1) / days
        log_masses = (stretches + normaliser).sum(axis=1) + np.log(cells).sum(axis=1) + constant
        marks = np.arange(4, days, 5)
        before = np.tensordot(softmax(log_masses), passed[..., None] <= marks, 1)

        def error(draws: Draws) -> float:
            return worst_share(np.sort(draws[:, :cuts])[..., None] < marks + 0.5, before)

        return Answer(float(logsumexp(log_masses)), error)

    position = np.append(np.linspace(2, 7, cuts) * days / 9, np.ones(cuts + 1))
    is_time = np.arange(len(position)) < cuts
    bounds = np.where(is_time, 0, -np.inf), np.where(is_time, days, np.inf)
    return Problem(logdensity_fn, position, solve, 0.03, bounds)


def growth(steps: int = 25, seed: int = 0) -> Problem:
    """The path of a nonlinear state-space model, seen only through its square."""
    rng, sd, path = np.random.default_rng(seed), GROWTH_SD, np.zeros(steps + 1)
    for t in range(steps):
        path[t + 1] = next_state(path[t], t) + sd * rng.normal()
    data = path[1:] ** 2 / 20 + rng.normal(size=steps)

    def logdensity_fn(x: Vector) -> Scalar:
        expected = next_state(jnp.append(0.0, x[:-1]), np.arange(steps))
        return jnp.sum(norm.logpdf(x, expected, sd) + norm.logpdf(data, x**2 / 20))

    def solve() -> Answer:
        grid, width = midpoints(-32, 32, 1280)
        sites = stats.norm.pdf(data[:, None], grid**2 / 20) * width
        sites[0] *= stats.norm.pdf(grid, next_state(0.0, 0), sd)

        def link(t: int) -> Float[np.ndarray, "grid grid"]:
            return stats.norm.pdf(grid, next_state(grid[:, None], t + 1), sd)

        log_evidence, laws = chain_marginals(sites, link)
        return Answer(log_evidence, lambda draws: worst_share(draws > 0, laws @ (grid > 0)))

    return Problem(logdensity_fn, np.ones(steps), solve, 0.03)


def next_state(x: ArrayLike, t: ArrayLike) -> ArrayLike:
    """The growth model's expected state at step `t`, after the state `x`."""
    return x / 2 + 25 * x / (1 + x**2) + 8 * np.cos(1.2 * t)


def decays(seed: int = 0, count: int = 25) -> Problem:
    """Three exponentials, for data that hold two. The spare one fades, or copies another.

    The position is the log rates and then the amplitudes, which integrate out. The error is that
    of the slowest rate, which has a long thin tail.
    """
    rng, times, noise = np.random.default_rng(seed), np.geomspace(0.05, 8, count), 0.05
    data = 2 * np.exp(-0.3 * times) + 3 * np.exp(-3 * times) + noise * rng.normal(size=count)
    rate_sd, amplitude_sd = 1.5, 5

    def logdensity_fn(x: Vector) -> Scalar:
        prior = norm.logpdf(x[:3], 0, rate_sd).sum() + norm.logpdf(x[3:], 0, amplitude_sd).sum()
        return (
            prior + norm.logpdf(data, x[3:] @ jnp.exp(-jnp.exp(x[:3, None]) * times), noise).sum()
        )

    def solve() -> Answer:
        grid, width = midpoints(-7, 7, 200)
        curves = np.exp(-np.exp(grid[:, None]) * times) / noise
        cells = np.array(list(combinations_with_replacement(range(len(grid)), 3)))
        orders = np.array([1, 3, 6])[(np.diff(cells) > 0).sum(axis=1)]
        precisions = (curves @ curves.T)[cells[..., None], cells[:, None]]
        precisions += np.eye(3) / amplitude_sd**2
        pulls = (curves @ data / noise)[cells]
        fits = (np.linalg.solve(precisions, pulls[..., None])[..., 0] * pulls).sum(axis=1)
        log_masses = (fits - np.linalg.slogdet(precisions * amplitude_sd**2)[1]) / 2
        log_masses += stats.norm.logpdf(grid, 0, rate_sd)[cells].sum(axis=1) + np.log(orders)
        constant = stats.norm.logpdf(data, 0, noise).sum() + 3 * np.log(width)
        law, slowest = softmax(log_masses), grid[cells[:, :1]]
        return Answer(
            logsumexp(log_masses) + constant,
            lambda draws: worst_moment(draws[:, :3].min(axis=1, keepdims=True), slowest, law),
        )

    return Problem(logdensity_fn, np.array([-1.0, 0, 1, 1, 1, 1]), solve, 0.1)
