"""Find coordinates whose scale is set by another, as a group's effects are by its log sd."""

from typing import Any

import jax
import numpy as np

from blackjax_mfm.base import HostArray
from blackjax_mfm.fitting.draws import Draws
from blackjax_mfm.flows import NonCentring, Warp

NONCENTRING_MAX_DIM = 512  # the layer is dense, and needs several draws for each coordinate
_LEAST_EFFECT = 0.1  # sd of the log scale that a parent must explain; noise gives about 0.07
_LEAST_SHRINKAGE = 0.5  # share of that effect that a child's spread must show: halfway to none
_FLAT_SHARE = 0.25  # of zero scores: well under half, so that a subset's median size is not zero
_MAX_LOCATIONS = 4  # group means weeded out one by one, each at the cost of a new fit
_REGRESSION_ROWS, _MOST_SLOPES, _SIBLINGS = 2048, 8, 3  # more would only slow the regressions
_LEAST_DATA, _NO_DATA = 1e-6, -100  # a smaller share of precision is noise, and gets this log
_STRETCHES = 0.7, 4.0  # data flatten the slope that scores show, so the prior's is mostly steeper
_GOLDEN, _RESOLUTION = (3 - 5**0.5) / 2, 1e-4  # an exact hierarchy stays exact deep in its neck
_LOG_SCALE_RANGE = -15, 15  # keeps the regression's weights finite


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
    # A coordinate that is mostly flat, as on a plateau, has no scale to read from its scores.
    effect = effects[parent, np.arange(dim)] * (np.mean(draws.scores == 0, axis=0) < _FLAT_SHARE)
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
        failing = is_child & (shrinkage / effect < _LEAST_SHRINKAGE)
        if not failing.any():
            break
        if attempt == _MAX_LOCATIONS:
            is_child &= ~failing
        else:
            is_child[np.where(failing, log_scores.mean(axis=0), -np.inf).argmax()] = False

    layer = jax.tree.map(np.array, NonCentring.identity(dim, float))
    layer.origin[:] = origin
    rows = slice(None, None, max(len(x) // _REGRESSION_ROWS, 1))
    standard, scores = standard[rows], (draws.scores * spread)[rows]
    for driver in np.unique(parent[is_child]):
        family = np.flatnonzero(is_child & (parent == driver))
        signs = np.sign(effect[family])
        slopes = signs * np.abs(effect[family]).mean()
        regressions = [
            _ScoreRegression(standard, scores, child, driver, slope, coefficients[1:, child])
            for child, slope in zip(family.tolist(), slopes, strict=True)
        ]
        # Siblings share one log sd, so a few of them settle its slope.
        stretch = _best_stretch(regressions[:_SIBLINGS])
        for regression in regressions:
            regression.write_into(layer, stretch, spread)
    return layer if layer.is_child.any() else None


class _ScoreRegression:
    """A child's score is `prior precision * (prior mean - x) + data precision * (data mean - x)`.

    Given the slope of the prior's log sd this is linear, and for a normal hierarchy it is exact.
    """

    def __init__(
        self,
        standard: HostArray,
        scores: HostArray,
        child: int,
        driver: int,
        effect: float,
        centre_slopes: HostArray,
    ) -> None:
        self.child, self.driver, self.effect = child, driver, effect
        count = min(np.count_nonzero(centre_slopes), _MOST_SLOPES)
        self.locations = np.argsort(-np.abs(centre_slopes))[:count]
        own = [-standard[:, child], np.ones(len(standard))]
        self.features = np.column_stack([*own, standard[:, self.locations]])
        self.log_scale = np.clip(effect * standard[:, driver], *_LOG_SCALE_RANGE)
        self.scores = scores[:, child]

    def solve(self, stretch: float) -> tuple[HostArray, float]:
        """Coefficients, the data's two first, and the share of the score left unexplained."""
        precision = np.exp(-2 * stretch * self.log_scale)[:, None]
        design = np.column_stack([self.features[:, :2], precision * self.features])
        sizes = np.abs(self.scores)
        weights = 1 / (sizes + np.median(sizes) * np.exp(-self.log_scale))
        design, target = design * weights[:, None], self.scores * weights
        norms = np.linalg.norm(design, axis=0)
        solution = np.linalg.lstsq(design / norms, target)[0] / norms
        return solution, float(np.sum((design @ solution - target) ** 2) / np.sum(target**2))

    def write_into(self, layer: Any, stretch: float, spread: HostArray) -> None:
        (data_precision, data_pull, precision, offset, *slopes), _ = self.solve(stretch)
        if not precision > 0:
            return
        child, unit = self.child, spread[self.child]
        layer.is_child[child] = True
        layer.log_data_precision[child], layer.data_mean[child] = _NO_DATA, layer.origin[child]
        if data_precision > _LEAST_DATA * precision:
            layer.log_data_precision[child] = np.log(data_precision / precision)
            layer.data_mean[child] += unit * data_pull / data_precision
        layer.origin[child] += unit * offset / precision
        slopes = slopes / spread[self.locations]
        layer.centre_weights[self.locations, child] = slopes * unit / precision
        layer.scale_weights[self.driver, child] = stretch * self.effect / spread[self.driver]


def _best_stretch(regressions: list[_ScoreRegression]) -> float:
    """By golden sections, since importing SciPy's optimisers takes far longer than this does."""

    def tried(stretch: float) -> tuple[float, float]:
        return sum(regression.solve(stretch)[1] for regression in regressions), stretch

    near, far = _STRETCHES
    best = tried(near + _GOLDEN * (far - near))
    while abs(far - near) > _RESOLUTION:
        best, other = sorted([best, tried(best[1] + _GOLDEN * (far - best[1]))])
        near, far = (other[1], far) if (best[1] - other[1]) * (far - near) > 0 else (other[1], near)
    return best[1]


def behind(draws: Draws, layer: NonCentring | Warp | None) -> tuple[Draws, HostArray | float]:
    """The draws behind `layer`, and the log-determinant of getting there."""
    if layer is None:
        return draws, 0.0
    positions, log_dets = layer.inward(draws.positions)
    scores = None if draws.scores is None else layer.inward_score(draws.positions, draws.scores)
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
        weighted = features.T * np.exp(-2 * log_scales[:, child].clip(*_LOG_SCALE_RANGE))
        gram = weighted @ features + np.eye(len(rows))
        # One draw deep in the neck can outweigh all else, and leave the matrix singular.
        coefficients[rows, child] = np.linalg.lstsq(gram, weighted @ standard[:, child])[0]
    return coefficients
