"""What importance weights say about a flow and about the evidence."""

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import expit, softmax

from blackjax_mfm.base import HostArray

_FARTHEST = 100  # nats from the median that a log weight counts for, even if the weight is zero
_RANKED_DRAWS = 8  # of each chain: more would only slow the sort
_BRACKET, _RESOLUTION = 30, 1e-9  # nats: past all weights the bridge is flat; far below its error


def effective_fraction(log_weights: ArrayLike) -> float:
    """The effective sample size, as a share of the draws. NaN weights count as zero."""
    logs = np.nan_to_num(np.asarray(log_weights, float), nan=-np.inf, neginf=-np.inf)
    if not np.isfinite(logs).any():
        return 0.0
    weights = np.exp(logs - logs.max())
    return float(weights.mean() ** 2 / np.mean(weights**2))


def weight_spread(log_weights: HostArray) -> float:
    """How much log weights differ. Unlike the ESS, it is steady when a few weights dominate."""
    if not np.isfinite(log_weights).any():
        return np.inf
    centre = np.median(log_weights[np.isfinite(log_weights)])
    return float(np.log1p(np.minimum(np.abs(log_weights - centre), _FARTHEST)).mean())


def importance_estimate(log_weights: HostArray) -> tuple[float, float]:
    """log Z and its standard error, from independent weights."""
    peak = log_weights.max()
    weights = np.exp(log_weights - peak)
    error = weights.std(ddof=1) / weights.mean() / np.sqrt(len(weights))
    return float(peak + np.log(weights.mean())), float(error)


def mass_beyond_weights(proposed: HostArray, visited: HostArray) -> float:
    """The share of the mass whose log weight tops all those `proposed`, and which they so miss.

    `visited` is shaped (chain, draw). Only chains that come and go measure that share, so each
    counts as far as it is also elsewhere, and one that stays there counts for nothing.
    """
    shares = np.mean(visited > proposed.max(), axis=1)
    return float(np.mean(shares * (1 - shares)))


def largest_shift(points: HostArray, log_weights: HostArray, draws: HostArray) -> float:
    """How far weighted `points` lie from `draws`, shaped (chain, draw, dim), in standard errors.

    It is the mean rank in the worst coordinate, which heavy tails do not disturb. The chains count
    as one draw each, so that slow mixing alone does not show here.
    """
    if not np.isfinite(log_weights).any():
        return 0.0
    weights = softmax(log_weights)
    stride = max(draws.shape[1] // _RANKED_DRAWS, 1)
    columns = np.sort(draws[:, ::stride].reshape(-1, draws.shape[2]).T)
    ranks = np.array([np.searchsorted(*pair) for pair in zip(columns, points.T, strict=True)])
    shifts = ranks @ weights / columns.shape[1] - 0.5
    return float(np.abs(shifts).max() / np.sqrt((weights @ weights + 1 / len(draws)) / 12))


def bridge_estimate(proposed: HostArray, visited: HostArray) -> tuple[float, float]:
    """log Z and its standard error, by Meng and Wong's optimal bridge.

    `proposed` are log weights at independent flow draws, and `visited` those at target draws,
    shaped (chain, draw). Chains are independent, so their spread accounts for autocorrelation.
    """
    finite = np.concatenate([x[np.isfinite(x)] for x in (proposed, visited)])
    if not (np.isfinite(proposed).any() and np.isfinite(visited).any()):
        return np.nan, np.inf

    def overlaps(log_z: float) -> tuple[HostArray, HostArray]:
        return expit(proposed - log_z), expit(log_z - visited).mean(axis=1)

    # Bisection, because importing SciPy's root finders takes far longer than this does.
    low, high = finite.min() - _BRACKET, finite.max() + _BRACKET
    while low + _RESOLUTION < (log_z := (low + high) / 2) < high:
        from_flow, from_target = overlaps(log_z)
        low, high = (log_z, high) if from_flow.mean() > from_target.mean() else (low, log_z)
    variance = sum(x.var(ddof=1) / x.mean() ** 2 / len(x) for x in overlaps(log_z))
    return float(log_z), float(np.sqrt(variance))
