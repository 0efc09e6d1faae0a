"""Turn summits into a list of distinct modes."""

from typing import Any

import numpy as np

from blackjax_mfm.base import HostArray
from blackjax_mfm.exploration.climb import climb
from blackjax_mfm.exploration.laplace import ascend, is_proper
from blackjax_mfm.exploration.modes import EXPLAINED, NEGLIGIBLE, Modes
from blackjax_mfm.flows import chunks
from blackjax_mfm.problem import Evaluator

_MOST_ENTRIES, _MODES = 2**22, (4, 8192)  # in all the modes' factors; and their number
_ASCENT_VALUES = 2**16  # ascents times dimensions: an ascent takes ten evaluations a dimension
_BATCH_VALUES, _FIRST_BATCH = 2**12, 8  # summits times dimensions, that are ascended at once
_IDLE_VALUES, _PATIENCE = 2**9, (4, 16)  # summits in a row that may add no mass
_PATIENT_ROUNDS = 12  # of an ascent from a scout's summit
_LOG_WIDENING = 5  # a low summit would have to be 150 times wider in every coordinate to count
_MOST_CLIMBING = 400  # rounds, by which L-BFGS has come down from any exponential's slope
_SAME_HEIGHT = 0.1
_BETWEEN = np.array([0.1, 0.3, 0.5, 0.7, 0.9])  # where a valley between two summits is sought
_VALLEY = 0.1  # nats
_ALIKE_A_DIMENSION, _ALIKE = 0.15, (0.4, 3)  # Bhattacharyya distance: widths about twice apart


