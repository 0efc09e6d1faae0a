"""Fit the parts of the flow that need no training: whitening, mixture or marginals, clock."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from blackjax_mfm.adaptation.draws import Draws
from blackjax_mfm.adaptation.fitted_law import FittedLaw
from blackjax_mfm.adaptation.flow_matching import Scales
from blackjax_mfm.adaptation.gaussian_fit import fit_gaussian, matches_density
from blackjax_mfm.adaptation.marginals import fit_marginals, match_density
from blackjax_mfm.adaptation.mixture import Mixture, from_shares
from blackjax_mfm.adaptation.mixture_fit import CLOSE_FIT, fit_mixture
from blackjax_mfm.adaptation.model import Model
from blackjax_mfm.adaptation.noncentring_fit import fit_noncentring, uncentred
from blackjax_mfm.adaptation.options import Options
from blackjax_mfm.base import HostArray
from blackjax_mfm.flows.noncentring import NonCentring
from blackjax_mfm.flows.paths import VariancePreserving
from blackjax_mfm.flows.whitening import Whitening

# Non-centring extrapolates where a mixture cannot, which held-out draws do not show.
_NONCENTRING_CREDIT = 0.1
# A network learns the marginals that a mixture leaves sooner than the reverse.
_MIXTURE_CREDIT = 0.5
_SETTLED_MISFIT = 0.2  # marginals that beat a mixture once and still fit this well keep their place


class Shape(NamedTuple):
    model: Model
    scales: Scales
    gain: float  # nats a held-out draw, over the model before
    frontier: float  # share of the held-out draws that the model before hardly covered
    misfit: float  # variance of the log importance weights


class _Candidate(NamedTuple):
    likelihood: float  # the mean log density of the held-out draws
    misfit: float
    whitening: Whitening
    law: FittedLaw
    white: Draws


def reshape(
    model: Model,
    draws: Draws,
    options: Options,
    preconditioner: tuple[HostArray, HostArray] | None = None,
    guess: Mixture | None = None,
) -> Shape:
    """Refit `model` to `draws`, starting from its own mixture, or `guess` in their space."""
    old = FittedLaw.of(model)
    held = draws.split()[1].positions
    start = old
    if guess is not None:
        start = old._replace(mixture=guess.mapped(old.inverse, -old.inverse @ old.mean))

    def refit(layer: NonCentring | None) -> _Candidate:
        whitening, fit, white = _whiten(model, draws, options.whitening, layer, preconditioner)
        fit, misfit = _refit_white_law(model, start, fit, draws, white)
        return _Candidate(float(fit.assign(held)[0].mean()), misfit, whitening, fit, white)

    layer = fit_noncentring(draws) if model.whitening.noncentring else None
    best = refit(layer if old.layer else None)
    if layer and not old.layer and best.misfit > CLOSE_FIT:
        layered = refit(layer)
        # Chains that have not yet reached the neck favour a mixture that leaves it out.
        is_likely = layered.likelihood + _NONCENTRING_CREDIT > best.likelihood
        if is_likely or matches_density(layered.misfit, best.misfit):
            best = layered
    if options.whitening == "auto" and model.marginals and best.misfit > _SETTLED_MISFIT:
        best = _or_unturned_marginals(best, model, draws)
    if old.marginals and best.misfit > _SETTLED_MISFIT:
        best = _or_unchanged(best, model, old, draws)
    _, misfit, whitening, fit, white = best
    gains = fit.assign(held)[0] - old.assign(held)[0]

    scales = _local_scales(white, rotate=fit.mixture.size > 1)
    model = fit.put_into(model, whitening, model.path if options.path else _clock(fit, scales))
    scales = scales if model.mixture else scales._replace(axes=None)
    return Shape(model, scales, float(gains.mean()), float(np.mean(gains > 2)), misfit)


def _or_unturned_marginals(best: _Candidate, model: Model, draws: Draws) -> _Candidate:
    """Coupled wells are correlated, but a whitening that removes this blurs their marginals."""
    whitening, law, white = _whiten(model, draws, "diagonal", None, None)
    if (marginals := fit_marginals(white)) is None:
        return best
    likelihood = law._replace(marginals=marginals).assign(draws.split()[1].positions)[0].mean()
    if not likelihood > best.likelihood + _MIXTURE_CREDIT:
        return best
    marginals, misfit = match_density(marginals, white)
    return _Candidate(likelihood, misfit, whitening, law._replace(marginals=marginals), white)


def _or_unchanged(best: _Candidate, model: Model, old: FittedLaw, draws: Draws) -> _Candidate:
    """Slow chains visit a rare mode by chance, and marginals that drop it never find it again."""
    held = draws.split()[1]
    log_probs = old.assign(held.positions)[0]
    misfit = np.inf if held.logdensities is None else float(np.var(held.logdensities - log_probs))
    if not (log_probs.mean() > best.likelihood and misfit < best.misfit):
        return best
    white = uncentred(draws, old.layer)[0].in_frame(old.mean, old.factor, old.inverse)
    return _Candidate(log_probs.mean(), misfit, model.whitening, old, white)


def _whiten(
    model: Model, draws: Draws, kind: str, layer: NonCentring | None, frame: Any
) -> tuple[Whitening, FittedLaw, Draws]:
    draws, _ = uncentred(draws, layer)
    if model.whitening.axes is None:
        whitening = _from_gaussian(model, draws, kind, layer, frame)
    else:
        whitening = _rescaled(model.whitening, draws.positions)
    fit = FittedLaw.standard_behind(whitening)
    return whitening, fit, draws.in_frame(fit.mean, fit.factor, fit.inverse)


def _rescaled(whitening: Whitening, positions: HostArray) -> Whitening:
    """Independent axes keep their directions."""
    spread = (positions @ FittedLaw.standard_behind(whitening).inverse.T).std(axis=0)
    parts = {"mean": positions.mean(axis=0), "axes": whitening.axes * np.maximum(spread, 1e-6)}
    typed: Any = {name: part.astype(whitening.mean.dtype) for name, part in parts.items()}
    return dataclasses.replace(whitening, **typed)


def _from_gaussian(
    model: Model, draws: Draws, kind: str, layer: NonCentring | None, frame: Any
) -> Whitening:
    dim, dtype = draws.positions.shape[1], model.whitening.mean.dtype
    if layer:
        spread = draws.positions.std(axis=0) + 1e-30
        frame = np.diag(spread), np.diag(1 / spread)
    mean, covariance = fit_gaussian(draws, kind, frame)
    if model.whitening.root_cholesky is None:
        covariance = np.diag(covariance)
    whitening = Whitening.from_moments(mean, covariance, dtype)
    if model.whitening.noncentring:
        layer = layer or NonCentring.identity(dim, dtype)
        whitening = dataclasses.replace(whitening, noncentring=layer)
    return whitening


def _refit_white_law(
    model: Model, old: FittedLaw, new: FittedLaw, draws: Draws, white: Draws
) -> tuple[FittedLaw, float]:
    """`new` with a mixture, marginals or neither; and its misfit."""
    misfit = np.inf
    if white.logdensities is not None:
        misfit = float(np.var(white.logdensities + (white.positions**2).sum(axis=1) / 2))
    if model.mixture is None:
        return new, misfit
    if old.marginals and (marginals := fit_marginals(white)):
        marginals, left = match_density(marginals, white)
        if left < _SETTLED_MISFIT:
            return new._replace(marginals=marginals), left

    capacity = len(model.mixture.means)
    mixture, left = fit_mixture(_first_mixture(old, new, draws, white, capacity), white, capacity)
    fit = new
    if mixture.size > 1:
        fit, misfit = new._replace(mixture=mixture), left
    if misfit > CLOSE_FIT and (marginals := fit_marginals(white)):
        # The misfit alone cannot see mass that marginals put where the target has none.
        held = white.split()[1].positions
        gain = np.mean(marginals.log_prob(held) - mixture.assign(held)[0])
        if gain > 0:
            marginals, left = match_density(marginals, white)
            if gain > _MIXTURE_CREDIT or left < misfit / 2:
                return new._replace(marginals=marginals), left
    return fit, misfit


def _first_mixture(
    old: FittedLaw, new: FittedLaw, draws: Draws, white: Draws, capacity: int
) -> Mixture:
    """The old mixture in the new white coordinates, as far as it carries over."""
    if old.mixture.size == 1 or bool(old.layer) != bool(new.layer):
        start = new.mixture
    elif new.layer:
        start = from_shares(white.positions, old.assign(draws.positions)[1])
    else:
        start = old.mixture.mapped(new.inverse @ old.factor, new.inverse @ (old.mean - new.mean))
    return start.select(np.argsort(-start.weights)[:capacity])


def _local_scales(white: Draws, rotate: bool) -> Scales:
    """With separated modes, the narrow directions are those between them, not the coordinates."""
    axes: Any = np.eye(white.positions.shape[1])
    ones = np.diag(axes)
    if white.scores is None:
        return Scales(ones, 0 * ones, axes)  # type: ignore[arg-type]
    positions, scores = white.positions, white.scores
    if rotate:
        axes = np.linalg.eigh(scores.T @ scores)[1]
        positions, scores = positions @ axes, scores @ axes
    variance: Any = 1 / np.maximum(np.square(scores).mean(axis=0), 1)
    # Stein's identities fail where the density ends at a wall, and the control with them.
    holds: Any = True
    for residual in (scores * np.sqrt(variance), scores * positions + 1):
        mean, error = white.mean_and_error(residual)
        holds &= np.abs(mean) < np.maximum(4 * error, 0.25)
    return Scales(variance, holds * ones, axes)


def _clock(fit: FittedLaw, scales: Scales) -> VariancePreserving:
    widths = fit.mixture.principal_axes()[0] if fit.mixture.size > 1 else np.sqrt(scales.variance)
    widths = fit.marginals.scales if fit.marginals else widths
    ends: Any = np.log([np.clip(widths.min(), 1e-6, 1), max(widths.max(), 1)])
    return VariancePreserving(*ends)
