"""Independent coordinates, each a mixture of normals, and their fit to white draws."""

import jax
import numpy as np
from jaxtyping import Float

from blackjax_mfm.base import HostArray
from blackjax_mfm.fitting.draws import Draws
from blackjax_mfm.flows import Mixture

_COMPONENTS = 8  # enough for a few wells and their tails
_COVER = 0.002  # weight of the last, a standard normal that fills the gaps between the others
_COVERED_DRAWS = 0.02  # in many dimensions the weight falls, to touch no more than this share
_TAIL_WIDTH = 4  # in sds, of a cover that bounds an exponential tail down to e^-12
_TAIL_SHARE = 0.05  # over all log sds: about the mass of a neck that no chain has reached yet
_BINS = 96  # EM sees only the count, mean and variance in each
_START_POWER = 0.25  # of a bin's count: light modes and tails get more than their share
_MOST_VARIANCE = 1e4  # white: a component that has no draws must not grow without end
_EM_ROUNDS = 15  # a rough fit will do, since Newton's rounds refine it
_NEWTON_ROUNDS, _SWEEPS, _NEWTON_ROWS = 6, 3, 4096  # cap the cost of one refit
_WORTHWHILE, _ERRORS = 0.01, 2  # nats a draw for one coordinate, and errors: less may be noise
_LARGE_GAIN = 0.1  # nats a draw: too much to put down to overfitting
_CLEAR_GAIN, _PAYING_ROUND = 0.8, 0.9  # shares of the misfit that matching, and a round, may leave
_DEPENDENT = 2.0  # a misfit beyond which matching would bend the weights to mimic couplings
_RIDGE, _LEAST_RIDGE = 100, 0.1  # times the misfit: short steps while the fit is far from linear
_LEAST_LOG_SHARE = -30  # keeps products clear of subnormal numbers


def standard_marginals(dim: int) -> Mixture:
    zeros = np.zeros((_COMPONENTS, dim))
    return Mixture(zeros - np.log(_COMPONENTS), zeros, zeros)


def _shares(log_shares: HostArray) -> Float[np.ndarray, "dim components points"]:
    return np.exp(log_shares.clip(min=_LEAST_LOG_SHARE)).swapaxes(0, 1)


def _marginals(weights: HostArray, means: HostArray, scales: HostArray) -> Mixture:
    """From arrays shaped (dim, components). Float32 is precise enough, and twice as quick."""
    return Mixture(np.log(weights).T, means.T, np.log(scales).T).astype(np.float32)


def fit_marginals(draws: Draws, always: HostArray | bool = False) -> Mixture | None:
    """`None` if held-out chains find all as good as standard normal, but for those in `always`."""
    train, held = draws.split()
    fitted = maximum_likelihood(*histograms(train.positions.T))
    gains = fitted.locate(draws.positions)[0].T + draws.positions**2 / 2
    gain, error = held.mean_and_error(gains[draws.is_held])
    # Too few held-out chains sit in a rare mode for its gain to be significant, however large.
    is_large = (gains.mean(axis=0) > _LARGE_GAIN) & (gain > 0)
    is_shaped = always | is_large | (gain > _WORTHWHILE + _ERRORS * error)
    if not is_shaped.any():
        return None
    standard = standard_marginals(len(is_shaped))
    return jax.tree.map(lambda *pair: np.where(is_shaped, *pair), fitted, standard).astype("f4")


def with_long_tails(marginals: Mixture, which: HostArray | bool) -> Mixture:
    """Widen the cover of some coordinates. A log sd's tail is exponential, and outlasts any fit."""
    weights, means = np.exp(marginals.log_weights), np.array(marginals.means)
    scales = np.exp(marginals.log_scales)
    share = max(_TAIL_SHARE / max(np.sum(which), 1), _COVER)
    for part, cover in ((weights, share), (means, 0), (scales, _TAIL_WIDTH)):
        part[-1] = np.where(which, cover, part[-1])
    return _marginals((weights / weights.sum(axis=0)).T, means.T, scales.T)


def match_density(marginals: Mixture, draws: Draws) -> tuple[Mixture, float]:
    """Lower the misfit if held-out chains clearly gain by it. Also gives their misfit.

    Where the coordinates are independent this removes the sampling error, and that of chains which
    have not yet crossed between modes.
    """
    if draws.logdensities is None:
        return marginals, np.inf
    train, held = draws.split()
    matched = _gauss_newton(marginals, train)
    before, after = (held.misfit(law.log_prob(held.positions)) for law in (marginals, matched))
    is_better = after < min(_CLEAR_GAIN * before, _DEPENDENT)
    return (matched, after) if is_better else (marginals, before)


