"""Follow the mass that goes on beyond a fitted mixture, as along a thin, curved valley.

Chains creep along such an arm too slowly to get there, and it has no peak for a search to find.
This is incremental mixture importance sampling (Raftery and Bao 2010) of the mass outside: put
Gaussians on the heaviest points, draw from them, and weigh all the points again.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np

from blackjax_mfm.base import HostArray
from blackjax_mfm.fitting import Draws
from blackjax_mfm.flows import Mixture

_LEAST_EXCESS, _SPREADS = 1.5, 3  # nats, and spreads of the chains' log weights: both mean outside
_MOST_ENDS = 32  # enough for every component, unless the mixture lists many modes
_LEADS, _MOST_ROUNDS = 4, 24  # Gaussians in a round, so that a few arms are followed at once
_DRAWS_A_DIMENSION, _FEWEST_DRAWS = 6, 32  # of each Gaussian
_LEAST_MASS = 5e-5  # that a point stands for, to be followed: a wide arm is many light points
_PROBE = 0.1  # in sds, for differences of the score
_STEEPEST = 1e6  # a wall's score may be near overflow
_RESHAPING = 0.25, 2.0  # limits on a Gaussian's sds, as multiples of its parent's
_REACH = 3  # a lead serves the points within this many squared sds for each dimension

Evaluate = Callable[..., Draws]  # of points; scores may be left out unless they are `scored`


class Arms(NamedTuple):
    """Points outside the mixture, without scores, and the share of all mass of each."""

    draws: Draws
    masses: HostArray
    visited: float  # the share of the chains' own draws that are outside


def follow_arms(
    rng: np.random.Generator, evaluate: Evaluate, mixture: Mixture, draws: Draws, peaks: Mixture
) -> Arms:
    """Set out from the edges of the chains' `draws`, and from the `peaks` that `mixture` lacks.

    All are in the mixture's coordinates.
    """
    log_probs, shares = mixture.assign(draws.positions)
    log_weights, owners = draws.logdensities - log_probs, shares.argmax(axis=0)
    middle, high = np.quantile(log_weights, [0.5, 0.84])
    limit = middle + max(_LEAST_EXCESS, _SPREADS * (high - middle))

    def is_outside(points: Draws) -> HostArray:
        return points.logdensities - mixture.log_prob(points.positions) > limit

    # Where the chains stop short of an arm's end, the mixture is no thinner than elsewhere.
    thinnest, tips = (
        _ends(x, owners) for x in (log_weights, np.square(draws.positions).sum(axis=1))
    )
    ends = np.union1d(thinnest[log_weights[thinnest] > limit], tips)
    is_lacking = is_outside(evaluate(peaks.means))
    centres = np.concatenate([draws.positions[ends], peaks.means[is_lacking]])
    factors = np.concatenate([mixture.factors()[owners[ends]], peaks.factors()[is_lacking]])
    dim, gaussians = centres.shape[1], list[Mixture]()
    count = max(_DRAWS_A_DIMENSION * dim, _FEWEST_DRAWS)
    pool, shapes, masses = draws.select(slice(0))._replace(scores=None), factors[:0], np.zeros(0)
    for _ in range(_MOST_ROUNDS):
        factors = _reshaped(evaluate, centres, factors)
        # Weighted by their numbers of draws, they add up to the draws in a unit of volume.
        gaussians.append(Mixture.of(np.full(len(centres), count), centres, factors @ factors.mT))
        points = centres[:, None] + rng.normal(size=(len(centres), count, dim)) @ factors.mT
        is_kept = is_outside(fresh := evaluate(points.reshape(-1, dim)))
        if not is_kept.any():
            break
        pool = pool.joined(fresh.select(is_kept))
        shapes = np.concatenate([shapes, factors.repeat(count, axis=0)[is_kept]])
        drawn = jax.tree.map(lambda *parts: np.concatenate(parts), *gaussians)
        masses = np.exp((pool.logdensities - middle - drawn.log_prob(pool.positions)).clip(max=0))
        if not (leads := _leads(pool.positions, shapes, masses)):
            break
        centres, factors = pool.positions[leads], shapes[leads]
    return Arms(pool, masses, float(np.mean(log_weights > limit)))


def _ends(values: HostArray, owners: HostArray) -> HostArray:
    """The row of each component with the highest value, the highest of all first."""
    order = np.argsort(-values)
    return order[np.sort(np.unique(owners[order], return_index=True)[1])[:_MOST_ENDS]]


def _leads(points: HostArray, shapes: HostArray, masses: HostArray) -> list[int]:
    """The heaviest points, no two within one Gaussian."""
    leads, masses = list[int](), masses.copy()
    while len(leads) < _LEADS and masses.max() > _LEAST_MASS:
        leads.append(lead := int(masses.argmax()))
        white = np.linalg.solve(shapes[lead], (points - points[lead]).T)
        masses[np.square(white).sum(axis=0) < _REACH * len(white)] = 0
    return leads


def _reshaped(evaluate: Evaluate, centres: HostArray, factors: HostArray) -> HostArray:
    """Factors that follow the curvature at `centres`, as far as one round may change them."""
    size, dim = centres.shape
    offsets = _PROBE * np.concatenate([factors.mT, -factors.mT], axis=1)
    scores = evaluate((centres[:, None] + offsets).reshape(-1, dim), scored=True).scores
    assert scores is not None
    ahead, back = np.moveaxis(scores.reshape(size, 2, dim, dim) @ factors[:, None], 1, 0)
    curvature = np.nan_to_num(back - ahead).clip(-_STEEPEST, _STEEPEST) / (2 * _PROBE)
    values, vectors = np.linalg.eigh((curvature + curvature.mT) / 2)
    return factors @ vectors * np.clip((np.abs(values) + 1e-300) ** -0.5, *_RESHAPING)[:, None]
