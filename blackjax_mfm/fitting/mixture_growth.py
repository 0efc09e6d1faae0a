"""Grow a mixture for as long as held-out chains find it better."""

from functools import partial

import numpy as np

from blackjax_mfm.fitting.draws import Draws
from blackjax_mfm.fitting.gaussian import matches_density
from blackjax_mfm.fitting.mixture_updates import expectation_maximisation, reweigh, sharpen
from blackjax_mfm.fitting.splits import held_out_gain, split_components
from blackjax_mfm.flows import Mixture

CLOSE_FIT = 0.02  # variance of the log importance weights: a flow ESS of 0.98
_WORTHWHILE = 0.01  # nats a draw
_EM_ROUNDS = 8
_AFFORDABLE_VALUES = 320  # components times dimensions: as dear as the network
_FEWEST, _MOST = 4, 64
_MOST_ENTRIES = 2**20  # in all the covariances
_LARGE_VALUES = 2048  # in the means: with a few draws a component, more EM only fits noise


def mixture_capacity(dim: int, num_modes: int, cheap: int = 0) -> int:
    """A component for each mode, and as many more as cost about as much as the network.

    Beside a dear density, a further `cheap` ones cost next to nothing.
    """
    spare = int(np.clip(_AFFORDABLE_VALUES // dim + cheap, _FEWEST, _MOST))
    spare = min(spare, _MOST_ENTRIES // dim**2)
    capacity = spare + num_modes * (num_modes > spare // 2 and num_modes > 1)
    return capacity if capacity > 1 else 0


def is_large(mixture: Mixture) -> bool:
    return mixture.axes is not None and mixture.means.size > _LARGE_VALUES


def fit_mixture(start: Mixture, draws: Draws, capacity: int) -> tuple[Mixture, float]:
    """Improve `start` on white draws; also gives its misfit, infinite if that is unknown."""
    train, held = draws.split()

    def polished(rival: Mixture, *candidates: Mixture) -> Mixture:
        gain = partial(held_out_gain, held, rival.log_prob(held.positions))
        if train.scores is None:
            return max(candidates, key=gain)
        sharp = max((sharpen(mixture, train) for mixture in candidates), key=gain)
        best = max(*candidates, sharp, key=gain)
        misfits = reweigh(sharp, held)[1], reweigh(best, held)[1]
        return sharp if matches_density(*misfits, gain(sharp) - gain(best)) else best

    def weighed(mixture: Mixture) -> tuple[Mixture, float]:
        return (mixture, np.inf) if draws.logdensities is None else reweigh(mixture, draws)

    best = start
    # With more components than chains, a refit moves each onto the one chain that is there.
    if not (is_large(start) and start.size > len(np.unique(draws.chains))):
        rounds = 1 if is_large(start) else _EM_ROUNDS
        fitted = expectation_maximisation(start, train.positions, rounds)
        best = polished(fitted, fitted, start.weighted(fitted.weights), start)
    while not is_large(start) and best.size < capacity and weighed(best)[1] > CLOSE_FIT:
        if (split := split_components(best, draws, capacity)).size == best.size:
            break
        grown = polished(best, expectation_maximisation(split, train.positions, _EM_ROUNDS))
        if held_out_gain(held, best.log_prob(held.positions), grown) < _WORTHWHILE:
            break
        best = grown
    return weighed(best)
