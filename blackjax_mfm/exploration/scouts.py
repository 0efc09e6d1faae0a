"""Where climbs start. Each scout is the best of some tries of one kind, which need no gradient."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Float

from blackjax_mfm.base import HostArray
from blackjax_mfm.exploration.hints import HINT_DIMENSIONS, hidden_peaks
from blackjax_mfm.exploration.modes import EXPLAINED, Modes
from blackjax_mfm.problem import Evaluator

# Draws of the prior, NaN in the coordinates that have none.
DrawPrior = Callable[[np.random.Generator, int], HostArray]

_FROM_START = 0.5, 200  # the range of scales at which scouts scatter, in the user's units
_FROM_MODE = 0.1, 300  # and in a mode's own, from deep inside it
_ALONG_LINE = -2, 3  # how far a scout moves, as a multiple of the way between two landmarks
_BLUR = 0.01, 1.4  # of such a move, as a share of its length
_BEYOND, _AS_FAR = (0.2, 1.2), (0.6, 1.4)  # a step back, and a spread, in known modes' distances
_INSIDE = 0.25, 0.7  # how much of a prior draw's distance from the prior's middle is kept
_MIDDLE_DRAWS = 256  # their median is then off by a twelfth of the prior's sd
_PARENT_ENTRIES, _PARENTS = 2**13, (2, 32)  # each parent's Gaussian is evaluated at every try
_FAR_SCOUTS = 16  # the highest, of those that start where a solver may give up
_MOST_OWN_ENTRIES = 2**22  # beyond this, all scouts climb with one preconditioner


class Scouts(NamedTuple):
    points: HostArray
    parents: HostArray  # the mode that each set out from, or -1
    factors: HostArray  # preconditioners for their climbs: one for all, or one each


@dataclass(frozen=True)
class Scouting:
    rng: np.random.Generator
    evaluate: Evaluator
    start: HostArray
    draw_prior: DrawPrior
    modes: Modes

    def scouts(self, count: int, num_tries: int) -> Scouts:
        """Half start anywhere, for diversity; the rest are picked from many, for small basins."""
        modes, dim = self.modes, len(self.start)
        ranks = np.argsort(np.argsort(-modes.log_masses)) + 1.0
        chances = modes.shares + 1 / ranks / (1 / ranks).sum()
        size = np.clip(_PARENT_ENTRIES // dim**2, *_PARENTS)
        pool = self.rng.choice(modes.size, size, p=chances / chances.sum())
        kinds = [self._afar, self._afar, self._around, self._redrawn, self._redrawn, self._along]
        has_prior = np.isfinite(self.draw_prior(self.rng, 2)).any()
        kinds += [self._inside if has_prior else self._beyond] * 2
        most, found, tried, limit = max(4 * num_tries // count, 1), [], [], np.inf
        for share, tries in ((2, 1), (4, math.isqrt(most)), (4, most)):
            groups, offered, origins = max(count // share // len(kinds), 1), [], []
            for kind in kinds:
                parents = self.rng.choice(pool, groups)
                offered.append(kind(parents, tries))
                origins.append(
                    np.where(kind in (self._afar, self._inside, self._beyond), -1, parents)
                )
            winners, *evaluated = self._winners(np.concatenate(offered), pool, limit)
            tried.append(evaluated)
            found.append((winners, np.concatenate(origins)))
            self.evaluate.host.num_blind_climbs += groups * kinds.count(self._afar)
            if len(found) == 1 and not has_prior and self.evaluate.density.value.code.may_raise:
                limit, values = self._trouble_free(winners)
        reused = map(np.concatenate, zip(*tried, strict=True))
        found.append(hidden_peaks(self.evaluate, modes, *reused))
        points, parents = map(np.concatenate, zip(*found, strict=True))
        if limit < np.inf:
            is_near = modes.main().nearest(points)[1] <= limit
            far = np.flatnonzero(~is_near[: len(values)] & np.isfinite(values))
            kept = np.r_[np.flatnonzero(is_near), far[np.argsort(-values[far])[:_FAR_SCOUTS]]]
            points, parents = points[kept], parents[kept]
        if len(points) * dim**2 > _MOST_OWN_ENTRIES:
            return Scouts(points, parents, modes.heaviest[1])
        guides = np.where(parents < 0, ranks.argmin(), parents)
        return Scouts(points, parents, modes.factors[guides])

    def _winners(
        self, tries: Float[np.ndarray, "groups tries dim"], pool: HostArray, limit: float
    ) -> tuple[HostArray, HostArray, HostArray]:
        """In turn the highest try that known modes do not explain, and the most surprising one.

        Also gives the tries that were evaluated for this, and their values.
        """
        groups, count, dim = tries.shape
        if count == 1:
            return tries[:, 0], tries[:0, 0], np.zeros(0)
        known, points = self.modes.select(np.unique(pool)), tries.reshape(-1, dim)
        values = np.full(len(points), -np.inf)
        rows = known.nearest(points)[1] <= limit if limit < np.inf else slice(None)
        values[rows] = self.evaluate.values(points[rows])
        excess, squares = known.excess(points, values)
        highest = np.where((squares < known.reach) & (excess < EXPLAINED), -np.inf, values)
        surprise = self._surprise(known, points, values)
        by_height = np.arange(groups)[:, None] % 2
        scores = np.where(by_height, highest.reshape(groups, -1), surprise.reshape(groups, -1))
        best = np.nan_to_num(scores, nan=-np.inf).argmax(axis=1)
        return tries[np.arange(groups), best], points, values

    def _surprise(self, known: Modes, points: HostArray, values: HostArray) -> HostArray:
        """The share of the fall that `known` Gaussians predict, which does not take place.

        It is taken in the user's own intervals. A logit bends every tail by more than a narrow
        mode's slope lifts it.
        """
        if (bounds := self.evaluate.density.space.bounds) is not None:
            centres, log_slopes = bounds.unsqueezed(known.centres)
            heights = known.heights - log_slopes.sum(axis=1)
            inverses = known.inverses * np.exp(-log_slopes)[:, None]
            known = known._replace(centres=centres, inverses=inverses, heights=heights)
            points, log_slopes = bounds.unsqueezed(points)
            values = values - log_slopes.sum(axis=1)
        excess = known.excess(points, values)[0]
        return excess / (known.heights.max() - (values - excess) + points.shape[1])

    def _trouble_free(self, points: HostArray) -> tuple[float, HostArray]:
        """A squared distance from the modes, within which no solver should have to give up.

        One that does takes its most steps and holds up its batch, so only a few scouts go further.
        Also gives the values at `points`.
        """
        before, values = self.evaluate.host.num_raised, self.evaluate.values(points)
        if self.evaluate.host.num_raised == before:
            return np.inf, values
        return self.modes.main().nearest(points[np.isneginf(values)])[1].min() / 4, values

    def _afar(self, parents: HostArray, tries: int) -> HostArray:
        """From the prior; or, without one, at every scale around the start."""
        shape = len(parents), tries, len(self.start)
        points = self.draw_prior(self.rng, shape[0] * tries).reshape(shape)
        if np.isfinite(points).all():
            return points
        scattered = self.start + self._scales(_FROM_START, parents) * self.rng.normal(size=shape)
        return np.where(np.isfinite(points), points, scattered)

    def _inside(self, parents: HostArray, tries: int) -> HostArray:
        """Priors are drawn generously, and in many dimensions nearly all of one is its rim."""
        points = self._afar(parents, tries)
        middle = np.median(self.draw_prior(self.rng, _MIDDLE_DRAWS), axis=0)
        has_rim = np.isfinite(middle)
        if (bounds := self.evaluate.density.space.bounds) and bounds.is_periodic is not None:
            has_rim &= ~np.asarray(bounds.is_periodic)
        return np.where(
            has_rim, middle + self._scales(_INSIDE, parents) * (points - middle), points
        )

    def _around(self, parents: HostArray, tries: int) -> HostArray:
        offsets = self._scales(_FROM_MODE, parents) * self._spread(parents, tries)
        return self.modes.centres[parents, None] + offsets

    def _redrawn(self, parents: HostArray, tries: int) -> HostArray:
        """Keep a mode, but for a few coordinates: mostly those in which known modes differ."""
        modes, dim = self.modes, len(self.start)
        widths = np.linalg.norm(modes.factors[modes.log_masses.argsort()[-_PARENTS[1] :]], axis=2)
        variety = 1 + np.log1p(modes.centres.std(axis=0) / np.median(widths, axis=0)) ** 2
        order = np.argsort(self.rng.exponential(size=(len(parents), dim)) / variety, axis=1)
        is_redrawn = order.argsort(axis=1) < self.rng.geometric(0.4, (len(parents), 1))
        kept = modes.centres[parents, None] + self._spread(parents, tries) / 2
        return np.where(is_redrawn[:, None], self._afar(parents, tries), kept)

    def _along(self, parents: HostArray, tries: int) -> HostArray:
        """Modes tend to lie as far apart as known ones do, and often in line with them."""
        centres, shape = self.modes.centres, (len(parents), tries, len(self.start))
        is_start = self.rng.random((len(parents), 1)) < 0.5
        landmarks = np.where(is_start, self.start, self.rng.choice(centres, len(parents)))
        way = (landmarks - centres[parents])[:, None]
        blur = self._scales(_BLUR, parents) * np.sqrt(np.mean(way**2, axis=2, keepdims=True))
        moves = self.rng.uniform(*_ALONG_LINE, (*shape[:2], 1)) * way
        # With no way to go, tries move inwards for hints: a narrow mode has less room there.
        depths = np.geomspace(1, shape[2] ** -0.5, tries)[:, None]
        depths = np.where(way.any(axis=2, keepdims=True) | (shape[2] > HINT_DIMENSIONS), 1, depths)
        moves += blur * self.rng.normal(size=shape) + depths * self._spread(parents, tries)
        return centres[parents, None] + moves

    def _beyond(self, parents: HostArray, tries: int) -> HostArray:
        """Known modes' tails hide another least on the far side of the start, and as far out."""
        main, shape = self.modes.main(), (len(parents), tries, len(self.start))
        ways, widths = main.centres - self.start, main.heaviest[1]
        reach = np.sqrt(np.mean(ways**2)) + np.sqrt(np.mean(widths**2))
        towards = self.rng.dirichlet(np.ones(main.size), len(parents)) @ ways
        hubs = self.start - self.rng.uniform(*_BEYOND, (len(parents), 1)) * towards
        return hubs[:, None] + reach * self._scales(_AS_FAR, parents) * self.rng.normal(size=shape)

    def _spread(self, parents: HostArray, tries: int) -> HostArray:
        which = np.repeat(parents, tries)
        offsets = self.modes.draw(self.rng, which) - self.modes.centres[which]
        return offsets.reshape(len(parents), tries, -1)

    def _scales(self, ends: tuple[float, float], parents: HostArray) -> HostArray:
        return np.exp(self.rng.uniform(math.log(ends[0]), math.log(ends[1]), (len(parents), 1, 1)))
