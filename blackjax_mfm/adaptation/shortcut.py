"""A flow whose network is off has a known law, so moves through it need no ODE.

Behind the whitening, the law is a Gaussian mixture in each of some independent blocks of
coordinates. A component a block and a reference vector stand for a point: the way out takes
components by their weight, and the way back by their share of the density at the point. With the
log-determinant below, a Metropolis test in reference space is exact. All is NumPy, since compiling
it would take longer than a short run spends in it.
"""

import math
from typing import NamedTuple

import numpy as np
from jaxtyping import Float, Int

from blackjax_mfm.adaptation.model import Model
from blackjax_mfm.base import HostArray

Components = Int[np.ndarray, "points blocks"]
Uniforms = Float[np.ndarray, "points blocks"]  # on (0, 1]


class BlockMixture(NamedTuple):
    """Each component's `means` and `scales` lie along its own axes, the rows of `axes`."""

    log_weights: Float[np.ndarray, "components blocks"]
    means: Float[np.ndarray, "components blocks width"]
    scales: Float[np.ndarray, "components blocks width"]
    axes: Float[np.ndarray, "components width width"] | None  # None: the coordinates themselves

    @classmethod
    def of(cls, model: Model) -> "BlockMixture":
        """One block for a mixture or a Gaussian, and one a coordinate for marginals."""
        if model.marginals is not None and model.uses_marginals:
            field = model.marginals
            means, log_scales = (np.asarray(x)[..., None] for x in (field.means, field.log_scales))
            return cls(_normalised(np.asarray(field.log_weights)), means, np.exp(log_scales), None)
        if (mixture := model.real_mixture()) is None:
            zeros = np.zeros_like(np.asarray(model.whitening.mean))[None, None]
            return cls(zeros[..., 0], zeros, zeros + 1, None)
        axes = np.asarray(mixture.axes)
        return cls(
            _normalised(np.asarray(mixture.log_weights)[:, None]),
            np.asarray(mixture.means)[:, None] @ axes,
            np.exp(mixture.log_scales)[:, None],
            np.ascontiguousarray(axes.mT),
        )

    def with_wide_copies(self, share: float) -> "BlockMixture":
        """Give about `share` of the draws a wider copy of a component, mostly of an outer one.

        A solve takes far reference draws past the outermost components, and so finds where the
        target goes on. Here such draws mostly land among other components, and copies do that job.
        """
        count, blocks, width = self.means.shape
        if count == 1 or not share:
            return self
        outer = _normalised(self.log_weights + 2 * np.log1p(np.square(self.means).sum(axis=2)))
        share /= blocks
        return BlockMixture(
            np.concatenate([self.log_weights + math.log1p(-share), outer + math.log(share)]),
            np.concatenate([self.means, self.means]),
            np.concatenate([self.scales, self.scales * (1 + 2 / math.sqrt(width))]),
            None if self.axes is None else np.concatenate([self.axes, self.axes]),
        )

    def draw_components(self, uniforms: Uniforms) -> Components:
        return _pick(np.exp(self.log_weights)[..., None], uniforms)

    def forward(self, references: HostArray, components: Components) -> tuple[HostArray, HostArray]:
        """White points, and the log-determinants of getting there."""
        count, blocks, width = self.means.shape
        chosen = components, np.arange(blocks)
        white = self.means[chosen] + self.scales[chosen] * references.reshape(-1, blocks, width)
        if self.axes is not None:
            is_chosen = components[..., None] == np.arange(count)[:, None]
            white = np.where(is_chosen, white, 0).reshape(len(white), -1) @ self.axes.reshape(
                -1, width
            )
        white = white.reshape(references.shape)
        return white, self._log_det(self._locate(white)[1], components)

    def backward(
        self, white: HostArray, uniforms: Uniforms
    ) -> tuple[HostArray, HostArray, Components]:
        """Reference vectors, the log-determinants of getting there, and the components taken."""
        offsets, log_shares = self._locate(white)
        components = _pick(_exp(log_shares), uniforms)
        blocks = np.arange(components.shape[1])
        references = offsets[components, blocks, :, np.arange(len(white))[:, None]]
        return references.reshape(white.shape), -self._log_det(log_shares, components), components

    @property
    def _log_heights(self) -> Float[np.ndarray, "components blocks"]:
        return self.log_weights - np.log(self.scales).sum(axis=2)

    def _locate(self, white: HostArray) -> tuple[HostArray, HostArray]:
        """For each component, the standard offsets and the log share; points on the last axis."""
        columns = np.ascontiguousarray(white.T)
        along = columns if self.axes is None else self.axes.reshape(-1, len(columns)) @ columns
        along = along.reshape(-1, *self.means.shape[1:], len(white))
        offsets = (along - self.means[..., None]) / self.scales[..., None]
        logits = self._log_heights[..., None] - np.einsum("kbwn,kbwn->kbn", offsets, offsets) / 2
        logits -= logits.max(axis=0)
        return offsets, logits - np.log(_exp(logits).sum(axis=0))

    def _log_det(self, log_shares: HostArray, components: Components) -> HostArray:
        """log(reference density / mixture density), in a form that cannot cancel in the tails."""
        points, blocks = np.ogrid[: components.shape[0], : components.shape[1]]
        terms = log_shares[components, blocks, points] - self._log_heights[components, blocks]
        return terms.sum(axis=1)


def _exp(logs: HostArray) -> HostArray:
    # The floor avoids subnormal numbers, which are slow.
    return np.exp(np.maximum(logs, -80))


def _normalised(log_weights: HostArray) -> HostArray:
    return log_weights - np.logaddexp.reduce(log_weights, axis=0)


def _pick(shares: Float[np.ndarray, "components blocks #points"], uniforms: Uniforms) -> Components:
    totals = np.cumsum(shares, axis=0)
    return (totals < uniforms.T * totals[-1]).sum(axis=0).T
