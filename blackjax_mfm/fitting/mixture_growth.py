"""Grow a mixture for as long as held-out chains find it better."""

import numpy as np

from blackjax_mfm.base import HostArray
from blackjax_mfm.fitting.draws import Draws
from blackjax_mfm.fitting.gaussian import matches_density
from blackjax_mfm.fitting.mixture_updates import (
    expectation_maximisation,
    members,
    moments,
    reweigh,
    sharpen,
)
from blackjax_mfm.flows import Mixture

CLOSE_FIT = 0.02  # variance of the log importance weights: a flow ESS of 0.98
_WORTHWHILE = 0.01  # nats a draw
_EM_ROUNDS = 8
_AFFORDABLE_VALUES = 320  # components times dimensions: as dear as the network
_FEWEST, _MOST = 4, 64
_MOST_ENTRIES = 2**20  # in all the covariances
_LARGE_VALUES = 2048  # in the means: with a few draws a component, more EM only fits noise
_SPLIT_DRAWS = 4  # for each dimension, that a component needs to be split


def mixture_capacity(dim: int, num_modes: int) -> int:
    """A component for each mode, and as many more as cost about as much as the network."""
    spare = min(int(np.clip(_AFFORDABLE_VALUES // dim, _FEWEST, _MOST)), _MOST_ENTRIES // dim**2)
    capacity = spare + num_modes * (num_modes > spare // 2 and num_modes > 1)
    return capacity if capacity > 1 else 0


def fit_mixture(start: Mixture, draws: Draws, capacity: int) -> tuple[Mixture, float]:
    """Improve `start` on white draws; also gives its misfit, infinite if that is unknown."""
    train, held = draws.split()

    def score(mixture: Mixture) -> float:
        return float(np.nan_to_num(mixture.log_prob(held.positions).mean(), nan=-np.inf))

    def polished(*candidates: Mixture) -> Mixture:
        if train.scores is None:
            return max(candidates, key=score)
        sharp = max((sharpen(mixture, train) for mixture in candidates), key=score)
        best = max(*candidates, sharp, key=score)
        return sharp if matches_density(reweigh(sharp, held)[1], reweigh(best, held)[1]) else best

    def weighed(mixture: Mixture) -> tuple[Mixture, float]:
        return (mixture, np.inf) if draws.logdensities is None else reweigh(mixture, draws)

    is_large = start.means.size > _LARGE_VALUES
    fitted = expectation_maximisation(start, train.positions, 1 if is_large else _EM_ROUNDS)
    best = polished(fitted, start.weighted(fitted.weights), start)
    while not is_large and best.size < capacity and weighed(best)[1] > CLOSE_FIT:
        splits = (_split(best, train, capacity, by_radius) for by_radius in (False, True))
        refits = (expectation_maximisation(split, train.positions, _EM_ROUNDS) for split in splits)
        grown = polished(max(refits, key=score))
        if grown.size == best.size or score(grown) < score(best) + _WORTHWHILE:
            break
        best = grown
    return weighed(best)


def _split(mixture: Mixture, draws: Draws, capacity: int, by_radius: bool) -> Mixture:
    """Halve components: into core and tails, or across their least Gaussian direction."""
    dim = draws.positions.shape[1]
    log_probs, shares = mixture.assign(draws.positions)
    counts = shares.sum(axis=1)
    need = np.sqrt(counts)
    if draws.logdensities is not None:
        log_ratios = draws.logdensities - log_probs
        need *= shares @ (log_ratios - np.median(log_ratios)) ** 2 / counts
    ranked = np.argsort(-need)
    chosen = ranked[counts[ranked] > _SPLIT_DRAWS * (dim + 4)][: capacity - mixture.size]
    factors, whiteners, covariances = mixture.factors(), mixture.factors(-1), mixture.covariances
    whole = zip(mixture.weights, mixture.means, covariances, strict=True)
    parts = [part for k, part in enumerate(whole) if k not in chosen]
    for k, (rows, weights) in zip(chosen, members(shares[chosen]), strict=True):
        points = draws.positions[rows]
        white = (points - mixture.means[k]) @ whiteners[k]
        scores = None if draws.scores is None else draws.scores[rows] @ factors[k]
        if by_radius:
            measure = np.square(white if scores is None else scores).sum(axis=1)
        else:
            measure = white @ _least_gaussian_direction(white, scores, weights)
        cut = np.quantile(measure, 0.5, weights=weights, method="inverted_cdf") if by_radius else 0
        for side in (measure > cut, measure <= cut):
            count = weights[side].sum()
            mean, scatter = moments(points[side], weights[side], mixture.means[k])
            covariance = (scatter + covariances[k]) / (count + 1)
            parts.append((mixture.weights[k] * (count + 1) / (counts[k] + 2), mean, covariance))
    return Mixture.of(*map(np.array, zip(*parts, strict=True)))


def _least_gaussian_direction(
    white: HostArray, scores: HostArray | None, weights: HostArray
) -> HostArray:
    if scores is not None:
        # At unit variance the Gaussian has the least Fisher information.
        return np.linalg.eigh((scores.T * weights) @ scores)[1][:, -1]
    # Two clusters have the lightest tails.
    radii = np.square(white).sum(axis=1)
    return np.linalg.eigh((white.T * weights * radii) @ white)[1][:, 0]
