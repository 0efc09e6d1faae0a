"""Fit the parts of the flow that need no training: whitening, mixture and clock."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from blackjax_mfm.adaptation.draws import Draws
from blackjax_mfm.adaptation.flow_matching import Scales
from blackjax_mfm.adaptation.gaussian_fit import fit_gaussian, matches_density
from blackjax_mfm.adaptation.mixture import Mixture, from_shares
from blackjax_mfm.adaptation.mixture_fit import CLOSE_FIT, beats_marginals, fit_mixture
from blackjax_mfm.adaptation.model import Model
from blackjax_mfm.adaptation.noncentring_fit import fit_noncentring, uncentred
from blackjax_mfm.adaptation.options import Options
from blackjax_mfm.base import HostArray, host_array
from blackjax_mfm.flows.mixture_field import MixtureField
from blackjax_mfm.flows.noncentring import NonCentring
from blackjax_mfm.flows.paths import VariancePreserving
from blackjax_mfm.flows.whitening import Whitening

# Non-centring extrapolates where a mixture cannot, which held-out draws do not show.
_NONCENTRING_CREDIT = 0.1


class Shape(NamedTuple):
    model: Model
    scales: Scales
    gain: float  # nats a held-out draw, over the model before
    frontier: float  # share of the held-out draws that the model before hardly covered
    misfit: float  # variance of the log importance weights


class _Fit(NamedTuple):
    """A flow's density without its network: `mixture` lives in the white coordinates."""

    layer: NonCentring | None
    mean: HostArray
    factor: HostArray
    inverse: HostArray
    mixture: Mixture

    @classmethod
    def of(cls, whitening: Whitening, mixture: Mixture) -> "_Fit":
        whitening = jax.tree.map(np.asarray, whitening)
        scale, layer = np.exp(np.asarray(whitening.log_scale, float)), whitening.noncentring
        root = np.eye(len(scale))
        if whitening.root_cholesky is not None:
            root = np.asarray(whitening.root_cholesky, float)
            root = root @ root.T
        layer = layer if layer is not None and layer.is_child.any() else None
        mean = np.asarray(whitening.mean, float)
        return cls(layer, mean, scale[:, None] * root, np.linalg.inv(root) / scale, mixture)

    def assign(self, positions: HostArray) -> tuple[HostArray, HostArray]:
        points, log_dets = self.layer.uncentre(positions) if self.layer else (positions, 0)
        white = (points - self.mean) @ self.inverse.T
        if self.mixture.size > 1:
            log_probs, shares = self.mixture.assign(white)
        else:
            log_probs, shares = -np.square(white).sum(axis=1) / 2, np.ones((1, len(white)))
        return log_probs + log_dets - np.linalg.slogdet(self.factor)[1], shares


def reshape(
    model: Model,
    draws: Draws,
    options: Options,
    preconditioner: tuple[HostArray, HostArray] | None = None,
    guess: Mixture | None = None,
) -> Shape:
    """Refit `model` to `draws`, starting from its own mixture, or `guess` in its white space."""
    old = _Fit.of(model.whitening, _mixture_of(model))
    held = draws.split()[1].positions
    start = old if guess is None else old._replace(mixture=guess)

    def refit(layer: NonCentring | None) -> tuple[float, float, Whitening, _Fit, Draws]:
        whitening, fit, white = _whiten(model, draws, options, layer, preconditioner)
        mixture, misfit = _refit_mixture(model, start, fit, draws, white)
        fit = fit._replace(mixture=mixture)
        return float(fit.assign(held)[0].mean()), misfit, whitening, fit, white

    layer = fit_noncentring(draws) if model.whitening.noncentring else None
    best = refit(layer if old.layer else None)
    if layer and not old.layer and best[1] > CLOSE_FIT:
        layered = refit(layer)
        # Chains that have not yet reached the neck favour a mixture that leaves it out.
        if matches_density(layered[1], best[1]) or layered[0] + _NONCENTRING_CREDIT > best[0]:
            best = layered
    _, misfit, whitening, fit, white = best
    gains = fit.assign(held)[0] - old.assign(held)[0]

    mixture = fit.mixture
    scales = _local_scales(white, rotate=mixture.size > 1)
    path = model.path if options.path else _clock(mixture, scales)
    model = dataclasses.replace(
        model,
        whitening=whitening,
        path=path,
        mixture=model.mixture and _field_of(mixture, len(model.mixture.means), path),
        num_components=host_array(mixture.size if mixture.size > 1 else 0, np.int32),
    )
    scales = scales if model.mixture else scales._replace(axes=None)
    return Shape(model, scales, float(gains.mean()), float(np.mean(gains > 2)), misfit)


