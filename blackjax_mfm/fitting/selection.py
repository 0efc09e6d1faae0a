"""Choose among whitenings, mixtures and marginals by one score: the held-out log likelihood."""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from blackjax_mfm.base import HostArray
from blackjax_mfm.fitting.draws import Draws
from blackjax_mfm.fitting.gaussian import LARGEST_LOSS, fit_gaussian
from blackjax_mfm.fitting.hierarchy import behind, fit_noncentring
from blackjax_mfm.fitting.law import Law
from blackjax_mfm.fitting.marginals import fit_marginals, match_density, with_long_tails
from blackjax_mfm.fitting.mixture_growth import CLOSE_FIT, fit_mixture
from blackjax_mfm.fitting.scales import Scales, local_scales
from blackjax_mfm.fitting.splits import held_out_gain
from blackjax_mfm.flows import Mixture, NonCentring, Whitening

_LAYER_GAIN = 0.1  # nats a draw, by which a layer's Gaussian must win for more fits behind it
_SETTLED_MISFIT = 0.2  # marginals that have won before, and still fit this well, have no rivals
_MARGIN_A_MISFIT, _LARGEST_MARGIN = 0.1, 0.5  # nats a draw
_CLOSE_FIT_IN_A_NECK = CLOSE_FIT / 10  # draws that stop short of one look nearly Gaussian
_LAG = 0.5  # nats a draw: the most that the right law may lose on draws that lack its neck
_UNCOVERED_GAIN = 2  # nats at a draw, beyond which the law before hardly covered it


class Fit(NamedTuple):
    law: Law
    scales: Scales
    gain: float  # nats a held-out draw, over the law before
    misfit: float  # variance of the log importance weights


_Candidate = tuple[Law, float]  # with its misfit


def refit_law(
    old: Law,
    draws: Draws,
    whitening: str,
    capacity: int,
    frame: tuple[HostArray, HostArray] | None = None,
    guess: Mixture | None = None,
) -> Fit:
    """Start from the old mixture, and any `guess` in the draws' space.

    The whitening is of the kind named, and keeps its arrays' shapes. The mixture has at most
    `capacity` components. `frame` is the guess for directions that the draws do not span.
    """
    if old.mixture.num_groups > 1:
        # It was read off the density, and draws could only add noise.
        misfit = draws.misfit(old.log_prob(draws.positions))
        return Fit(old, local_scales(old.white(draws), rotate=False), 0, misfit)
    start, held = old if guess is None else _with_guess(old, guess), draws.split()[1]
    best: _Candidate | None = None
    for rival in _candidates(start, old, draws, whitening, capacity, frame):
        if best is None or _wins(rival, best, old, held):
            best = rival
        law, misfit = best
        is_settled = old.mixture.is_marginals and law.mixture.is_marginals
        close = _CLOSE_FIT_IN_A_NECK if law.layer else CLOSE_FIT
        if misfit < (_SETTLED_MISFIT if is_settled else close):
            break
    scales = local_scales(law.white(draws), rotate=law.mixture.axes is not None)
    scales = scales if capacity else scales._replace(axes=None)
    return Fit(law, scales, _gain(law, old, held), misfit)


def _wins(rival: _Candidate, best: _Candidate, old: Law, held: Draws) -> bool:
    """By held-out likelihood; or by matching the density, which holds even where the draws lag."""
    law, misfit = rival
    gain = _gain(law, best[0], held)
    if not law.mixture.is_marginals and misfit < CLOSE_FIT:
        return gain > -LARGEST_LOSS
    gain += _LAG * (_reaches_neck(law) - _reaches_neck(best[0]))
    # The law in use need only be as much better as its own fit is poor.
    return gain > _margin(min(best[1], misfit if law is old else np.inf))


def _reaches_neck(law: Law) -> int:
    """Only marginals have the long tail that a log sd needs."""
    return int(bool(law.layer) and law.mixture.is_marginals)


def _margin(misfit: float) -> float:
    """Between two poor fits a small gain means little, and the earlier is the simpler."""
    return min(_MARGIN_A_MISFIT * misfit, _LARGEST_MARGIN)


def _gain(law: Law, rival: Law, held: Draws) -> float:
    return held_out_gain(held, rival.log_prob(held.positions), law)


