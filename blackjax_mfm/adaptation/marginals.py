"""Independent coordinates, each a mixture of normals, and their fit to white draws."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from blackjax_mfm.adaptation.draws import Draws
from blackjax_mfm.base import HostArray

MARGINAL_COMPONENTS = 8
_COVER = 0.002  # weight of the last, a standard normal that fills the gaps between the others
_COVERED_DRAWS = 0.02  # in many dimensions the weight falls, to touch no more than this share
_BINS = 96  # EM sees only the count, mean and variance in each
_EM_ROUNDS = 15
_NEWTON_ROUNDS = 6
_SWEEPS = 3
_NEWTON_ROWS = 4096
_WORTHWHILE = 0.01  # nats a draw, for one coordinate
_LARGE_GAIN = 0.1


class Marginals(NamedTuple):
    weights: Float[np.ndarray, "dim components"]
    means: Float[np.ndarray, "dim components"]
    scales: Float[np.ndarray, "dim components"]

    def log_prob(self, points: HostArray) -> HostArray:
        """Up to the constant that `Mixture.assign` leaves out."""
        return self.assign(points.T)[0].sum(axis=0, dtype=float)

    def misfit(self, draws: Draws) -> float:
        """The variance of the log importance weights, infinite if that is unknown."""
        if draws.logdensities is None:
            return np.inf
        return float(np.var(draws.logdensities - self.log_prob(draws.positions)))

    def assign(
        self, columns: Float[np.ndarray, "dim points"], blur: HostArray | None = None
    ) -> tuple[HostArray, HostArray, HostArray]:
        """Each coordinate's log density, and its components' shares and standard offsets.

        With `blur`, each point stands for a group of that variance.
        """
        weights, means, scales = (part[..., None].astype(np.float32) for part in self)
        offsets = (np.ascontiguousarray(columns, np.float32)[:, None] - means) / scales
        squares = offsets**2 if blur is None else offsets**2 + blur[:, None] / scales**2
        logits = np.log(weights / scales) - squares / 2
        peak = logits.max(axis=1)
        shares = np.exp(np.maximum(logits - peak[:, None], -30))
        total = shares.sum(axis=1)
        return peak + np.log(total), shares / total[:, None], offsets


def fit_marginals(draws: Draws) -> Marginals | None:
    """`None` if held-out chains find every coordinate as good as standard normal."""
    train, held = draws.split()
    fitted = _maximum_likelihood(train.positions.T)
    gains = fitted.assign(draws.positions.T)[0].T + draws.positions**2 / 2
    gain, error = held.mean_and_error(gains[draws.is_held])
    # Too few held-out chains sit in a rare mode for its gain to be significant, however large.
    is_large = (gains.mean(axis=0) > _LARGE_GAIN) & (gain > 0)
    is_shaped = (is_large | (gain > _WORTHWHILE + 2 * error))[:, None]
    if not is_shaped.any():
        return None
    standard = (1 / MARGINAL_COMPONENTS, 0.0, 1.0)
    return Marginals._make(
        np.where(is_shaped, *pair) for pair in zip(fitted, standard, strict=True)
    )


def match_density(marginals: Marginals, draws: Draws) -> tuple[Marginals, float]:
    """Lower the misfit if held-out chains clearly gain by it. Also gives their misfit.

    Where the coordinates are independent this removes the sampling error, and that of chains which
    have not yet crossed between modes.
    """
    if draws.logdensities is None:
        return marginals, np.inf
    train, held = draws.split()
    matched = _gauss_newton(marginals, train)
    before, after = marginals.misfit(held), matched.misfit(held)
    return (matched, after) if after < 0.8 * before else (marginals, before)


def _gauss_newton(marginals: Marginals, draws: Draws) -> Marginals:
    assert draws.logdensities is not None
    rows = slice(-_NEWTON_ROWS, None)
    best, least = marginals, np.inf
    for _ in range(_NEWTON_ROUNDS):
        log_probs, shares, offsets = marginals.assign(draws.positions[rows].T)
        residuals = draws.logdensities[rows] - log_probs.sum(axis=0, dtype=float)
        variance = residuals.var()
        best = marginals if variance < least else best
        if not variance < 0.9 * least:
            break
        least = variance
        slopes = np.concatenate([shares, shares * offsets, shares * (offsets**2 - 1)], axis=1)
        slopes -= slopes.mean(axis=2, keepdims=True)
        # The ridge keeps steps short while the fit is poor and far from linear.
        steps = _backfit(slopes, residuals - residuals.mean(), ridge=100 * variance)
        growth, shift, stretch = np.split(steps, 3, axis=1)
        weights = marginals.weights * np.exp(growth)
        marginals = Marginals(
            weights / weights.sum(axis=1, keepdims=True),
            marginals.means + shift * marginals.scales,
            marginals.scales * np.exp(stretch),
        )
    return best


def _backfit(
    slopes: Float[np.ndarray, "dim features rows"], residuals: HostArray, ridge: float
) -> Float[np.ndarray, "dim features"]:
    """Ridge regression on all the features, by sweeps over the coordinates."""
    inverses = np.linalg.inv(slopes @ slopes.mT + (0.1 + ridge) * np.eye(slopes.shape[1]))
    steps, residuals = np.zeros(slopes.shape[:2]), residuals.astype(np.float32)
    for _ in range(_SWEEPS):
        for step, slope, inverse in zip(steps, slopes, inverses, strict=True):
            change = inverse @ (slope @ residuals - (0.1 + ridge) * step)
            step += change
            residuals -= change.astype(np.float32) @ slope
    return steps.clip(-1, 1)


def _maximum_likelihood(columns: Float[np.ndarray, "dim points"]) -> Marginals:
    masses, centres, blur = _histograms(columns)
    # Components start on runs of bins. The root gives light modes and tails more than their share.
    roots, size = masses**0.25, MARGINAL_COMPONENTS - 1
    owners = (roots.cumsum(axis=1) - roots / 2) / roots.sum(axis=1, keepdims=True)
    shares = (owners * size).astype(int)[:, None] == np.c_[:size]
    cover = min(_COVER, _COVERED_DRAWS / len(columns))
    for _ in range(_EM_ROUNDS):
        shares = (shares[:, :size] + 1e-12) * masses[:, None]
        counts = shares.sum(axis=2)
        means = (shares * centres[:, None]).sum(axis=2) / counts
        squares = (centres[:, None] - means[..., None]) ** 2 + blur[:, None]
        # A component with few draws is drawn wide, so that it cannot close in on one of them.
        variances = ((shares * squares).sum(axis=2) + 1 / (1 + counts) ** 2) / counts
        weights = (1 - cover) * counts / counts.sum(axis=1, keepdims=True)
        parts = (weights, cover), (means, 0), (np.sqrt(variances.clip(max=1e4)), 1)
        marginals = Marginals._make(np.insert(part, size, last, axis=1) for part, last in parts)
        shares = marginals.assign(centres, blur)[1]
    return marginals


def _histograms(columns: Float[np.ndarray, "dim points"]) -> tuple[HostArray, HostArray, HostArray]:
    """Bins widen in the tails, so that an outlier does not take the resolution of the rest."""
    squashed = np.arcsinh(columns)
    squashed -= squashed.min(axis=1, keepdims=True)
    bins = squashed * (_BINS - 0.5) / (squashed.max(axis=1, keepdims=True) + 1e-300)
    index = (bins.astype(int).clip(0, _BINS - 1) + _BINS * np.c_[: len(columns)]).ravel()
    counts, sums, squares = (
        np.bincount(index, (columns**power).ravel(), _BINS * len(columns)).reshape(-1, _BINS)
        for power in range(3)
    )
    means = sums / np.maximum(counts, 1)
    return counts, means, np.maximum(squares / np.maximum(counts, 1) - means**2, 0)
