"""Posteriors that are confined to a wedge, or to thin curved sheets."""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import binom, norm
from jaxtyping import Array, ArrayLike, Float
from scipy import stats
from scipy.special import gammaln, logsumexp, softmax

from benchmarks.hard.problem import (
    Answer,
    Draws,
    Problem,
    Scalar,
    Vector,
    total_variation,
    worst_moment,
    worst_share,
)
from benchmarks.hard.quadrature import midpoints

_CURL_WIDENING = 20  # of the variance
JOINT_SD = 0.2  # of an arm's joints but the first, whose sd is 1
_ARM_DRAWS, _ARM_BATCHES = 500_000, 16  # for an error of about 0.01 in log Z


def ordered(dim: int = 12) -> Problem:
    """Normals that must be in order, written with `-inf`: no draw of the prior is allowed."""

    def logdensity_fn(x: Vector) -> Scalar:
        return jnp.where((jnp.diff(x) > 0).all(), norm.logpdf(x).sum(), -jnp.inf)

    def solve() -> Answer:
        grid, ranks = midpoints(-8, 8, 3200)[0][:, None], np.arange(1, dim + 1)
        log_laws = stats.beta.logpdf(stats.norm.cdf(grid), ranks, ranks[::-1]) - grid**2 / 2
        laws = softmax(log_laws, axis=0).T

        def error(draws: Draws) -> float:
            return max(worst_moment(draws[:, [i]], grid, law) for i, law in enumerate(laws))

        return Answer(-gammaln(dim + 1), error)

    return Problem(logdensity_fn, np.linspace(-1, 1, dim), solve, 0.1)


def sheet(dim: int = 4, trials: int = 1_000_000) -> Problem:
    """The data fix only a product of probabilities."""
    hits = trials // 5

    def logdensity_fn(chances: Vector) -> Scalar:
        return binom.logpmf(hits, trials, chances.prod())

    def error(draws: Draws) -> float:
        """On the sheet, the shares of the log product are uniform on a simplex."""
        shares = np.log(draws) / np.log(draws).sum(axis=1, keepdims=True)
        marks = np.array([0.02, 0.1, 0.3, 0.6])
        return worst_share(shares[..., None] > marks, (1 - marks) ** (dim - 1))

    def solve() -> Answer:
        products, width = midpoints(0, 1, 1_000_000)
        log_priors = (dim - 1) * np.log(-np.log(products)) - gammaln(dim)
        log_masses = stats.binom.logpmf(hits, trials, products) + log_priors
        return Answer(logsumexp(log_masses) + np.log(width), error)

    return Problem(logdensity_fn, np.full(dim, 0.5), solve, 0.03, (0.0, 1.0))


def arm(links: int = 10, noise: float = 0.01, reach: float = 7.0) -> Problem:
    """The joints of a planar arm whose tip must touch one of four goals."""
    bearings = np.arange(4) * np.pi / 2
    goals = reach * np.column_stack([np.cos(bearings), np.sin(bearings)])
    sds = np.append(1.0, np.full(links - 1, JOINT_SD))

    def logdensity_fn(x: Vector) -> Scalar:
        touches = norm.logpdf(_tip(x), goals, noise).sum(axis=1)
        return norm.logpdf(x, 0, sds).sum() + jax.nn.logsumexp(touches) - np.log(4)

    def solve() -> Answer:
        rng = np.random.default_rng(0)
        batches = [_goal_masses(rng, links, noise, reach, bearings) for _ in range(_ARM_BATCHES)]
        log_masses = logsumexp(batches, axis=0) - np.log(4 * _ARM_BATCHES)

        def error(draws: Draws) -> float:
            touched = np.asarray(_tip(draws) @ goals.T).argmax(axis=1)
            curls_left = draws[:, 1:].sum(axis=1) > 0
            return max(total_variation(touched, softmax(log_masses)), worst_share(curls_left, 0.5))

        return Answer(float(logsumexp(log_masses)), error)

    return Problem(logdensity_fn, np.full(links, 0.1), solve, 0.03)


def _tip(joints: Float[ArrayLike, "... links"]) -> Float[Array, "... 2"]:
    headings = jnp.cumsum(joints, axis=-1)
    return jnp.stack([jnp.cos(headings).sum(axis=-1), jnp.sin(headings).sum(axis=-1)], axis=-1)


def _goal_masses(
    rng: np.random.Generator, links: int, noise: float, reach: float, bearings: np.ndarray
) -> Float[np.ndarray, " goals"]:
    """Logs, by importance sampling of the shape. The first joint turns it, and integrates out."""
    # An arm must curl unusually far to be so short, and most cheaply along a half sine.
    curl = np.sin(np.pi * np.arange(1, links) / links)
    shape = np.eye(links - 1) + _CURL_WIDENING * np.outer(curl, curl) / (curl @ curl)
    proposal = stats.multivariate_normal(cov=JOINT_SD**2 * shape)
    joints = proposal.rvs(_ARM_DRAWS, rng)
    tips = 1 + np.exp(1j * joints.cumsum(axis=1)).sum(axis=1)
    is_near = np.abs(np.abs(tips) - reach) < 5 * noise
    joints, tips = joints[is_near], tips[is_near]
    ratios = stats.norm.logpdf(joints, 0, JOINT_SD).sum(axis=1) - proposal.logpdf(joints)
    log_weights = ratios + stats.norm.logpdf(np.abs(tips), reach, noise) - np.log(reach)
    turns = bearings[:, None, None] + 2 * np.pi * np.arange(-2, 2)[:, None] - np.angle(tips)
    return logsumexp(log_weights + stats.norm.logpdf(turns), axis=(1, 2)) - np.log(_ARM_DRAWS)
