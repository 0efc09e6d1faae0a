"""Complete the list of modes with their images under symmetries."""

import numpy as np

from blackjax_mfm.base import HostArray
from blackjax_mfm.exploration.atlas import Atlas
from blackjax_mfm.exploration.climb import climb
from blackjax_mfm.exploration.modes import Modes
from blackjax_mfm.exploration.symmetries import Symmetry, matching, swaps

_PAIRS = 6  # of modes, tried in one search for symmetries
_CANDIDATES = 64  # the heaviest modes, from which pairs are taken
_NEAR_HEIGHT = 3.0  # nats: priors that are not quite exchangeable still give near copies
_CLIMB_ROUNDS = 40


class Orbits:
    """Learns symmetries from the atlas, and completes it with the images of its heavy modes."""

    def __init__(self, atlas: Atlas) -> None:
        self.atlas, self.symmetries = atlas, list[Symmetry]()
        self.is_probed = False
        self.links: dict[int, int] = {}  # a forest of the modes that are images of each other
        self.earlier_hits = atlas.modes.hits.copy()  # an earlier search's, pooled already

    def complete(self) -> None:
        atlas = self.atlas
        if not self.is_probed:
            self.symmetries += swaps(atlas.rng, atlas.evaluate, atlas.modes)
            self.is_probed = True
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
        earlier = np.pad(self.earlier_hits, (0, modes.size - len(self.earlier_hits)))
        hits = np.zeros(modes.size)
        np.maximum.at(hits, roots, earlier)
        hits += np.bincount(roots, modes.hits - earlier, modes.size)
        return modes._replace(hits=hits[roots])

    @property
    def _has_learnt(self) -> bool:
        return len(self.symmetries) > _PAIRS or any(s.is_exact for s in self.symmetries)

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
            heights = atlas.evaluate.values(centres)
            owners = atlas.identify(centres, modes.heights)
            is_new = (owners < 0) & (heights > modes.heights - 1)
            images = modes._replace(centres=centres, factors=factors, hits=0 * modes.hits)
            images = images._replace(inverses=symmetry(modes.inverses))
            owners[is_new] = atlas.modes.size + np.arange(is_new.sum())
            atlas.modes = atlas.modes.add(images.select(is_new))
        else:
            summits, heights, _ = climb(atlas.evaluate, centres, factors, _CLIMB_ROUNDS)
            owners = atlas.examine(summits, heights, factors)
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
        order = order[: modes.is_heavy.sum()] if self._has_learnt else order
        _, firsts = np.unique([self._root(mode) for mode in order], return_index=True)
        candidates = order[np.sort(firsts)][:_CANDIDATES]
        gaps = np.abs(np.subtract.outer(*[modes.heights[candidates]] * 2))
        ranks = np.add.outer(*[np.arange(len(candidates))] * 2)
        chances = np.triu(gaps < _NEAR_HEIGHT, 1) / (gaps + 0.01) / (1 + ranks) ** 2
        if not chances.any():
            return None
        pair = rng.choice(chances.size, p=chances.ravel() / chances.sum())
        return candidates[pair // len(gaps)], candidates[pair % len(gaps)]

    def _between(self, first: int, second: int) -> Symmetry | None:
        atlas, pair = self.atlas, self.atlas.modes.select([first, second])
        symmetry = matching(atlas.rng, atlas.evaluate, pair)
        if symmetry is None or symmetry.is_exact:
            return symmetry
        starts, factors = symmetry(pair.centres), symmetry(pair.factors.mT).mT
        summits, heights, _ = climb(atlas.evaluate, starts, factors, _CLIMB_ROUNDS)
        # Many coordinates match by chance. Then the second mode's image climbs far, to any mode.
        has_stayed = pair._replace(centres=starts, factors=factors).agree_with(summits, [0, 1])
        is_as_high = heights > pair.heights[0] - _NEAR_HEIGHT
        return symmetry if (has_stayed & is_as_high).all() else None