def _gauss_newton(marginals: Mixture, draws: Draws) -> Mixture:
    assert draws.logdensities is not None
    rows = slice(-_NEWTON_ROWS, None)
    best, least = marginals, np.inf
    for _ in range(_NEWTON_ROUNDS):
        log_probs, log_shares = marginals.locate(draws.positions[rows])
        residuals = draws.logdensities[rows] - log_probs.sum(axis=0, dtype=float)
        variance = residuals.var()
        best = marginals if variance < least else best
        if not variance < _PAYING_ROUND * least:
            break
        least = variance
        means, scales = marginals.means.T, np.exp(marginals.log_scales.T)
        shares = _shares(log_shares)
        offsets = draws.positions[rows].T[:, None].astype("f4") - means[..., None]
        offsets /= scales[..., None]
        slopes = np.concatenate([shares, shares * offsets, shares * (offsets**2 - 1)], axis=1)
        slopes -= slopes.mean(axis=2, keepdims=True)
        steps = _backfit(slopes, residuals - residuals.mean(), _LEAST_RIDGE + _RIDGE * variance)
        growth, shift, stretch = np.split(steps, 3, axis=1)
        weights = np.exp(marginals.log_weights.T + growth)
        weights /= weights.sum(axis=1, keepdims=True)
        marginals = _marginals(weights, means + shift * scales, scales * np.exp(stretch))
    return best


def _backfit(
    slopes: Float[np.ndarray, "dim features rows"], residuals: HostArray, ridge: float
) -> Float[np.ndarray, "dim features"]:
    """Ridge regression on all the features, by sweeps over the coordinates."""
    inverses = np.linalg.inv(slopes @ slopes.mT + ridge * np.eye(slopes.shape[1]))
    steps, residuals = np.zeros(slopes.shape[:2]), residuals.astype(np.float32)
    for _ in range(_SWEEPS):
        for step, slope, inverse in zip(steps, slopes, inverses, strict=True):
            change = inverse @ (slope @ residuals - ridge * step)
            step += change
            residuals -= change.astype(np.float32) @ slope
    return steps.clip(-1, 1)


def maximum_likelihood(
    masses: HostArray,
    centres: HostArray,
    blur: HostArray,
    components: int = _COMPONENTS,
    rounds: int = _EM_ROUNDS,
) -> Mixture:
    """By EM, on the counts, means and variances that `histograms` gives."""
    # Components start on runs of bins.
    roots, size = masses**_START_POWER, components - 1
    owners = (roots.cumsum(axis=1) - roots / 2) / roots.sum(axis=1, keepdims=True)
    shares = (owners * size).astype(int)[:, None] == np.c_[:size]
    cover = min(_COVER, _COVERED_DRAWS / len(masses))
    for _ in range(rounds):
        shares = (shares[:, :size] + 1e-12) * masses[:, None]
        counts = shares.sum(axis=2)
        means = (shares * centres[:, None]).sum(axis=2) / counts
        squares = (centres[:, None] - means[..., None]) ** 2 + blur[:, None]
        # A component with few draws is drawn wide, so that it cannot close in on one of them.
        variances = ((shares * squares).sum(axis=2) + 1 / (1 + counts) ** 2) / counts
        weights = (1 - cover) * counts / counts.sum(axis=1, keepdims=True)
        parts = (weights, cover), (means, 0), (np.sqrt(variances.clip(max=_MOST_VARIANCE)), 1)
        marginals = _marginals(*(np.insert(part, size, last, axis=1) for part, last in parts))
        shares = _shares(marginals.locate(centres.T, blur.T)[1])
    return marginals


def histograms(
    columns: Float[np.ndarray, "dim points"], counts: HostArray | int = 1
) -> tuple[HostArray, HostArray, HostArray]:
    """Bins widen in the tails, so that an outlier does not take the resolution of the rest."""
    squashed = np.arcsinh(columns)
    squashed -= squashed.min(axis=1, keepdims=True)
    bins = squashed * (_BINS - 0.5) / (squashed.max(axis=1, keepdims=True) + 1e-300)
    index = (bins.astype(int).clip(0, _BINS - 1) + _BINS * np.c_[: len(columns)]).ravel()
    totals, sums, squares = (
        np.bincount(index, (counts * columns**power).ravel(), _BINS * len(columns)).reshape(
            -1, _BINS
        )
        for power in range(3)
    )
    means = sums / (totals + 1e-300)
    return totals, means, np.maximum(squares / (totals + 1e-300) - means**2, 0)
