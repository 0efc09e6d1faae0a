"""Signed permutations that take one mode to another, as label switching and sign flips do.

They only say where to look: every image is evaluated, and the kernels never rely on them.
"""

from dataclasses import dataclass

import numpy as np

from blackjax_mfm.base import HostArray
from blackjax_mfm.exploration.atlas import Atlas
from blackjax_mfm.exploration.climb import climb
from blackjax_mfm.exploration.modes import Modes

_PAIRS = 6  # of modes, tried in one search for symmetries
_CANDIDATES = 64  # the heaviest modes, from which pairs are taken
_NEAR_HEIGHT = 3.0  # nats: priors that are not quite exchangeable still give near copies
_MATCH, _MATCH_WIDTH = 0.3, 0.5  # in standard deviations, and in their log
_TESTS = 8  # random points, at all of which an exact symmetry keeps the density
_EXACT = 1e-3, 1e-5  # absolute and relative tolerance of that test
_CLIMB_ROUNDS = 40


@dataclass(eq=False)
class Symmetry:
    """`signs * x[source]`. If it is not exact, images are only starts for climbs."""

    source: HostArray
    signs: HostArray
    is_exact: bool = False
    num_applied: int = 0  # to this many of the modes, which are only ever appended

    def __call__(self, points: HostArray) -> HostArray:
        return self.signs * points[..., self.source]

    def is_same(self, other: "Symmetry") -> bool:
        return bool((self.source == other.source).all() and (self.signs == other.signs).all())


class Orbits:
    """Learns symmetries from the atlas, and completes it with the images of its heavy modes."""

    def __init__(self, atlas: Atlas) -> None:
        self.atlas, self.symmetries = atlas, list[Symmetry]()
        self.links: dict[int, int] = {}  # a forest of the modes that are images of each other

    def complete(self) -> None:
        atlas = self.atlas
        self._close()
        for _ in range(_PAIRS):
            if atlas.is_full or (pair := self._unrelated_pair()) is None:
                return
            symmetry = self._between(*pair)
            if symmetry and not any(map(symmetry.is_same, self.symmetries)):
                self.symmetries.append(symmetry)
                self._close()

    def with_pooled_hits(self) -> Modes:
        """An orbit is walked whole, so a scout that reaches one member has reached them all."""
        modes = self.atlas.modes
        roots = [self._root(mode) for mode in range(modes.size)]
        return modes._replace(hits=np.bincount(roots, modes.hits, modes.size)[roots])

    def _close(self) -> None:
        atlas = self.atlas
        while due := [s for s in self.symmetries if s.num_applied < atlas.modes.size]:
            for symmetry in due:
                if atlas.is_full:
                    return
                sources = np.flatnonzero(atlas.modes.is_heavy)
                sources = sources[sources >= symmetry.num_applied]
                symmetry.num_applied = atlas.modes.size
                if len(sources):
                    self._apply(symmetry, sources)

    def _apply(self, symmetry: Symmetry, sources: HostArray) -> None:
        atlas, modes = self.atlas, self.atlas.modes.select(sources)
        centres, factors = symmetry(modes.centres), symmetry(modes.factors.mT).mT
        if symmetry.is_exact:
            heights = atlas.evaluate(centres)[0]
            owners = atlas.identify(centres, modes.heights)
            is_new = (owners < 0) & (heights > modes.heights - 1)
            images = modes._replace(
                centres=centres, factors=factors, inverses=symmetry(modes.inverses)
            )
            images = images._replace(hits=0 * images.hits)
            owners[is_new] = atlas.modes.size + np.arange(is_new.sum())
            atlas.modes = atlas.modes.add(images.select(is_new))
        else:
            owners = atlas.examine(
                *climb(atlas.evaluate, centres, factors, _CLIMB_ROUNDS)[:2], factors
            )
        for source, image in zip(sources, owners, strict=True):
            if 0 <= image != source:
                self.links[self._root(image)] = self._root(source)

    def _root(self, mode: int) -> int:
        while (parent := self.links.get(mode, mode)) != mode:
            self.links[mode] = mode = self.links.get(parent, parent)
        return mode

    def _unrelated_pair(self) -> tuple[int, int] | None:
        """Pairs of equal height first, the heaviest foremost. At first, light ones will do."""
        modes, rng = self.atlas.modes, self.atlas.rng
        order = np.argsort(-modes.log_masses)
        order = order[: modes.is_heavy.sum()] if self.symmetries else order
        _, firsts = np.unique([self._root(mode) for mode in order], return_index=True)
        candidates = order[np.sort(firsts)][:_CANDIDATES]
        gaps = np.abs(np.subtract.outer(*[modes.heights[candidates]] * 2))
        ranks = np.add.outer(*[np.arange(len(candidates))] * 2)
        chances = np.triu(gaps < _NEAR_HEIGHT, 1) / (gaps + 0.01) / (1 + ranks) ** 2
        if not chances.any():
            return None
        first, second = divmod(
            rng.choice(chances.size, p=chances.ravel() / chances.sum()), len(gaps)
        )
        return candidates[first], candidates[second]

    def _between(self, first: int, second: int) -> Symmetry | None:
        atlas, modes = self.atlas, self.atlas.modes
        a, b = modes.centres[[first, second]]
        widths = np.linalg.norm(modes.factors[[first, second]], axis=2)
        same, opposite = (np.abs(b[:, None] - sign * a) / widths[1, :, None] for sign in (1, -1))
        misses, unlike = np.minimum(same, opposite), np.abs(np.log(widths[1, :, None] / widths[0]))
        is_match, dim = (misses < _MATCH) & (unlike < _MATCH_WIDTH), atlas.dim
        if 2 * is_match.any(axis=1).sum() <= dim:
            return None
        from scipy.optimize import linear_sum_assignment  # slow to import, and few targets get here

        # Coordinates that match nothing stay where they are.
        costs = np.where(is_match, misses + unlike / 10, 1) - 0.01 * np.eye(dim)
        pairs = linear_sum_assignment(costs)
        is_flipped = is_match[pairs] & (opposite + 0.01 < same)[pairs]
        symmetry = Symmetry(pairs[1], np.where(is_flipped, -1, 1))
        if (pairs[0] == pairs[1]).all() and not is_flipped.any():
            return None
        points = modes.draw(atlas.rng, np.full(_TESTS, first))
        before, after = atlas.evaluate(np.concatenate([points, symmetry(points)]))[0].reshape(2, -1)
        symmetry.is_exact = np.allclose(after, before, _EXACT[1], _EXACT[0])
        if symmetry.is_exact:
            return symmetry
        starts, factors = symmetry(np.array([a, b])), symmetry(modes.factors[[first, second]].mT).mT
        heights = climb(atlas.evaluate, starts, factors, _CLIMB_ROUNDS)[1]
        return symmetry if heights.min() > modes.heights[first] - _NEAR_HEIGHT else None
