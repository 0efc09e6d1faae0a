"""The density on lines through one point. For a product of coordinates, that is all of it.

With a hundred double wells, resampling leaves some light well without a chain, and no move finds
it again. A line along its axis still crosses it.
"""

from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from blackjax_mfm.base import HostArray
from blackjax_mfm.diagnostics import effective_fraction
from blackjax_mfm.exploration.modes import Modes
from blackjax_mfm.problem import Evaluator

_REACH = 300  # standard deviations of the heaviest mode, as far as the search's scouts go
_NODES = 128  # on a line, at first
_PASSES = ((160, 24), (64, 8), (64, 4))  # further nodes, and the depth in nats that draws them
_CELLS = 8  # between two nodes, where the log density is interpolated
_FLOOR = 100  # nats below a line's peak
_CANDIDATES = 4  # for each draw wanted
_LEAST_ESS = 0.5
_MOST_EXCESS = 5  # nats by which a listed mode may outweigh a typical draw


class Scan(NamedTuple):
    """Line `i` is `anchor + offset * axes[:, i]`, for offsets in cells between `edges[i]`."""

    anchor: HostArray
    axes: HostArray
    edges: Float[np.ndarray, "dim cells+1"]
    densities: Float[np.ndarray, "dim cells"]

    @classmethod
    def through(
        cls, evaluate: Evaluator, anchor: HostArray, directions: HostArray, modes: Modes
    ) -> "Scan":
        axes = directions / np.linalg.norm(np.linalg.solve(modes.heaviest[1], directions), axis=0)
        listed = np.linalg.solve(axes, (modes.centres - anchor).T)
        lines = [_line(evaluate, anchor, *line) for line in zip(axes.T, listed, strict=True)]
        return cls(anchor, axes, *map(np.array, zip(*lines, strict=True)))

    @property
    def masses(self) -> Float[np.ndarray, "dim cells"]:
        return self.densities * np.diff(self.edges)

    @property
    def fewest_modes(self) -> int:
        """Of the product of the lines: each line with a valley doubles them."""
        left = np.maximum.accumulate(self.densities, axis=1)
        right = np.maximum.accumulate(self.densities[:, ::-1], axis=1)[:, ::-1]
        is_valley = np.minimum(left, right) > 2 * self.densities + 1e-4 * left[:, -1:]
        return 2 ** int(is_valley.any(axis=1).sum())

    def draw(self, rng: np.random.Generator, count: int) -> HostArray:
        """From the product of the lines."""
        lines = np.arange(len(self.axes))
        cells = np.stack([rng.choice(len(p), count, p=p) for p in self.masses], 1)
        offsets = rng.uniform(self.edges[lines, cells], self.edges[lines, cells + 1])
        return self.anchor + offsets @ self.axes.T

    def weigh(
        self, rng: np.random.Generator, evaluate: Evaluator, count: int
    ) -> tuple[HostArray, HostArray] | None:
        """Draws and their log weights; `None` if the product is far from the target."""
        points = self.draw(rng, count)
        log_weights = evaluate.values(points) - self.log_prob(points)
        return (points, log_weights) if effective_fraction(log_weights) > _LEAST_ESS else None

    def leaves_out(self, modes: Modes, log_mass: float) -> HostArray:
        """The modes that lie off all the lines, which no draw could show."""
        return modes.heights - self.log_prob(modes.centres) - log_mass > _MOST_EXCESS

    def target_draws(
        self, rng: np.random.Generator, evaluate: Evaluator, modes: Modes, count: int
    ) -> HostArray | None:
        """Resampled draws of the product of the lines; `None` if that is far from the target."""
        if (weighed := self.weigh(rng, evaluate, _CANDIDATES * count)) is None:
            return None
        points, log_weights = weighed
        if self.leaves_out(modes, np.median(log_weights)).any():
            return None
        return points[np.argsort(-log_weights - rng.gumbel(size=len(points)))[:count]]

    def mass_beyond(self, points: HostArray) -> Float[np.ndarray, " dim"]:
        """On each line, the mass outside the range of `points`."""
        offsets = self._offsets(points)
        low, high = offsets.min(axis=1, keepdims=True), offsets.max(axis=1, keepdims=True)
        return (self.masses * ((self.edges[:, 1:] < low) | (self.edges[:, :-1] > high))).sum(axis=1)

    def _offsets(self, points: HostArray) -> Float[np.ndarray, "dim points"]:
        return np.linalg.solve(self.axes, (points - self.anchor).T)

    def log_prob(self, points: HostArray) -> HostArray:
        lines = zip(self.edges[:, 1:-1], self.densities, self._offsets(points), strict=True)
        logs = np.log([row[np.searchsorted(edges, x)] for edges, row, x in lines])
        return logs.sum(axis=0) - np.linalg.slogdet(self.axes)[1]


def _line(
    evaluate: Evaluator, anchor: HostArray, axis: HostArray, listed: HostArray
) -> tuple[HostArray, HostArray]:
    """The edges and densities. Each pass goes where those before came near to any mass."""
    coarse = np.sinh(np.arcsinh(_REACH) * np.linspace(-1, 1, _NODES))
    nodes = np.sort(np.concatenate([coarse, listed]))
    values = evaluate.values(anchor + np.outer(nodes, axis))
    for count, depth in _PASSES:
        levels = np.fmax(values - values.max(), -_FLOOR)
        # Half of them go to wide gaps, and half to steep ones, as beside a narrow peak.
        gaps = np.sqrt(np.abs(np.diff([nodes, levels])) + 1e-12)
        interest = np.cumsum(gaps * np.exp(np.maximum(levels[1:], levels[:-1]) / depth), axis=1)
        shares = np.insert((interest / interest[:, -1:]).mean(axis=0), 0, 0)
        fine = np.interp((np.arange(count) + 0.5) / count, shares, nodes)
        order = np.argsort(np.concatenate([nodes, fine]))
        nodes = np.concatenate([nodes, fine])[order]
        values = np.concatenate([values, evaluate.values(anchor + np.outer(fine, axis))])[order]
    levels = np.fmax(values - values.max(), -_FLOOR)
    edges = np.interp(np.arange((len(nodes) - 1) * _CELLS + 1) / _CELLS, range(len(nodes)), nodes)
    heights = np.exp(np.interp((edges[1:] + edges[:-1]) / 2, nodes, levels))
    return edges, heights / (heights @ np.diff(edges))
