"""Grow a mixture for as long as held-out chains find it better."""

import numpy as np

from blackjax_mfm.adaptation.draws import Draws
from blackjax_mfm.adaptation.gaussian_fit import matches_density
from blackjax_mfm.adaptation.mixture import (
    Mixture,
    expectation_maximisation,
    members,
    moments,
    reweigh,
    sharpen,
)
from blackjax_mfm.base import HostArray

CLOSE_FIT = 0.02  # variance of the log importance weights: a flow ESS of 0.98
_WORTHWHILE = 0.01  # nats a draw
_EM_ROUNDS = 8


def mixture_capacity(dim: int, num_modes: int) -> int:
    """Components that cost about as much as the network, or more if more modes were found."""
    affordable = max(min(320 // dim, 64), 4, 2 ** int(np.ceil(np.log2(max(num_modes, 1)))))
    capacity = min(affordable, 2**20 // dim**2)
    return capacity if capacity > 1 else 0


def fit_mixture(start: Mixture, draws: Draws, capacity: int) -> tuple[Mixture, float]:
    """Improve `start` on white draws; also gives its misfit, infinite if that is unknown."""
    train, held = draws.split()

    def score(mixture: Mixture) -> float:
        return float(np.nan_to_num(mixture.assign(held.positions)[0].mean(), nan=-np.inf))

    def polished(*candidates: Mixture) -> Mixture:
        if train.scores is None:
            return max(candidates, key=score)
        sharp = max((sharpen(mixture, train) for mixture in candidates), key=score)
        best = max(*candidates, sharp, key=score)
        return sharp if matches_density(reweigh(sharp, held)[1], reweigh(best, held)[1]) else best

    def weighed(mixture: Mixture) -> tuple[Mixture, float]:
        return (mixture, np.inf) if draws.logdensities is None else reweigh(mixture, draws)

    fitted = expectation_maximisation(start, train.positions, _EM_ROUNDS)
    best = polished(fitted, start._replace(weights=fitted.weights))
    while best.size < capacity and weighed(best)[1] > CLOSE_FIT:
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
    chosen = ranked[counts[ranked] > 4 * (dim + 4)][: capacity - mixture.size]
    scales, axes = mixture.principal_axes()
    parts = [part for k, part in enumerate(zip(*mixture, strict=True)) if k not in chosen]
    for k, (rows, weights) in zip(chosen, members(shares[chosen]), strict=True):
        points = draws.positions[rows]
        white = (points - mixture.means[k]) @ (axes[k] / scales[k])
        scores = None if draws.scores is None else draws.scores[rows] @ (axes[k] * scales[k])
        if by_radius:
            measure = np.square(white if scores is None else scores).sum(axis=1)
        else:
            measure = white @ _least_gaussian_direction(white, scores, weights)
        cut = np.quantile(measure, 0.5, weights=weights, method="inverted_cdf") if by_radius else 0
        for side in (measure > cut, measure <= cut):
            count = weights[side].sum()
            mean, scatter = moments(points[side], weights[side], mixture.means[k])
            covariance = (scatter + mixture.covariances[k]) / (count + 1)
            parts.append((mixture.weights[k] * (count + 1) / (counts[k] + 2), mean, covariance))
    return Mixture(*map(np.array, zip(*parts, strict=True)))


def _least_gaussian_direction(
    white: HostArray, scores: HostArray | None, weights: HostArray
) -> HostArray:
    if scores is not None:
        # At unit variance the Gaussian has the least Fisher information.
        return np.linalg.eigh((scores.T * weights) @ scores)[1][:, -1]
    # Two clusters have the lightest tails.
    radii = np.square(white).sum(axis=1)
    return np.linalg.eigh((white.T * weights * radii) @ white)[1][:, 0]
