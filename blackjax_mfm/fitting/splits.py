"""Halve the components of a mixture, each in the way that held-out chains like best."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float
from scipy.special import softmax

from blackjax_mfm.base import HostArray
from blackjax_mfm.fitting.draws import Draws
from blackjax_mfm.fitting.mixture_updates import members
from blackjax_mfm.flows import Mixture

_SPLIT_DRAWS = 4  # for each dimension, that a component needs to be split
_ROUNDS = 4  # of EM on two halves
_PRIOR_DRAWS = 2  # that the whole component counts for in each half
_FARTHEST = 1e4  # sds: beyond, rounding could leave a covariance indefinite
_LARGEST_GAIN = 5  # nats at one draw


def split_components(
    mixture: Mixture, draws: Draws, capacity: int, least_gain: float = 0
) -> Mixture:
    """With at most `capacity` components: those that gain most are split first."""
    groups, dim = members(mixture.assign(draws.positions)[1]), draws.positions.shape[1]
    factors, whiteners, trials = mixture.factors(), mixture.factors(-1), []
    for k, (rows, weights) in enumerate(groups):
        own = draws.select(rows).in_frame(mixture.means[k], factors[k], whiteners[k].T)
        if own.is_held.any() and weights[~own.is_held].sum() > _SPLIT_DRAWS * (dim + 4):
            gain, halves = _best_halves(own, weights)
            log_weights = halves.log_weights + mixture.log_weights[k]
            halves = replace(halves.mapped(factors[k], mixture.means[k]), log_weights=log_weights)
            trials += [(gain, k, halves)] * bool(gain > least_gain)
    chosen = sorted(trials, key=lambda trial: -trial[0])[: capacity - mixture.size]
    is_whole = ~np.isin(np.arange(mixture.size), [k for _, k, _ in chosen])
    whole = Mixture.of(mixture.weights, mixture.means, mixture.covariances)
    return jax.tree.map(lambda x: x[is_whole], whole).joined(*(halves for *_, halves in chosen))


def limited(gains: HostArray) -> HostArray:
    """Gains in log density, so that no stuck chain decides between two fits."""
    return np.nan_to_num(gains, nan=-np.inf).clip(-_LARGEST_GAIN, _LARGEST_GAIN)


def held_out_gain(held: Draws, rival_log_probs: HostArray, law: Any) -> float:
    return float(limited(law.log_prob(held.positions) - rival_log_probs).mean())


def _best_halves(white: Draws, weights: HostArray) -> tuple[float, Mixture]:
    """Two Gaussians by EM, from all starts at once; and their held-out gain in nats."""
    (train, held), own = white.split(), weights[~white.is_held]
    points = train.positions.clip(-_FARTHEST, _FARTHEST)
    sides = np.array(list(_sides(train, own)))
    shares = np.stack([sides, ~sides], axis=1)
    for _ in range(_ROUNDS):
        parts = shares * own
        counts = parts.sum(axis=2, keepdims=True) + _PRIOR_DRAWS
        means = parts @ points / counts
        squares = (parts[:, :, None] * points.T) @ points + _PRIOR_DRAWS * np.eye(points.shape[1])
        covariances = squares / counts[..., None] - means[..., None] * means[:, :, None]
        halves = counts[..., 0] / counts.sum(axis=1), means, covariances
        shares = softmax(_logits(points, *halves), axis=1)
    gains = np.logaddexp(*_logits(held.positions, *halves).swapaxes(0, 1))
    totals = limited(gains + np.square(held.positions).sum(axis=1) / 2) @ weights[white.is_held]
    return totals.max(), Mixture.of(*(part[totals.argmax()] for part in halves))


def _logits(
    points: HostArray, weights: HostArray, means: HostArray, covariances: HostArray
) -> Float[np.ndarray, "starts halves points"]:
    whiteners = np.linalg.inv(np.linalg.cholesky(covariances))
    white = whiteners @ (points.T - means[..., None])
    log_heights = np.log(weights) + np.log(np.einsum("...ii->...i", whiteners)).sum(axis=2)
    return log_heights[..., None] - np.einsum("shdn,shdn->shn", white, white) / 2


def _sides(white: Draws, weights: HostArray) -> Iterator[HostArray]:
    """Ways to part the draws: core from tails, two clusters, and the two arms of a bend."""
    points, scores = white.positions, white.scores
    radii = np.square(points if scores is None else scores).sum(axis=1)
    yield radii > np.quantile(radii, 0.5, weights=weights, method="inverted_cdf")
    if scores is None:
        # Two clusters have the lightest tails.
        across = _axes(points, weights * radii)[:, 0]
    else:
        # At unit variance the Gaussian has the least Fisher information.
        across = _axes(scores, weights)[:, -1]
    yield points @ across > 0
    # Across a bend, a draw's offset grows as the square of its place along it.
    along = _axes(points, weights * (points @ across))
    yield points @ along[:, 0] > 0
    yield points @ along[:, -1] > 0


def _axes(vectors: HostArray, weights: HostArray) -> HostArray:
    return np.linalg.eigh((vectors.T * weights) @ vectors)[1]
