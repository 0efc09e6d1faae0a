"""A flow's law without its network, on the host: read from a model, and written back."""

import dataclasses
from typing import Any, NamedTuple

import jax
import numpy as np

from blackjax_mfm.adaptation.marginals import Marginals
from blackjax_mfm.adaptation.mixture import Mixture
from blackjax_mfm.adaptation.model import Model
from blackjax_mfm.base import HostArray, host_array
from blackjax_mfm.flows.marginal_field import MarginalField
from blackjax_mfm.flows.mixture_field import MixtureField
from blackjax_mfm.flows.noncentring import NonCentring
from blackjax_mfm.flows.paths import AbstractPath
from blackjax_mfm.flows.whitening import Whitening


class FittedLaw(NamedTuple):
    """In white coordinates it is `marginals` if there are any, or else `mixture`."""

    layer: NonCentring | None
    mean: HostArray
    factor: HostArray
    inverse: HostArray
    mixture: Mixture
    marginals: Marginals | None = None

    @classmethod
    def of(cls, model: Model) -> "FittedLaw":
        law = cls.standard_behind(model.whitening)
        return law._replace(mixture=_mixture_of(model), marginals=_marginals_of(model))

    @classmethod
    def standard_behind(cls, whitening: Whitening) -> "FittedLaw":
        whitening = jax.tree.map(np.asarray, whitening)
        scale, layer = np.exp(np.asarray(whitening.log_scale, float)), whitening.noncentring
        root = np.eye(len(scale))
        if whitening.root_cholesky is not None:
            root = np.asarray(whitening.root_cholesky, float)
            root = root @ root.T
        if whitening.axes is not None:
            root = np.asarray(whitening.axes, float) @ root
        layer = layer if layer is not None and layer.is_child.any() else None
        mean = np.asarray(whitening.mean, float)
        mixture = Mixture.standard(len(mean))
        return cls(layer, mean, scale[:, None] * root, np.linalg.inv(root) / scale, mixture)

    def assign(self, positions: HostArray) -> tuple[HostArray, HostArray]:
        points, log_dets = self.layer.uncentre(positions) if self.layer else (positions, 0)
        white = (points - self.mean) @ self.inverse.T
        log_probs, shares = -np.square(white).sum(axis=1) / 2, np.ones((1, len(white)))
        if self.marginals:
            log_probs = self.marginals.log_prob(white)
        elif self.mixture.size > 1:
            log_probs, shares = self.mixture.assign(white)
        return log_probs + log_dets - np.linalg.slogdet(self.factor)[1], shares

    def put_into(self, model: Model, whitening: Whitening, path: AbstractPath) -> Model:
        mixture, size = self.mixture, self.mixture.size
        return dataclasses.replace(
            model,
            whitening=whitening,
            path=path,
            mixture=model.mixture and _mixture_field(mixture, len(model.mixture.means), path),
            num_components=host_array(size if size > 1 else 0, np.int32),
            marginals=model.marginals and _marginal_field(self.marginals, model.marginals, path),
            uses_marginals=host_array(self.marginals is not None, bool),
        )


def _mixture_of(model: Model) -> Mixture:
    if (field := model.real_mixture()) is None:
        return Mixture.standard(len(model.whitening.mean))
    log_weights, means, log_scales, axes = (
        np.asarray(part, float)
        for part in (field.log_weights, field.means, field.log_scales, field.axes)
    )
    return Mixture(np.exp(log_weights), means, axes * np.exp(2 * log_scales)[:, None] @ axes.mT)


def _mixture_field(mixture: Mixture, capacity: int, path: AbstractPath) -> MixtureField:
    scales, axes = mixture.principal_axes()
    slots = np.minimum(np.arange(capacity), mixture.size - 1)
    log_weights = np.where(np.arange(capacity) < mixture.size, np.log(mixture.weights)[slots], -1e4)
    parts: Any = (log_weights, mixture.means[slots], np.log(scales)[slots], axes[slots], path)
    return MixtureField(*parts)


def _marginals_of(model: Model) -> Marginals | None:
    if (field := model.marginals) is None or not model.uses_marginals:
        return None
    means = np.asarray(field.means)
    return Marginals(np.exp(field.log_weights).T, means.T, np.exp(field.log_scales).T)


def _marginal_field(
    marginals: Marginals | None, old: MarginalField, path: AbstractPath
) -> MarginalField:
    if marginals is None:
        return dataclasses.replace(old, path=path)
    parts: Any = (np.log(marginals.weights).T, marginals.means.T, np.log(marginals.scales).T, path)
    return MarginalField(*parts)
