"""Fit a short mixture to the density's values at the draws, which say more than their places do.

With few draws, the likelihood is too noisy to tell that a Gaussian should be split. The variance
of the log importance weights is not, and Gauss-Newton steps lower it.
"""

import numpy as np
from jaxtyping import Float

from blackjax_mfm.base import HostArray
from blackjax_mfm.fitting.draws import Draws
from blackjax_mfm.fitting.mixture_growth import CLOSE_FIT
from blackjax_mfm.fitting.splits import held_out_gain, split_components
from blackjax_mfm.flows import Mixture

_ROUNDS = 6  # for each size of mixture
_RIDGE = 10  # draws' worth, which holds a component that has few in place
_LARGEST_CHANGE = 0.3  # in a round: of a log weight, a log variance, or a mean in sds
_DRAWS_A_PARAMETER, _MOST_PARAMETERS = 6, 512  # fewer draws are fitted by heart; more take seconds
_POOREST = 1.0  # a larger misfit comes of a missing component, which no small step supplies
_MOST_LOSS = 0.05  # nats a held-out draw: the misfit cannot see mass put where there is none


def match_mixture(start: Mixture, draws: Draws, capacity: int) -> Mixture:
    """Adjust and split it for as long as held-out chains gain. If they do not, gives `start`."""
    if start.is_marginals:
        return start
    (count, dim), (train, held) = draws.positions.shape, draws.split()
    parameters = min(count // _DRAWS_A_PARAMETER, _MOST_PARAMETERS)
    capacity = min(capacity, parameters // ((dim + 1) * (dim + 2) // 2))
    before = start.log_prob(held.positions)
    best, trial, least = start, start, held.misfit(before)
    while trial.size <= capacity and CLOSE_FIT < least < _POOREST:
        matched = _gauss_newton(trial, train)
        misfit = held.misfit(matched.log_prob(held.positions))
        if misfit < least - CLOSE_FIT / 2 and held_out_gain(held, before, matched) > -_MOST_LOSS:
            best, least = matched, misfit
        elif trial is not start:
            break
        trial = split_components(best, draws, capacity, least_gain=-np.inf)
        if trial.size == best.size:
            break
    return best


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