class Atlas:
    """Light peaks are listed too: they save ascents, and scouts set out from them."""

    def __init__(self, rng: np.random.Generator, evaluate: Evaluator, modes: Modes) -> None:
        self.rng, self.evaluate, self.modes = rng, evaluate, modes
        self.dim = dim = modes.centres.shape[1]
        self.capacity = int(np.clip(_MOST_ENTRIES // dim**2, *_MODES))
        self.ascents_left = _ASCENT_VALUES // dim
        self.core = 1 + np.sqrt(dim)  # a squared distance within which a summit is a mode's own

    @property
    def is_full(self) -> bool:
        return self.modes.size >= self.capacity or self.ascents_left <= 0

    def identify(self, summits: HostArray, heights: HostArray) -> HostArray:
        """The mode that each summit is, or -1. One that stands above a mode is not that mode."""
        owners = np.full(len(summits), -1)
        for rows in chunks(len(summits)):
            squares = self.modes.squared_distances(summits[rows])
            rises = heights[rows] - self.modes.heights[:, None]
            misses = np.where((squares < self.core) & (rises < 1), squares + np.abs(rises), np.inf)
            owners[rows] = np.where(np.isfinite(misses).any(axis=0), misses.argmin(axis=0), -1)
        return owners

    def examine(
        self, summits: HostArray, heights: HostArray, guesses: HostArray, most: float = np.inf
    ) -> HostArray:
        """List the summits that are new, in about `most` ascents; gives the mode of each, or -1."""
        guesses = np.broadcast_to(guesses, (len(summits), self.dim, self.dim))
        owners, budget = self.identify(summits, heights), self.ascents_left
        waiting, batch, idle = np.isfinite(heights) & (owners < 0), _FIRST_BATCH, 0
        if self.evaluate.is_thrifty:
            top = self.modes.heights[self.modes.log_masses.argmax()]
            waiting &= heights > top - 2 * NEGLIGIBLE - _LOG_WIDENING * self.dim
        patience = np.clip(_IDLE_VALUES // self.dim, *_PATIENCE)
        while waiting.any() and idle < patience and not self.is_full:
            if budget - self.ascents_left >= most:
                break
            batch = max(min(batch, _BATCH_VALUES // self.dim, self.capacity - self.modes.size), 1)
            picks, before = self._pick(summits, heights, waiting, batch), self.modes.size
            self.ascents_left -= len(picks)
            owners[picks], waiting[picks] = self._weigh(summits[picks], guesses[picks]), False
            owners[waiting] = self.identify(summits[waiting], heights[waiting])
            waiting &= owners < 0
            has_gained = self.modes.is_heavy[before:].any()
            idle, batch = (0, 2 * batch) if has_gained else (idle + len(picks), _FIRST_BATCH)
        return owners

    def _weigh(self, summits: HostArray, guesses: HostArray) -> HostArray:
        """The mode of each summit, or -1, after listing those that are new."""
        # A climb may only have been cut short, and this many more rounds cost less than one refit.
        ends, heights, _ = climb(self.evaluate, summits, guesses, min(self.dim, _MOST_CLIMBING))
        owners = self.identify(ends, heights)
        if (is_new := owners < 0).any():
            floor = self.modes.log_masses.max() - 2 * NEGLIGIBLE
            new = summits[is_new], guesses[is_new]
            found = ascend(self.rng, self.evaluate, *new, _PATIENT_ROUNDS, floor)
            owners[is_new] = self.take_in(*found)
        return owners

    def take_in(self, found: Modes, is_peak: HostArray) -> HostArray:
        """List those of `found` that are not listed yet; gives the mode of each, or -1."""
        modes, owners = self.modes, np.full(found.size, -1)
        # A slope has endless points that are no mode; one counts only if it is the best yet.
        counts = is_peak | (found.log_masses > modes.log_masses.max() + 1)
        # Nor does a needle, which stands above the heaviest mode and holds nothing.
        is_light = found.log_masses < modes.log_masses.max() - NEGLIGIBLE
        counts &= ~is_light | (found.heights < modes.heights[modes.log_masses.argmax()] + 1)
        counts &= np.isfinite(found.log_masses) & is_proper(found.factors)
        counts &= np.abs(found.inverses @ found.factors - np.eye(self.dim)).max(axis=(1, 2)) < 0.01
        # Draws narrower than the floats' spacing all round onto the peak, which fakes a mass.
        spacings = np.finfo(self.evaluate.density.space.dtype).eps * np.abs(found.centres)
        counts &= (np.linalg.norm(found.inverses, axis=1) * spacings).max(axis=1) < 1
        order = np.flatnonzero(counts)[np.argsort(-found.log_masses[counts], kind="stable")]
        both = modes.add(found.select(order))
        new = np.arange(modes.size, both.size)
        squares = np.nan_to_num(both.squared_distances(both.centres[new]), nan=np.inf)
        squares[np.arange(both.size)[:, None] >= new] = np.inf
        # A wide neighbour can be nearer, in its own units, than the mode's own earlier copy.
        volumes = np.linalg.slogdet(both.factors)[1]
        neighbours = (squares + 2 * np.abs(volumes[:, None] - volumes[new])).argmin(axis=0)
        is_copy = self._are_one(both.select(new), both.select(neighbours))
        # However unlike their Gaussians, two fits of one summit are one mode.
        earlier = self.identify(both.centres[new], both.heights[new])
        is_refit = (earlier >= 0) & (np.abs(modes.heights[earlier] - both.heights[new]) < 1)
        is_copy, neighbours = is_copy | is_refit, np.where(is_refit, earlier, neighbours)
        numbers = np.arange(both.size)
        numbers[new] = modes.size + np.cumsum(~is_copy) - 1
        for copy, original in zip(new[is_copy], neighbours[is_copy], strict=True):
            numbers[copy] = numbers[original]
            if original < modes.size and both.log_masses[copy] > modes.log_masses[original] + 1:
                for listed, better in zip(modes[:-2], both, strict=False):
                    listed[original] = better[copy]
        self.modes, owners[order] = modes.add(both.select(new[~is_copy])), numbers[new]
        return owners

    def _are_one(self, these: Modes, those: Modes) -> HostArray:
        """Alike in shape or in height, and with no valley between them."""
        stretches = np.linalg.svd(np.nan_to_num(those.inverses @ these.factors), compute_uv=False)
        unlikeness = np.log((stretches + 1 / stretches) / 2).sum(axis=1) / 2
        are_one = unlikeness < np.clip(_ALIKE_A_DIMENSION * self.dim, *_ALIKE)
        are_one |= np.abs(these.heights - those.heights) < EXPLAINED
        are_one[are_one] = self.are_joined(these.select(are_one), those.select(are_one))
        return are_one

    def are_joined(self, these: Modes, those: Modes) -> HostArray:
        """Whether the line between each pair of centres crosses no valley."""
        ways = those.centres - these.centres
        between = these.centres[:, None] + _BETWEEN[:, None] * ways[:, None]
        values = self.evaluate.values(between.reshape(-1, self.dim)).reshape(-1, len(_BETWEEN))
        return values.min(axis=1) > np.minimum(these.heights, those.heights) - _VALLEY

    def _pick(self, summits: HostArray, heights: HostArray, waiting: HostArray, count: int) -> Any:
        """In turn the tallest, the tallest stranger, and one at random.

        The tallest may all be climbs of known modes that were cut short in a few coordinates, and a
        wide mode is low but often reached.
        A summit that looks like one already picked waits until that one has been weighed.
        """
        white = summits @ self.modes.inverses[self.modes.log_masses.argmax()].T
        left, picks = np.flatnonzero(waiting), list[int]()
        nearest, is_stranger = self.modes.nearest(summits[left])[0], waiting.copy()
        is_stranger[left] = ~self.modes.agree_with(summits[left], nearest)
        while len(left) and len(picks) < count:
            turn = len(picks) % 3
            among = left[is_stranger[left]] if turn == 1 and is_stranger[left].any() else left
            pick = self.rng.choice(among) if turn == 2 else among[heights[among].argmax()]
            is_near = np.square(white[left] - white[pick]).sum(axis=1) < self.core
            left = left[~(is_near & (np.abs(heights[left] - heights[pick]) < _SAME_HEIGHT))]
            picks.append(pick)
        return np.array(picks)
