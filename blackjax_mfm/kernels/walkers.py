"""Partial redraws that leave a flow's own law reversible: the steps of `flow_tempered`.

A walker keeps a point in whatever form makes its steps cheap. Those for a flow without a network
need no solve.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from blackjax_mfm.base import Scalar, Vector
from blackjax_mfm.flows import Flow, Mixture, MixtureField, SteeredField, reference_log_prob

_WINDOW = 6  # the most marginals in one step, whose cost then hardly grows with the dimension
_LEAST_SWITCHING = 0.2  # share of the steps in a mixture that draw their component anew
_LEAST_LOGIT = -60  # lower ones give subnormal numbers, which are slow


class Place(NamedTuple):
    """A point in unconstrained coordinates, the flow's log density there, and its walker's form."""

    coordinates: Vector
    log_prob: Scalar
    form: Any


class _Tails(NamedTuple):
    """A law for reference vectors, with independent coordinates."""

    log_prob: Callable[[Array], Array]
    quantile: Callable[[Array], Array]


def _normals(uniforms: Array) -> Array:
    return math.sqrt(2) * jax.lax.erf_inv(2 * uniforms - 1)


_NORMAL = _Tails(reference_log_prob, _normals)
# Student's t with two degrees of freedom, the lightest whose quantiles have a simple form. It is
# scaled to have the normal's curvature at its peak.
_HEAVY = _Tails(
    lambda z: -jnp.sum(1.5 * jnp.log1p(z**2 / 3) + math.log(12) / 2, axis=-1),
    lambda u: (u - 0.5) * jnp.sqrt(3 / (u * (1 - u))),
)


def fitted_part(flow: Flow) -> Flow:
    """`flow` without its network: a mixture, marginals or a Gaussian behind the whitening."""
    parts = (field for field in flow.fields if isinstance(field, MixtureField | SteeredField))
    return replace(flow, fields=tuple(MixtureField(x.mixture, x.path) for x in parts)[:1])


def walker_for(flow: Flow, heavy_tails: bool = False) -> Any:
    """It has `enter(key, coordinates)`, and `propose(key, place, share)` to redraw that share."""
    tails = _HEAVY if heavy_tails else _NORMAL
    match flow.fields:
        case (MixtureField(mixture=mixture),):
            mixture = jax.tree.map(lambda x: jnp.asarray(x, flow.space.dtype), mixture)
            log_weights = jax.nn.log_softmax(mixture.log_weights, axis=0)
            mixture = replace(mixture, log_weights=log_weights)
            if mixture.axes is not None:
                return _InMixture(flow, mixture, tails)
            if not heavy_tails:
                return _InMarginals(flow, mixture)
    return _InReference(flow, tails)


class _InReference:
    """Any flow, at one solve a step."""

    def __init__(self, flow: Flow, tails: _Tails) -> None:
        self.flow, self.tails = flow, tails

    def enter(self, key: PRNGKeyArray, coordinates: Vector) -> Place:
        reference, log_det = self.flow.transport(coordinates, True, key)
        return Place(coordinates, self.tails.log_prob(reference) + log_det, reference)

    def propose(self, key: PRNGKeyArray, place: Place, share: Scalar) -> Place:
        reference, _ = _redrawn(key, place.form, share, self.tails)
        coordinates, log_det = self.flow.transport(reference, False, jax.random.fold_in(key, 1))
        return Place(coordinates, self.tails.log_prob(reference) - log_det, reference)


class _InMixture:
    """A component and a reference vector stand for the point.

    The symmetric root keeps reference coordinates close to the target's own, and alike in all
    components. A step that switches component therefore keeps its place within the mode.
    """

    def __init__(self, flow: Flow, mixture: Mixture, tails: _Tails) -> None:
        self.whitening, self.mixture, self.tails = flow.whitening, mixture, tails
        assert mixture.axes is not None
        axes, scales = jnp.linalg.qr(mixture.axes)[0], jnp.exp(mixture.log_scales)[:, None]
        self.roots, self.inverses = axes * scales @ axes.mT, axes / scales @ axes.mT
        self.centres = jnp.einsum("kab,kb->ka", self.inverses, mixture.means)
        self.totals = jnp.cumsum(jnp.exp(mixture.log_weights[:, 0]))

    def enter(self, key: PRNGKeyArray, coordinates: Vector) -> Place:
        white, log_det = self.whitening.whiten(coordinates)
        references, logits = self._locate(white)
        component = jax.random.categorical(key, logits).astype(np.int32)
        return Place(coordinates, _log_total(logits) + log_det, (component, references[component]))

    def propose(self, key: PRNGKeyArray, place: Place, share: Scalar) -> Place:
        reference, (switch, pick) = _redrawn(key, place.form[1], share, self.tails)
        fresh = jnp.sum(self.totals[:-1] < pick * self.totals[-1], dtype=np.int32)
        component = jnp.where(switch < jnp.maximum(share, _LEAST_SWITCHING), fresh, place.form[0])
        # One product for all components is quicker over a batch than each point's own matrix.
        white = (self.mixture.means + jnp.tensordot(reference, self.roots, (0, 2)))[component]
        coordinates, log_det = self.whitening.colour(white)
        log_prob = _log_total(self._locate(white)[1]) - log_det
        return Place(coordinates, log_prob, (component, reference))

    def _locate(self, white: Vector) -> tuple[Float[Array, "components dim"], Array]:
        references = jnp.tensordot(white, self.inverses, (0, 2)) - self.centres
        heights = self.mixture.log_weights[:, 0] - self.mixture.log_scales.sum(axis=1)
        return references, heights + self.tails.log_prob(references)


class _InMarginals:
    """Redraws a run of white coordinates. Neighbours in a position tend to depend on each other.

    A walk keeps to the group that it entered, if there are several.
    """

    def __init__(self, flow: Flow, mixture: Mixture) -> None:
        self.whitening = flow.whitening
        self.group_log_weights = getattr(mixture, "group_log_weights", 0)
        heights = mixture.log_weights - mixture.log_scales - math.log(2 * math.pi) / 2
        totals = jnp.cumsum(jnp.exp(mixture.log_weights), axis=0)
        parts = heights, mixture.means, jnp.exp(-mixture.log_scales), totals / totals[-1]
        table = jnp.stack(jnp.broadcast_arrays(*parts)).transpose(2, 0, 1)
        self.table = table.reshape(mixture.num_groups, -1, *table.shape[1:])

    def enter(self, key: PRNGKeyArray, coordinates: Vector) -> Place:
        white, log_det = self.whitening.whiten(coordinates)
        log_probs = self._log_probs(self.table, white)
        logits = self.group_log_weights + log_probs.sum(axis=1)
        group = jax.random.categorical(key, logits) if len(logits) > 1 else None
        return Place(coordinates, self._total(log_probs) + log_det, (white, log_probs, group))

    def propose(self, key: PRNGKeyArray, place: Place, share: Scalar) -> Place:
        dim, (*before, group) = self.table.shape[1], place.form
        size = min(_WINDOW, dim)
        uniforms = _uniforms(key, 2 * size + 2)
        start = (uniforms[0] * dim).astype(np.int32)
        length = 1 + uniforms[1] * 2 * jnp.maximum(share * dim - 0.5, 0.5)
        tables = self.table[:, (start + np.arange(size)) % dim]
        table = tables[0 if group is None else group]
        pick = jnp.sum(table[:, 3, :-1] < uniforms[2 : 2 + size, None], axis=1)
        mean, precision = jnp.take_along_axis(table[:, 1:3], pick[:, None, None], 2)[..., 0].T
        fresh = mean + _normals(uniforms[2 + size :]) / precision
        index = (np.arange(dim) - start) % dim
        is_fresh = index < jnp.minimum(jnp.floor(length), size)
        white, log_probs = (
            jnp.where(is_fresh, new[..., index.clip(max=size - 1)], old)
            for new, old in zip((fresh, self._log_probs(tables, fresh)), before, strict=True)
        )
        coordinates, log_det = self.whitening.colour(white)
        return Place(coordinates, self._total(log_probs) - log_det, (white, log_probs, group))

    def _total(self, log_probs: Float[Array, "groups dim"]) -> Scalar:
        logits = self.group_log_weights + log_probs.sum(axis=1)
        return _log_total(logits) if len(logits) > 1 else logits[0]

    @staticmethod
    def _log_probs(tables: Float[Array, "groups rows 4 components"], white: Array) -> Array:
        heights, means, precisions, _ = jnp.moveaxis(tables, 2, 0)
        return _log_total(heights - ((white[:, None] - means) * precisions) ** 2 / 2)


def _redrawn(
    key: PRNGKeyArray, reference: Vector, share: Scalar, tails: _Tails
) -> tuple[Vector, Array]:
    """A reference vector with some coordinates drawn anew, and two spare uniform numbers."""
    dim = len(reference)
    uniforms = _uniforms(key, 2 * dim + 2)
    lots, noise = uniforms[:dim], tails.quantile(uniforms[dim:-2]).astype(reference.dtype)
    return jnp.where(lots <= jnp.maximum(share, lots.min()), noise, reference), uniforms[-2:]


def _uniforms(key: PRNGKeyArray, count: int) -> Array:
    """Inside (0, 1). Random bits are much of a step's cost, so they are float32, and one call."""
    return jax.random.uniform(key, (count,), np.float32, minval=np.finfo(np.float32).epsneg)


def _log_total(logits: Array) -> Array:
    peak = logits.max(axis=-1)
    return peak + jnp.log(jnp.exp(jnp.maximum(logits - peak[..., None], _LEAST_LOGIT)).sum(axis=-1))