def _whiten(
    model: Model, draws: Draws, options: Options, layer: NonCentring | None, frame: Any
) -> tuple[Whitening, _Fit, Draws]:
    dim, dtype = draws.positions.shape[1], model.whitening.mean.dtype
    draws, _ = uncentred(draws, layer)
    if layer:
        spread = draws.positions.std(axis=0) + 1e-30
        frame = np.diag(spread), np.diag(1 / spread)
    mean, covariance = fit_gaussian(draws, options.whitening, frame)
    if model.whitening.root_cholesky is None:
        covariance = np.diag(covariance)
    whitening = Whitening.from_moments(mean, covariance, dtype)
    if model.whitening.noncentring:
        layer = layer or NonCentring.identity(dim, dtype)
        whitening = dataclasses.replace(whitening, noncentring=layer)
    fit = _Fit.of(whitening, Mixture.standard(dim))
    return whitening, fit, draws.in_frame(fit.mean, fit.factor, fit.inverse)


def _refit_mixture(
    model: Model, old: _Fit, new: _Fit, draws: Draws, white: Draws
) -> tuple[Mixture, float]:
    if model.mixture is not None:
        capacity = len(model.mixture.means)
        if old.mixture.size == 1 or bool(old.layer) != bool(new.layer):
            start = new.mixture
        elif new.layer:
            start = from_shares(white.positions, old.assign(draws.positions)[1])
        else:
            start = old.mixture.mapped(
                new.inverse @ old.factor, new.inverse @ (old.mean - new.mean)
            )
        start = start.select(np.argsort(-start.weights)[:capacity])
        mixture, misfit = fit_mixture(start, white, capacity)
        if mixture.size > 1 and beats_marginals(mixture, white):
            return mixture, misfit
    if white.logdensities is None:
        return new.mixture, np.inf
    return new.mixture, float(np.var(white.logdensities + (white.positions**2).sum(axis=1) / 2))


def _mixture_of(model: Model) -> Mixture:
    if model.mixture is None or not model.num_components:
        return Mixture.standard(len(model.whitening.mean))
    field = model.mixture
    log_weights, means, log_scales, axes = (
        np.asarray(part, float)[: model.num_components]
        for part in (field.log_weights, field.means, field.log_scales, field.axes)
    )
    return Mixture(np.exp(log_weights), means, axes * np.exp(2 * log_scales)[:, None] @ axes.mT)


def _field_of(mixture: Mixture, capacity: int, path: Any) -> MixtureField:
    scales, axes = mixture.principal_axes()
    slots = np.minimum(np.arange(capacity), mixture.size - 1)
    log_weights = np.where(np.arange(capacity) < mixture.size, np.log(mixture.weights)[slots], -1e4)
    parts: Any = (log_weights, mixture.means[slots], np.log(scales)[slots], axes[slots], path)
    return MixtureField(*parts)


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


def _clock(mixture: Mixture, scales: Scales) -> VariancePreserving:
    widths = mixture.principal_axes()[0] if mixture.size > 1 else np.sqrt(scales.variance)
    ends: Any = np.log([np.clip(widths.min(), 1e-6, 1), max(widths.max(), 1)])
    return VariancePreserving(*ends)
