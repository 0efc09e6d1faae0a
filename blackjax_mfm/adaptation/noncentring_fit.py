"""Find coordinates whose scale is set by another, as a group's effects are by its log sd."""

from typing import Any

import numpy as np

from blackjax_mfm.adaptation.draws import Draws
from blackjax_mfm.base import HostArray
from blackjax_mfm.flows.noncentring import NonCentring

MAX_DIM = 512  # the layer is dense, and needs several draws for each coordinate
_LEAST_EFFECT = 0.3  # sd of the log scale that a parent must explain
_MAX_LOCATIONS = 4


def fit_noncentring(draws: Draws) -> NonCentring | None:
    """A score is about 1 / scale, so its log is regressed on every other coordinate."""
    if draws.scores is None:
        return None
    x, dim = draws.positions, draws.positions.shape[1]
    origin, spread = x.mean(axis=0), x.std(axis=0) + 1e-300
    standard = (x - origin) / spread
    log_scores = _log_size(draws.scores)
    effects = -standard.T @ (log_scores - log_scores.mean(axis=0)) / len(x)
    np.fill_diagonal(effects, 0)
    parent = np.abs(effects).argmax(axis=0)
    effect = effects[parent, np.arange(dim)]
    is_child, is_parent = np.zeros((2, dim), bool)
    for child in np.argsort(-np.abs(effect)):
        if abs(effect[child]) > _LEAST_EFFECT and not (is_parent[child] or is_child[parent[child]]):
            is_child[child] = is_parent[parent[child]] = True

    drivers = standard[:, parent]
    for attempt in range(_MAX_LOCATIONS + 1):
        if not is_child.any():
            return None
        coefficients = _fit_centres(standard, drivers * effect, is_child)
        residuals = standard - coefficients[0] - standard @ coefficients[1:]
        shrinkage = (drivers * _log_size(residuals)).mean(axis=0)
        # A group's mean has a large score in the neck too, but does not shrink there.
        failing = is_child & (shrinkage / effect < 0.5)
        if not failing.any():
            break
        if attempt == _MAX_LOCATIONS:
            is_child &= ~failing
        else:
            is_child[np.where(failing, log_scores.mean(axis=0), -np.inf).argmax()] = False

    # For a Gaussian child, residual over score is the variance with no noise at all.
    scale_weights = np.zeros((dim, dim))
    scale_weights[parent, np.arange(dim)] = (effect + shrinkage) / 2 / spread[parent]
    centre_weights = coefficients[1:] * spread / spread[:, None]
    parts: Any = (origin + is_child * coefficients[0] * spread, centre_weights, scale_weights)
    return NonCentring(is_child, *parts) if is_child.any() else None  # type: ignore[arg-type]


def uncentred(draws: Draws, layer: NonCentring | None) -> tuple[Draws, HostArray | float]:
    """The draws behind `layer`, and the log-determinant of getting there."""
    if layer is None:
        return draws, 0.0
    positions, log_dets = layer.uncentre(draws.positions)
    scores = None if draws.scores is None else layer.uncentre_score(draws.positions, draws.scores)
    logdensities = None if draws.logdensities is None else draws.logdensities - log_dets
    return Draws(positions, draws.chains, scores, logdensities), log_dets


def _log_size(values: HostArray) -> HostArray:
    sizes = np.abs(values)
    return np.log(sizes + 1e-6 * np.median(sizes, axis=0) + 1e-300)


def _fit_centres(standard: HostArray, log_scales: HostArray, is_child: HostArray) -> HostArray:
    """An intercept and slopes for each child, weighted towards the neck, where they matter."""
    features = np.column_stack([np.ones(len(standard)), standard[:, ~is_child]])
    rows = np.flatnonzero(np.concatenate([[True], ~is_child]))
    coefficients = np.zeros((len(is_child) + 1, len(is_child)))
    for child in np.flatnonzero(is_child):
        weighted = features.T * np.exp(-2 * log_scales[:, child].clip(-15, 15))
        gram = weighted @ features + np.eye(len(rows))
        coefficients[rows, child] = np.linalg.solve(gram, weighted @ standard[:, child])
    return coefficients
