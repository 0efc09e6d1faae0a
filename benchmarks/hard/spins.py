"""Continuous models of magnets."""

import itertools

import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from scipy.special import logsumexp, softmax

from benchmarks.hard.problem import Answer, Problem, Scalar, Vector, worst_share


def spin_glass(dim: int = 20, seed: int = 0, beta: float = 1.5) -> Problem:
    """Sherrington-Kirkpatrick spins, relaxed to a mixture with one unit normal for each state.

    The error is that of the worst coordinate's mean, in its sds.
    """
    rng = np.random.default_rng(seed)
    upper = np.triu(rng.normal(size=(dim, dim)), 1) * beta / np.sqrt(dim)
    fields = 0.1 * rng.normal(size=dim)
    values, vectors = np.linalg.eigh(upper + upper.T)
    root = vectors * np.sqrt(values - values[0] + 0.1)  # of the couplings, made positive definite

    def logdensity_fn(x: Vector) -> Scalar:
        pulls = root @ x + fields
        return norm.logpdf(x).sum() + jnp.logaddexp(pulls, -pulls).sum()

    def states(spins: slice) -> tuple[np.ndarray, np.ndarray]:
        signs = np.array(list(itertools.product([-1.0, 1.0], repeat=len(fields[spins]))))
        centres = signs @ root[spins]
        return centres, (centres**2).sum(axis=1) / 2 + signs @ fields[spins]

    def solve() -> Answer:
        # A state's centre is the sum of its halves', so all states fit in one matrix of weights.
        (a, log_a), (b, log_b) = states(slice(dim // 2)), states(slice(dim // 2, None))
        log_weights = log_a[:, None] + log_b + a @ b.T
        weights = softmax(log_weights)
        on_a, on_b = weights.sum(axis=1), weights.sum(axis=0)
        mean = on_a @ a + on_b @ b
        square = 1 + on_a @ a**2 + on_b @ b**2 + 2 * (a * (weights @ b)).sum(axis=0)
        sd = np.sqrt(square - mean**2)
        return Answer(logsumexp(log_weights), lambda x: np.abs((x.mean(axis=0) - mean) / sd).max())

    return Problem(logdensity_fn, np.zeros(dim), solve, 0.1)


def phi4(side: int = 16) -> Problem:
    """A scalar field on a square lattice, in its ordered phase. Either sign is as likely."""
    hopping, quartic = 0.3, 0.022

    def logdensity_fn(x: Vector) -> Scalar:
        field = x.reshape(side, side)
        bonds = field * (jnp.roll(field, 1, axis=0) + jnp.roll(field, 1, axis=1))
        return (2 * hopping * bonds - (1 - 2 * quartic) * field**2 - quartic * field**4).sum()

    answer = Answer(None, lambda draws: worst_share(draws.mean(axis=1) > 0, 0.5))
    return Problem(logdensity_fn, np.zeros(side**2), lambda: answer, 0.03)
