"""A Gaussian mixture: the one law that is fitted, drawn from, evaluated and made into a field.

It is also a flow that needs no ODE. A component a block and a reference vector stand for a point:
the way out takes components by their weight, and the way back by their share of the density at the
point. With the log-determinant below, a Metropolis test in reference space is exact. The methods
are NumPy, since compiling them would take longer than a short run spends in them.
"""

import math
from collections.abc import Callable
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import Float, Int

from blackjax_mfm.base import HostArray, HostModule
from blackjax_mfm.flows.distances import squared_distances

Components = Int[np.ndarray, "points blocks"]
Uniforms = Float[np.ndarray, "points blocks"]  # on (0, 1]

_PADDING = -1e4  # the log weight of a component that only keeps a shape fixed
_LEAST_LOG = -60  # lower ones give subnormal numbers, which are slow
_LEAST_SHARE = 1e-4  # of a point, below which a component's pull on it is left out
_GATHERED_ENTRIES = 512  # matrices this small are quicker to copy for each point than to loop over
_CHUNK = 512  # rows whose work for every component stays in cache


class Mixture(HostModule):
    """One block of all the coordinates; or, as marginals, an independent block for each.

    Component k has standard deviations `exp(log_scales[k])` along the columns of `axes[k]`. Every
    choice of one marginal component a coordinate is a mode, so few of them hold very many.
    """

    log_weights: Float[Any, "components blocks"]
    means: Float[Any, "components dim"]
    log_scales: Float[Any, "components dim"]
    axes: Float[Any, "components dim dim"] | None = None  # None: the coordinates themselves

    @classmethod
    def standard(cls, dim: int) -> "Mixture":
        return cls(np.zeros((1, 1)), *np.zeros((2, 1, dim)))

    @classmethod
    def of(cls, weights: HostArray, means: HostArray, covariances: HostArray) -> "Mixture":
        variances, axes = np.linalg.eigh(covariances)
        log_scales = np.log(np.maximum(variances, 1e-12 * variances[:, -1:] + 1e-30)) / 2
        return cls(np.log(weights)[:, None], means, log_scales, axes)

    @property
    def size(self) -> int:
        return len(self.means)

    @property
    def num_groups(self) -> int:
        return 1

    @property
    def num_blocks(self) -> int:
        return self.log_weights.shape[1]

    @property
    def is_marginals(self) -> bool:
        return self.size > 1 and self.axes is None

    @property
    def weights(self) -> HostArray:
        return np.exp(self.log_weights[:, 0])

    def factors(self, power: int = 1) -> Float[np.ndarray, "components dim dim"]:
        """Square roots of the covariances; or, at power -1, of the precisions."""
        axes = np.eye(self.means.shape[1]) if self.axes is None else self.axes
        return axes * np.exp(power * self.log_scales)[:, None]

    @property
    def covariances(self) -> HostArray:
        return (factors := self.factors()) @ factors.mT

    def astype(self, dtype: Any) -> "Mixture":
        return jax.tree.map(lambda x: np.asarray(x, dtype), self)

    def weighted(self, weights: HostArray) -> "Mixture":
        return replace(self, log_weights=np.log(weights / weights.sum())[:, None])

    def heaviest(self, count: int) -> "Mixture":
        chosen = jax.tree.map(lambda x: x[np.argsort(-self.weights)[:count]], self)
        return replace(chosen, log_weights=_normalised(chosen.log_weights))

    def joined(self, *others: "Mixture") -> "Mixture":
        both = jax.tree.map(lambda *arrays: np.concatenate(arrays), self, *others)
        return replace(both, log_weights=_normalised(both.log_weights))

    def padded(self, size: int) -> "Mixture":
        padded = jax.tree.map(lambda x: x[np.arange(size).clip(max=self.size - 1)], self)
        padded.log_weights[self.size :] = _PADDING
        return padded

    def unpadded(self) -> "Mixture":
        return jax.tree.map(lambda x: x[(self.log_weights > _PADDING).any(axis=1)], self)

    def mapped(self, matrix: HostArray, shift: HostArray) -> "Mixture":
        """The law of `matrix @ x + shift`."""
        covariances = matrix @ self.covariances @ matrix.T
        return Mixture.of(self.weights, self.means @ matrix.T + shift, covariances)

    def carried(self, change: Callable[[HostArray], HostArray]) -> "Mixture":
        """About the law of `change(x)`, from points one sd along each axis of each component."""
        offsets = np.concatenate([self.factors().mT, -self.factors().mT], axis=1)
        points = change((self.means[:, None] + offsets).reshape(-1, offsets.shape[2]))
        points = points.reshape(offsets.shape)
        means = points.mean(axis=1)
        spread = points - means[:, None]
        return Mixture.of(self.weights, means, spread.mT @ spread / 2)

    def with_wide_copies(self, share: float) -> "Mixture":
        """Give about `share` of the draws a wider copy of a component, mostly of an outer one.

        A solve takes far reference draws past the outermost components, and so finds where the
        target goes on. Here such draws mostly land among other components, and copies do that job.
        """
        if self.size == 1 or not share:
            return self
        blocks, dim = self.num_blocks, self.means.shape[1]
        outer = _normalised(self.log_weights + 2 * np.log1p(self.by_block(self.means**2)))
        both, share = jax.tree.map(lambda x: np.concatenate([x, x]), self), share / blocks
        both.log_weights[: self.size] += math.log1p(-share)
        both.log_weights[self.size :] = outer + math.log(share)
        both.log_scales[self.size :] += math.log1p(2 / math.sqrt(dim // blocks))
        return both

    def by_block(self, terms: Any) -> Any:
        """Sums over the coordinates of each block, which are on the second axis."""
        return terms if self.num_blocks > 1 else terms.sum(axis=1, keepdims=True)

    def locate(self, points: HostArray, blur: HostArray | None = None) -> tuple[Any, Any]:
        """Each block's log density, less log(2 pi) / 2 a coordinate; and components' log shares.

        Points are on the last axis. With `blur`, each stands for a group of that variance.
        """
        peak, logits = self._logits(points, blur)
        total = np.log(_exp(logits).sum(axis=0))
        return peak + total, logits - total

    def log_prob(self, points: HostArray) -> HostArray:
        """Up to the constant that `locate` leaves out."""
        return in_chunks(lambda x: [self.locate(x)[0].sum(axis=0, dtype=float)], points)[0]

    def assign(self, points: HostArray) -> tuple[HostArray, Float[np.ndarray, "components points"]]:
        """The log densities and responsibilities of a mixture that has one block."""
        log_probs, shares = np.empty(len(points)), np.empty((self.size, len(points)), np.float32)
        for rows in chunks(len(points)):
            peak, logits = self._logits(points[rows])
            heights = _exp(logits[:, 0].astype(np.float32))
            total = heights.sum(axis=0)
            log_probs[rows], shares[:, rows] = peak[0] + np.log(total), heights / total
        return log_probs, shares

    def draw_components(self, uniforms: Uniforms) -> Components:
        return pick(np.exp(self.log_weights)[..., None], uniforms)

    def forward(self, references: HostArray, components: Components) -> tuple[HostArray, HostArray]:
        """Points, and the log-determinants of getting there."""
        points = self.place(references, components)
        return points, self._log_det(self.locate(points)[1], components)

    def backward(self, points: HostArray, uniforms: Uniforms) -> tuple[Any, Any, Components]:
        """Reference vectors, the log-determinants of getting there, and the components taken."""
        log_shares = self.locate(points)[1]
        components = pick(_exp(log_shares), uniforms)
        references = self.standardised(points, components)
        return references, -self._log_det(log_shares, components), components

    def place(self, references: HostArray, components: Components) -> HostArray:
        offsets = np.exp(_of(self.log_scales, components)) * references
        return _of(self.means, components) + self._turned(offsets, components, False)

    def standardised(self, points: HostArray, components: Components) -> HostArray:
        """The inverse of `place`."""
        offsets = self._turned(points - _of(self.means, components), components, True)
        return offsets * np.exp(-_of(self.log_scales, components))

    def pulled_back(self, slopes: HostArray, components: Components) -> HostArray:
        """Gradients in the points, as gradients in their reference vectors."""
        turned = self._turned(slopes.copy(), components, True)
        return turned * np.exp(_of(self.log_scales, components))

    def score(self, points: HostArray, shares: HostArray) -> HostArray:
        """The gradient of the log density, from the responsibilities that `assign` gives."""
        rows, owners = np.nonzero(shares.T > _LEAST_SHARE)
        pairs = owners[:, None]
        whites = self.standardised(points[rows], pairs) * np.exp(-_of(self.log_scales, pairs))
        scores = np.zeros(points.shape)
        np.add.at(scores, rows, -shares[owners, rows, None] * self._turned(whites, pairs, False))
        return scores

    @property
    def _log_heights(self) -> Float[np.ndarray, "components blocks"]:
        return self.log_weights - self.by_block(self.log_scales)

    def _logits(self, points: HostArray, blur: HostArray | None = None) -> tuple[Any, Any]:
        """The largest log term of each block at each point, and all terms less that."""
        points = points.astype(self.means.dtype, copy=False)
        if self.axes is None:
            logits = np.square(np.ascontiguousarray(points.T) - self.means[..., None])
            logits += 0 if blur is None else blur.T
            logits = self.by_block(logits * np.exp(-2 * self.log_scales)[..., None])
        else:
            logits = squared_distances(points, self.means, self.factors(-1).mT)[:, None]
        logits *= -0.5
        logits += self._log_heights[..., None]
        peak = logits.max(axis=0)
        logits -= peak
        return peak, logits

    def _turned(self, vectors: HostArray, components: Components, backward: bool) -> HostArray:
        if self.axes is None:
            return vectors
        axes = self.axes if backward else self.axes.mT
        if axes[0].size <= _GATHERED_ENTRIES:
            return np.einsum("na,nab->nb", vectors, axes[components[:, 0]])
        for k in np.unique(components):
            rows = components[:, 0] == k
            vectors[rows] = vectors[rows] @ axes[k]
        return vectors

    def _log_det(self, log_shares: HostArray, components: Components) -> HostArray:
        """log(reference density / mixture density), in a form that cannot cancel in the tails."""
        points, blocks = np.ogrid[: components.shape[0], : components.shape[1]]
        terms = log_shares[components, blocks, points] - self._log_heights[components, blocks]
        return terms.sum(axis=1)


def chunks(count: int) -> list[slice]:
    return [slice(start, start + _CHUNK) for start in range(0, count, _CHUNK)]


def in_chunks(function: Callable[..., Any], *arrays: HostArray) -> list[HostArray]:
    results = [function(*(array[rows] for array in arrays)) for rows in chunks(len(arrays[0]))]
    return [np.concatenate(part) for part in zip(*results, strict=True)]


def _of(table: HostArray, components: Components) -> HostArray:
    return table[components, np.arange(table.shape[1])]


def _exp(logs: HostArray) -> HostArray:
    return np.exp(np.maximum(logs, _LEAST_LOG))


def _normalised(log_weights: HostArray) -> HostArray:
    return log_weights - np.logaddexp.reduce(log_weights, axis=0)


def pick(shares: Float[np.ndarray, "components blocks #points"], uniforms: Uniforms) -> Components:
    totals = np.cumsum(shares, axis=0)
    return (totals < uniforms.T * totals[-1]).sum(axis=0).T
