"""Fit a short mixture to the density's values at the draws, which say more than their places do.

Gauss-Newton steps lower the variance of the log importance weights.
"""

import numpy as np
from jaxtyping import Float

from blackjax_mfm.base import HostArray
from blackjax_mfm.fitting.draws import Draws
from blackjax_mfm.fitting.mixture_growth import CLOSE_FIT
from blackjax_mfm.fitting.splits import held_out_gain
from blackjax_mfm.flows import Mixture

_ROUNDS = 6  # on the training chains, and again on all
_RIDGE = 10  # draws' worth, which holds a component that has few in place
_LARGEST_CHANGE = 0.3  # in a round: of a log weight, a log variance, or a mean in sds
_DRAWS_A_PARAMETER, _MOST_PARAMETERS = 6, 512  # fewer draws are fitted by heart; more take seconds
_POOREST = 1.0  # a larger misfit comes of a missing component, which no small step supplies
_MOST_LOSS = 0.05  # nats a held-out draw: the misfit cannot see mass put where there is none


def match_mixture(mixture: Mixture, draws: Draws) -> Mixture | None:
    """`None` unless held-out chains gain by it."""
    dim = draws.positions.shape[1]
    most = min(len(draws.positions) // _DRAWS_A_PARAMETER, _MOST_PARAMETERS)
    if mixture.axes is None or mixture.size * (dim + 1) * (dim + 2) // 2 > most:
        return None
    train, held = draws.split()
    before = mixture.log_prob(held.positions)
    if not CLOSE_FIT < held.misfit(before) < _POOREST:
        return None
    matched = _gauss_newton(mixture, train)
    misfit = held.misfit(matched.log_prob(held.positions))
    if misfit < held.misfit(before) and held_out_gain(held, before, matched) > -_MOST_LOSS:
        return _gauss_newton(matched, draws)
    return None


def _gauss_newton(mixture: Mixture, draws: Draws) -> Mixture:
    assert draws.logdensities is not None
    for _ in range(_ROUNDS):
        log_probs, shares = mixture.assign(draws.positions)
        whites = (draws.positions - mixture.means[:, None]) @ mixture.factors(-1)
        slopes = np.hstack(list(shares[..., None] * _statistics(whites)))
        slopes -= slopes.mean(axis=0)  # the density's constant is unknown
        gram = slopes.T @ slopes + _RIDGE * np.eye(slopes.shape[1])
        steps = np.linalg.solve(gram, slopes.T @ (draws.logdensities - log_probs))
        mixture = _moved(mixture, steps.reshape(mixture.size, -1))
    return mixture


def _statistics(whites: HostArray) -> Float[np.ndarray, "components points parameters"]:
    """A standard normal's slopes in its log weight, mean and log covariance."""
    rows, columns = np.triu_indices(whites.shape[2])
    is_square = rows == columns
    products = (whites[..., rows] * whites[..., columns] - is_square) / (1 + is_square)
    return np.concatenate([np.ones_like(whites[..., :1]), whites, products], axis=2)


def _moved(mixture: Mixture, steps: Float[np.ndarray, "components parameters"]) -> Mixture:
    dim, factors = mixture.means.shape[1], mixture.factors()
    steps = steps / max(np.abs(steps).max() / _LARGEST_CHANGE, 1)
    growth, shifts, entries = np.split(steps, [1, 1 + dim], axis=1)
    stretches = np.zeros(factors.shape)
    stretches[:, *np.triu_indices(dim)] = entries
    log_variances, axes = np.linalg.eigh(stretches, UPLO="U")
    means = mixture.means + np.einsum("kab,kb->ka", factors, shifts)
    factors = factors @ axes * np.exp(log_variances / 2)[:, None]
    weights = mixture.weights * np.exp(growth[:, 0])
    return Mixture.of(weights / weights.sum(), means, factors @ factors.mT)
