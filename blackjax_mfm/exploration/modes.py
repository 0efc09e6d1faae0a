"""The modes that the search found."""

from typing import Any, NamedTuple

import numpy as np
from scipy.special import chdtri, softmax

from blackjax_mfm.base import HostArray
from blackjax_mfm.flows import Mixture, chunks, squared_distances

NEGLIGIBLE = 10.0  # nats of mass below the heaviest mode
EXPLAINED = 2.0  # nats above a known mode's Gaussian, within which a point shows nothing new
_LEFT_OUT = 1e-3  # share of the mass that a mixture of the modes may leave out


class Modes(NamedTuple):
    """Gaussians stacked on a leading axis. Unless `complete`, there were too many to list."""

    centres: HostArray
    factors: HostArray
    inverses: HostArray
    log_masses: HostArray
    heights: HostArray
    hits: HostArray  # how many independent scouts reached each
    complete: HostArray = np.array(False)

    @classmethod
    def of(cls, centres: HostArray, factors: HostArray, *masses_and_heights: Any) -> "Modes":
        log_masses, heights = masses_and_heights
        # Rows are scaled first, since coordinates' units can differ by any factor.
        scales = np.linalg.norm(factors, axis=2, keepdims=True)
        try:
            inverses = np.linalg.inv(factors / scales) / scales.mT
        except np.linalg.LinAlgError:  # the atlas refuses a Gaussian whose inverse is false
            inverses = np.linalg.pinv(np.nan_to_num(factors / scales)) / scales.mT
        return cls(centres, factors, inverses, log_masses, heights, np.zeros(len(centres)))

    @classmethod
    def empty(cls, dim: int) -> "Modes":
        return cls.of(np.zeros((0, dim)), np.zeros((0, dim, dim)), *np.zeros((2, 0)))

    @property
    def size(self) -> int:
        return len(self.centres)

    def astype(self, dtype: Any) -> "Modes":
        return Modes._make([*(np.array(x, dtype) for x in self[:-1]), np.array(self.complete)])

    def add(self, new: "Modes") -> "Modes":
        stacked = map(np.concatenate, zip(self[:-1], new[:-1], strict=True))
        return Modes._make([*stacked, self.complete])

    def select(self, which: Any) -> "Modes":
        return Modes._make([*(part[which] for part in self[:-1]), self.complete])

    @property
    def shares(self) -> HostArray:
        return softmax(np.maximum(self.log_masses.astype(float), -1e300))

    @property
    def is_heavy(self) -> HostArray:
        return self.log_masses >= self.log_masses.max(initial=-np.inf) - NEGLIGIBLE

    @property
    def unseen(self) -> float:
        """Good and Turing's estimate of the share still unseen: that of modes reached only once."""
        return float(self.shares[self.hits < 2].sum()) if self.size else 0.0

    @property
    def heaviest(self) -> tuple[HostArray, HostArray]:
        """Its centre and factor."""
        index = self.log_masses.argmax()
        return self.centres[index], self.factors[index]

    def main(self) -> "Modes":
        """Those that hold all but a trace of the mass, heaviest first."""
        if not self.size:
            return self
        order = np.argsort(-self.log_masses, kind="stable")
        return self.select(order[: np.searchsorted(self.shares[order].cumsum(), 1 - _LEFT_OUT) + 1])

    def mixture(self) -> Mixture:
        axes, scales, _ = np.linalg.svd(self.factors.astype(float))
        log_weights = np.log(self.shares + 1e-300)[:, None]
        return Mixture(log_weights, self.centres.astype(float), np.log(scales), axes)

    def draw(self, rng: np.random.Generator, which: HostArray) -> HostArray:
        """One point from the Gaussian of each mode in `which`."""
        points = rng.normal(size=(len(which), self.centres.shape[1]))
        for k in np.unique(which):
            points[which == k] = self.centres[k] + points[which == k] @ self.factors[k].T
        return points

    def squared_distances(self, points: HostArray) -> HostArray:
        """Shaped (modes, points), in each mode's own standard deviations."""
        return squared_distances(points.astype(float), self.centres, self.inverses)

    def nearest(self, points: HostArray, costs: Any = 0.0) -> tuple[HostArray, HostArray]:
        """The mode with the least squared distance plus `costs`, and that distance."""
        indices, squares = np.zeros(len(points), int), np.zeros(len(points))
        for rows in chunks(len(points)):
            distances = np.nan_to_num(self.squared_distances(points[rows]), False, np.inf)
            indices[rows] = (distances.T + costs).argmin(axis=1)
            squares[rows] = np.take_along_axis(distances, indices[None, rows], 0)[0]
        return indices, squares

    def excess(self, points: HostArray, values: HostArray) -> tuple[HostArray, HostArray]:
        """How far `values` exceed the tallest Gaussian there, and the squared distance to it."""
        indices, squares = self.nearest(points, -2 * self.heights)
        return values - self.heights[indices] + squares / 2, squares

    def owners(self, points: HostArray) -> tuple[HostArray, HostArray]:
        """The likeliest mode of each point, and whether the point lies within its reach."""
        log_heights = self.log_masses - np.linalg.slogdet(self.factors.astype(float))[1]
        indices, squares = self.nearest(points, -2 * np.maximum(log_heights, -1e300))
        return indices, squares < self.reach

    def agree_with(self, points: HostArray, which: Any) -> HostArray:
        """Whether most of each point's coordinates are within an sd of its mode in `which`."""
        widths = np.linalg.norm(self.factors, axis=2)[which]
        return (np.abs(points - self.centres[which]) < widths).mean(axis=1) > 0.5

    @property
    def reach(self) -> float:
        """A squared distance, drawn generously since modes are not Gaussian."""
        return 2 * chdtri(self.centres.shape[1], 1e-3)

    def occupancy(self, points: HostArray) -> HostArray:
        """The share of `points` within reach of each mode."""
        return (self.squared_distances(points) < self.reach).mean(axis=1)
