"""Three Metropolis proposals that need no gradient, for rows of points on the host.

Each learns from a `Guide`, which never depends on the points that it moves. Each gives the
proposed points and the log of the Hastings ratio.
"""

import functools
from dataclasses import dataclass, field
from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float

from blackjax_mfm.adaptation.state import Tuning
from blackjax_mfm.base import HostArray
from blackjax_mfm.fitting import quick_mixture
from blackjax_mfm.flows import Mixture, Whitening, in_chunks, reference_log_prob

_WIDE_SHARE = 0.1  # of jumps, which free a point from a tail that the fit lacks
_BINS = 64  # of equal mass: a well with a thirtieth of it is still resolved

Proposed = tuple[HostArray, HostArray]
Settings = Float[np.ndarray, "points 2"]  # logs of the share of the coordinates, and of a scale


class Independent(NamedTuple):
    """A fitted law with wider tails, to draw jumps from."""

    whitening: Whitening
    mixture: Mixture

    @classmethod
    def of(cls, whitening: Whitening, mixture: Mixture) -> "Independent":
        return cls(whitening, mixture.with_wide_copies(_WIDE_SHARE))

    def draw(self, rng: np.random.Generator, count: int) -> tuple[HostArray, HostArray]:
        """Points and their log density, which is NaN where rounding has lost one."""
        dtype, dim = self.whitening.mean.dtype, len(self.whitening.mean)
        references = rng.normal(size=(count, dim))
        components = self.mixture.draw_components(1 - rng.random((count, self.mixture.num_blocks)))
        white, placing = in_chunks(self.mixture.forward, references.astype(dtype), components)
        points, colouring = self.whitening.colour(white)
        return points, reference_log_prob(references) - placing - colouring

    def log_prob(self, points: HostArray) -> HostArray:
        white, log_dets = self.whitening.whiten(points.astype(self.whitening.mean.dtype))
        return self.mixture.log_prob(white) + log_dets + reference_log_prob(0.0 * white[0])


@dataclass(eq=False)
class Guide:
    """Other `points` of the target. Subsets of coordinates are taken along any oblique `axes`."""

    points: HostArray
    axes: HostArray | None = None
    fitted: Independent | None = None
    tuning: Tuning | None = None  # whose preconditioner and step size factors HMC takes
    known: list[Proposed] = field(default_factory=list)  # the last jump's ends, and log densities

    @functools.cached_property
    def law(self) -> Independent:
        """The fitted one, or else a quick fit to the points."""
        if self.fitted:
            return self.fitted
        mean, scale = self.points.mean(axis=0), self.points.std(axis=0) + 1e-300
        mixture = quick_mixture(np.random.default_rng(0), (self.points - mean) / scale)
        return Independent.of(Whitening(mean, np.log(scale)), mixture)

    @functools.cached_property
    def edges(self) -> Float[np.ndarray, "dim bins+1"]:
        """Of each coordinate's histogram. No bin is empty of floats, however many points repeat."""
        ranks = np.linspace(0, len(self.points) - 1, _BINS + 1).astype(int)
        edges = np.sort(self.along_axes(self.points).T.copy())[:, ranks]
        least = np.ptp(edges, axis=1, keepdims=True) * np.finfo(np.float32).eps
        return edges + least * np.arange(_BINS + 1)

    @functools.cached_property
    def _inverse(self) -> HostArray | None:
        return None if self.axes is None else np.linalg.inv(self.axes)

    def along_axes(self, points: HostArray) -> HostArray:
        return points if self._inverse is None else points @ self._inverse.T

    def from_axes(self, steps: HostArray) -> HostArray:
        return steps if self.axes is None else steps @ self.axes.T


def jump(rng: np.random.Generator, guide: Guide, positions: HostArray, _: Settings) -> Proposed:
    """An independent draw of the law."""
    ends, log_probs = guide.law.draw(rng, len(positions))
    # Most points are still at one end of the last jump, and the law can be dear.
    here = np.full(len(positions), np.nan)
    for points, values in guide.known:
        here = np.where((points.astype(positions.dtype) == positions).all(axis=1), values, here)
    if (is_new := np.isnan(here)).any():
        here[is_new] = guide.law.log_prob(positions[is_new])
    guide.known = [(positions, here), (ends, log_probs)]
    return ends, here - log_probs


def redraw(
    rng: np.random.Generator, guide: Guide, positions: HostArray, settings: Settings
) -> Proposed:
    """Some coordinates anew from their histograms, which takes them from well to well."""
    rows, columns = np.nonzero(_subsets(rng, settings, positions.shape[1]))
    edges, old = guide.edges, guide.along_axes(positions)[rows, columns]
    widths = np.diff(edges, axis=1)
    # Each coordinate's edges are mapped to a stretch of their own, so that one search serves all.
    low, span = edges[:, 0], 2 * (edges[:, -1] - edges[:, 0])
    keys = np.arange(len(edges))[:, None] + (edges - low[:, None]) / span[:, None]
    old_bins = np.searchsorted(keys.ravel(), columns + (old - low[columns]) / span[columns])
    old_bins = old_bins - columns * (_BINS + 1) - 1
    new_bins = rng.integers(_BINS, size=len(rows))
    new = edges[columns, new_bins] + widths[columns, new_bins] * rng.random(len(rows))
    # From outside its histogram a coordinate has no way back.
    ratios = widths[columns, new_bins] / widths[columns, old_bins.clip(0, _BINS - 1)]
    terms = np.where((old_bins >= 0) & (old_bins < _BINS), np.log(ratios), -np.inf)
    steps = np.zeros(positions.shape)
    steps[rows, columns] = new - old
    return positions + guide.from_axes(steps), np.bincount(rows, terms, len(positions))


def difference(
    rng: np.random.Generator, guide: Guide, positions: HostArray, settings: Settings
) -> Proposed:
    """Differential evolution (ter Braak and Vrugt 2008). At a scale of 1 it hops between modes."""
    first, second = guide.points[rng.integers(len(guide.points), size=(2, len(positions)))]
    steps = guide.along_axes(first - second) * np.exp(settings[:, 1:])
    steps *= _subsets(rng, settings, positions.shape[1])
    return positions + guide.from_axes(steps), np.zeros(len(positions))


def _subsets(
    rng: np.random.Generator, settings: Settings, dim: int
) -> Bool[np.ndarray, "points dim"]:
    """Half the time they are runs, since neighbours in a position tend to depend on each other."""
    order = np.arange(dim) if rng.random() < 0.5 else rng.permutation(dim)
    places = order - rng.integers(dim, size=(len(settings), 1))
    lengths = np.rint(dim * np.exp(settings[:, :1]))
    return (places + dim * (places < 0)) < lengths