def _candidates(
    start: Law, old: Law, draws: Draws, kind: str, capacity: int, frame: Any
) -> Iterator[_Candidate]:
    """The kind in use comes first, since a close fit saves fitting the rest."""

    def shapes(gaussian: Law) -> Iterator[_Candidate]:
        fits = [_with_mixture(start, gaussian, draws, capacity)]
        fits += [_with_marginals(gaussian, draws)] * bool(capacity)
        for fit in reversed(fits) if old.mixture.is_marginals else fits:
            yield from fit

    layer = fit_noncentring(draws) if old.whitening.noncentring else None
    yield from shapes(usual := _whitened(old.whitening, draws, kind, old.layer and layer, frame))
    if layer and not old.layer:
        layered = _whitened(old.whitening, draws, kind, layer, frame)
        least = max(_LAYER_GAIN, _margin(draws.misfit(usual.log_prob(draws.positions))))
        if _gain(layered, usual, draws.split()[1]) > least:
            yield from shapes(layered)
    if kind == "auto" and capacity:
        # Coupled wells are correlated, but a whitening that removes this blurs their marginals.
        yield from _with_marginals(_whitened(old.whitening, draws, "diagonal", None, None), draws)
    if old.mixture.is_marginals:
        # Slow chains visit a rare well by chance, and marginals that drop it never find it again.
        yield old, draws.misfit(old.log_prob(draws.positions))


def _with_mixture(start: Law, gaussian: Law, draws: Draws, capacity: int) -> Iterator[_Candidate]:
    """Or the Gaussian itself, if no mixture is better."""
    white = gaussian.white(draws)
    if capacity:
        carried = _carried_over(start, gaussian).heaviest(capacity)
        mixture, misfit = fit_mixture(carried, white, capacity)
        if mixture.size > 1:
            yield gaussian._replace(mixture=mixture), misfit
            return
    yield gaussian, white.misfit(gaussian.mixture.log_prob(white.positions))


def _with_marginals(gaussian: Law, draws: Draws) -> Iterator[_Candidate]:
    # A log sd's tail leads into the neck. The density shows it, though few chains are there.
    parents = gaussian.layer.scale_weights.any(axis=1) if gaussian.layer else False
    if marginals := fit_marginals(white := gaussian.white(draws), parents):
        marginals, misfit = match_density(marginals, white)
        marginals = with_long_tails(marginals, parents) if gaussian.layer else marginals
        yield gaussian._replace(mixture=marginals), misfit


def _with_guess(old: Law, guess: Mixture) -> Law:
    """A mixture that was already fitted is kept, and gains the components that it lacks."""
    guess = guess.carried(old.white_points)
    if old.mixture.axes is None:
        return old._replace(mixture=guess)
    is_new = guess.log_prob(guess.means) > old.mixture.log_prob(guess.means) + _UNCOVERED_GAIN
    return old._replace(mixture=old.mixture.joined(jax.tree.map(lambda x: x[is_new], guess)))


def _whitened(
    old: Whitening, draws: Draws, kind: str, layer: NonCentring | None, frame: Any
) -> Law:
    draws, dtype = behind(draws, layer)[0], old.mean.dtype
    positions = draws.positions
    if old.axes is not None:
        # Independent axes keep their directions.
        axes = old.axes * (positions @ Law.of(old).inverse.T).std(axis=0).clip(min=1e-6)
        mean = positions.mean(axis=0).astype(dtype)
        return Law.of(replace(old, mean=mean, axes=axes.astype(dtype)))
    if layer:
        spread = positions.std(axis=0) + 1e-30
        frame = np.diag(spread), np.diag(1 / spread)
    mean, covariance = fit_gaussian(draws, kind, frame)
    covariance = np.diag(covariance) if old.root_cholesky is None else covariance
    layer = old.noncentring and (layer or NonCentring.identity(len(mean), dtype))
    return Law.of(replace(Whitening.from_moments(mean, covariance, dtype), noncentring=layer))


def _carried_over(old: Law, new: Law) -> Mixture:
    """The old mixture in the new white coordinates, as far as it carries over."""
    if old.mixture.size == 1 or old.mixture.is_marginals or bool(old.layer) != bool(new.layer):
        return new.mixture
    if new.layer:
        return old.mixture.carried(lambda white: new.white_points(old.points(white)))
    return old.mixture.mapped(new.inverse @ old.factor, new.inverse @ (old.mean - new.mean))
