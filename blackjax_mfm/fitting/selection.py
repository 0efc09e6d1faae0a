"""Choose among whitenings, mixtures and marginals by what held-out chains make of them."""

from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np

from blackjax_mfm.base import HostArray
from blackjax_mfm.fitting.draws import Draws
from blackjax_mfm.fitting.gaussian import fit_gaussian, matches_density
from blackjax_mfm.fitting.hierarchy import behind, fit_noncentring
from blackjax_mfm.fitting.law import Law
from blackjax_mfm.fitting.marginals import fit_marginals, match_density, with_long_tails
from blackjax_mfm.fitting.mixture_growth import CLOSE_FIT, fit_mixture, is_large
from blackjax_mfm.fitting.scales import Scales, local_scales
from blackjax_mfm.fitting.splits import held_out_gain, limited
from blackjax_mfm.flows import Mixture, NonCentring, Whitening

# Non-centring reaches a neck that a mixture leaves out, and that no held-out chain has found.
_NONCENTRING_CREDIT = 0.1
_NONCENTRING_TOLL = 1.0  # nats: without a hierarchy, each refit of the layer upsets the mixture
# A network learns the marginals that a mixture leaves sooner than the reverse.
_MIXTURE_CREDIT = 0.5
_LARGE_TOLL = 1.0  # nats, which a network makes up where a mixture is short enough to steer
# Among countless modes, a redraw flips a well only along its own axis, and a network steers
# marginals far better than a mixture that lacks most of them.
_UNTURNED_CREDIT = 0.25  # nats a coordinate
_SETTLED_MISFIT = 0.2  # marginals that beat a mixture once and still fit this well keep their place
_SKEWED = 0.002, 0.5  # the misfits of a Gaussian that is neither exact nor short of a mode
_UNCOVERED_GAIN = 2  # nats at a draw, beyond which the law before hardly covered it


class Fit(NamedTuple):
    law: Law
    scales: Scales
    gain: float  # nats a held-out draw, over the law before
    frontier: float  # share of the held-out draws that it newly covers, less those that it drops
    misfit: float  # variance of the log importance weights


class _Candidate(NamedTuple):
    law: Law
    misfit: float

    def likelihood(self, draws: Draws) -> float:
        return float(self.law.log_prob(draws.split()[1].positions).mean())

    def gain(self, rival: "_Candidate", draws: Draws) -> float:
        held = draws.split()[1]
        return held_out_gain(held, rival.law.log_prob(held.positions), self.law)


def refit_law(
    old: Law,
    draws: Draws,
    whitening: str,
    capacity: int,
    frame: tuple[HostArray, HostArray] | None = None,
    guess: Mixture | None = None,
    is_crowded: bool = False,
) -> Fit:
    """Start from the old mixture, and any `guess` in the draws' space.

    The whitening is of the kind named, and keeps its arrays' shapes. The mixture has at most
    `capacity` components. `frame` is the guess for directions that the draws do not span. A
    target that `is_crowded` has more modes than any list holds.
    """
    if old.mixture.num_groups > 1:
        # It was read off the density, and draws could only add noise.
        misfit = draws.misfit(old.log_prob(draws.positions))
        return Fit(old, local_scales(old.white(draws), rotate=False), 0, 0, misfit)
    start = old if guess is None else _with_guess(old, guess)

    def whitened(layer: NonCentring | None) -> Law:
        return _whitened(old.whitening, draws, whitening, layer, frame)

    def refit(new: Law, start: Law = start) -> _Candidate:
        return _with_white_law(start, new, draws, capacity, old.mixture.is_marginals, is_crowded)

    layer = fit_noncentring(draws) if old.whitening.noncentring else None
    best = refit(plain := whitened(layer if old.layer else None))
    has_grown_large = is_large(best.law.mixture) and not is_large(old.mixture)
    if has_grown_large and guess is not None and best.misfit > _SETTLED_MISFIT:
        short = refit(plain, old)
        # Chains that lag in a few heavy modes flatter a short mixture, but the density does not.
        is_needed = best.misfit < short.misfit / 2 or best.gain(short, draws) > _LARGE_TOLL
        best = best if is_needed else short
    if layer and not old.layer and best.misfit > CLOSE_FIT:
        best = _or_layered(best, plain, whitened(layer), refit, draws)
    if whitening == "auto" and capacity and best.misfit > _SETTLED_MISFIT:
        best = _or_unturned_marginals(best, old, draws, is_crowded)
    held = draws.split()[1]
    before = old.log_prob(held.positions)
    if old.mixture.is_marginals and best.misfit > _SETTLED_MISFIT:
        # Slow chains visit a rare mode by chance, and marginals that drop it never find it again.
        if before.mean() > best.likelihood(draws) and held.misfit(before) < best.misfit:
            best = _Candidate(old, held.misfit(before))
    law, gains = best.law, best.law.log_prob(held.positions) - before
    scales = local_scales(law.white(draws), rotate=law.mixture.axes is not None)
    scales = scales if capacity else scales._replace(axes=None)
    frontier = np.mean(np.sign(gains) * (np.abs(gains) > _UNCOVERED_GAIN))
    return Fit(law, scales, limited(gains).mean(), float(frontier), best.misfit)


def _with_guess(old: Law, guess: Mixture) -> Law:
    """A mixture that was already fitted is kept, and gains the components that it lacks."""
    guess = guess.carried(old.white_points)
    if old.mixture.axes is None:
        return old._replace(mixture=guess)
    is_new = guess.log_prob(guess.means) > old.mixture.log_prob(guess.means) + _UNCOVERED_GAIN
    return old._replace(mixture=old.mixture.joined(jax.tree.map(lambda x: x[is_new], guess)))


def _or_layered(
    best: _Candidate, plain: Law, layered: Law, refit: Callable[[Law], _Candidate], draws: Draws
) -> _Candidate:
    """`plain` and `layered` are Gaussians, without the non-centring layer and with it."""
    gaussian, alone = (_Candidate(law, np.inf).likelihood(draws) for law in (plain, layered))
    if not alone > gaussian + _NONCENTRING_CREDIT:
        return best
    # A hierarchy's layer does most of a mixture's work alone, and a bend's does not.
    is_hierarchy, rival = 2 * alone > gaussian + best.likelihood(draws), refit(layered)
    needed = -_NONCENTRING_CREDIT if is_hierarchy else _NONCENTRING_TOLL
    is_likely = rival.gain(best, draws) > needed
    return rival if is_likely or matches_density(rival.misfit, best.misfit) else best


def _or_unturned_marginals(
    best: _Candidate, old: Law, draws: Draws, is_crowded: bool
) -> _Candidate:
    """Coupled wells are correlated, but a whitening that removes this blurs their marginals."""
    law = _whitened(old.whitening, draws, "diagonal", None, None)
    if (marginals := fit_marginals(white := law.white(draws))) is None:
        return best
    unmatched = _Candidate(law._replace(mixture=marginals), np.inf)
    gain = unmatched.gain(best, draws)
    if is_crowded:
        # Then the chains that a mixture misses by far are no accident.
        gain = unmatched.likelihood(draws) - best.likelihood(draws)
        gain += _UNTURNED_CREDIT * len(law.mean)
    if not gain > _MIXTURE_CREDIT:
        return best
    marginals, misfit = match_density(marginals, white)
    return _Candidate(law._replace(mixture=marginals), misfit)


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


def _with_white_law(
    old: Law, new: Law, draws: Draws, capacity: int, had_marginals: bool, is_crowded: bool
) -> _Candidate:
    """`new` with a mixture, marginals or neither."""
    white = new.white(draws)
    best = _Candidate(new, white.misfit(new.mixture.log_prob(white.positions)))
    if not capacity:
        return best
    # A log sd's tail leads into the neck. The density shows it, though few chains are there.
    has_neck = bool(new.layer) and _SKEWED[0] < best.misfit < _SKEWED[1]
    parents = new.layer.scale_weights.any(axis=1) if new.layer else False
    if (had_marginals or has_neck) and (marginals := fit_marginals(white, parents)):
        marginals, left = match_density(marginals, white)
        marginals = with_long_tails(marginals, parents) if new.layer else marginals
        if left < _SETTLED_MISFIT or (had_marginals and is_crowded):
            return _Candidate(new._replace(mixture=marginals), left)

    mixture, left = fit_mixture(_carried_over(old, new).heaviest(capacity), white, capacity)
    if mixture.size > 1:
        best = _Candidate(new._replace(mixture=mixture), left)
    if best.misfit > CLOSE_FIT and (marginals := fit_marginals(white)):
        # The misfit alone cannot see mass that marginals put where the target has none.
        held = white.split()[1]
        if (gain := held_out_gain(held, mixture.log_prob(held.positions), marginals)) > 0:
            marginals, left = match_density(marginals, white)
            if gain > _MIXTURE_CREDIT or left < best.misfit / 2:
                return _Candidate(new._replace(mixture=marginals), left)
    return best


def _carried_over(old: Law, new: Law) -> Mixture:
    """The old mixture in the new white coordinates, as far as it carries over."""
    if old.mixture.size == 1 or old.mixture.is_marginals or bool(old.layer) != bool(new.layer):
        return new.mixture
    if new.layer:
        return old.mixture.carried(lambda white: new.white_points(old.points(white)))
    return old.mixture.mapped(new.inverse @ old.factor, new.inverse @ (old.mean - new.mean))
