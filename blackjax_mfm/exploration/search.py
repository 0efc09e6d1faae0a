"""Send out waves of scouts until what is still unseen is small."""

from typing import Any

import numpy as np
from scipy.special import chdtri

from blackjax_mfm.base import HostArray
from blackjax_mfm.exploration.atlas import Atlas
from blackjax_mfm.exploration.climb import climb
from blackjax_mfm.exploration.cover import covering_gaussian
from blackjax_mfm.exploration.improper import refuse_flat_directions
from blackjax_mfm.exploration.laplace import ascend, bases_under
from blackjax_mfm.exploration.modes import EXPLAINED, NEGLIGIBLE, Modes
from blackjax_mfm.exploration.orbits import Orbits
from blackjax_mfm.exploration.scouts import DrawPrior, Scouting
from blackjax_mfm.problem import Evaluator

_SCOUT_ROUNDS = 60
_SCOUTS, _FEWEST_SCOUTS, _TRIES = 768, 48, 2**16  # in a wave, on a cheap density
_SCOUT_VALUES, _TRY_VALUES = 2**15, 2**20  # scouts, and tries, times dimensions
_CHEAP_WORK, _THRIFT = 200, 0.2  # waves shrink as this power of the work of an evaluation
_LEAN_SCOUTS, _LEAN_TRIES = 96, 1024  # where evaluations are counted; tries are for each dimension
_TRIES_AMONG_MODES = 512  # for each squared dimension: no more than lean in 2, and full from 12
_RUGGED_PEAKS = 64  # among so many, the best have basins too small for lean waves
_TRIES_AT_ALL_SCALES = 8192  # without a prior, few tries fall at the distance of any one mode
_SCOUTS_AN_ASCENT, _FEWEST_ASCENTS = 8, 48  # an ascent costs about as much as eight climbs
_BASES, _BASE_DRAWS = 4, 8  # the heaviest new modes of a wave are tested for a wider base
_NOTABLE = 0.02  # share of the mass: a wave that adds more is a discovery
_BULK_TAIL, _OUTSKIRTS = 1e-3, 2  # the mass beyond the bulk's edge; points a dimension in an arm
_STEEPEST = 50  # times a Gaussian's slope there: a steeper edge is a needle's, and holds no mass
_UNSEEN = 0.01
# The fewest waves while new peaks keep turning up, or rivals within `_RIVAL` nats of the heaviest.
_RUGGED_WAVES, _RIVAL_WAVES, _RIVAL = 4, 9, 3 * NEGLIGIBLE
_MOST_WAVES = 32
_MANY_PEAKS, _LONG_LIST = 16, 48  # heavy ones, of distinct heights
_CROWD, _CROWDED_UNSEEN = 256, 0.3  # with this many heavy modes and this much unseen, give up
_CLOSING_IN = 0.85  # unless the latest wave left no more than this share of what was unseen


class Search:
    """Starts from the `known` modes, or else from the one above the first of `starts`."""

    def __init__(
        self,
        rng: np.random.Generator,
        evaluate: Evaluator,
        starts: HostArray,
        draw_prior: DrawPrior,
        known: Modes | None = None,
        effort: float = 1,
    ) -> None:
        self.rng, self.evaluate, self.start, self.draw_prior = rng, evaluate, starts[0], draw_prior
        dim, self.num_waves, self.last_discovery, self.waves_for_peaks = len(self.start), 0, 0, 0
        thrift = min(_CHEAP_WORK / max(evaluate.density.value.code.work, 1), 1) ** _THRIFT
        self.num_scouts = int(max(min(_SCOUTS * thrift, _SCOUT_VALUES // dim), _FEWEST_SCOUTS))
        self.num_tries = int(min(_TRIES * thrift, _TRY_VALUES // dim))
        self.full_wave = self.num_scouts, self.num_tries
        if evaluate.is_thrifty:
            self.num_scouts = min(self.num_scouts, _LEAN_SCOUTS)
            has_prior = np.isfinite(draw_prior(np.random.default_rng(0), 1)).all()
            least = 0 if has_prior else _TRIES_AT_ALL_SCALES
            self.num_tries = min(self.num_tries, max(_LEAN_TRIES * dim, least))
        self.num_scouts, self.num_tries, *full = (
            int(np.ceil(effort * x)) for x in (self.num_scouts, self.num_tries, *self.full_wave)
        )
        self.full_wave = full[0], full[1]
        self.is_brief = True
        self.unseen_before = 0.0  # the latest wave
        self.summits = starts[:0]  # the tall ones of the latest wave
        self.outskirts = starts[:0]  # where climbs crossed the edge of the bulk: ridges and arms
        is_fresh = known is None or not known.size
        if known is None or is_fresh:
            known, is_peak = ascend(rng, evaluate, starts[:1], np.eye(dim)[None])
            refuse_flat_directions(rng, evaluate, known, is_peak[0], self.start)
        self.atlas = Atlas(rng, evaluate, known.astype(float))
        self.orbits = Orbits(self.atlas)
        self.num_based = 0 if is_fresh else known.size
        if is_fresh:
            owners = self._climb(starts[1:], known.factors[0])
            # The user's own starts were no luck, and say nothing of what is unseen.
            self.modes.hits[[0, *owners[owners >= 0]]] = 2
        if known.complete:
            self._stop_saving_if_rugged()

    @property
    def modes(self) -> Modes:
        return self.atlas.modes

    def glance(self) -> Modes:
        """One wave, which leaves symmetries alone: a product has more images than can be listed."""
        self._wave(by_symmetry=False)
        return self.modes

    def finish(self, fewest_waves: int = 2, patience: float = 1, is_brief: bool = True) -> Modes:
        """Go on for twice as long as the last discovery took, and until little is unseen.

        If it `is_brief`, it leaves a long list unfinished, for a population to weigh.
        """
        self.is_brief = is_brief
        while not self._is_crowded() and self.num_waves < _MOST_WAVES * patience:
            needed = max(fewest_waves, 2 * self.last_discovery)
            needed = max(needed, int(self.waves_for_peaks * patience))
            if self.num_waves >= needed and self.orbits.with_pooled_hits().unseen < _UNSEEN:
                break
            self._wave(by_symmetry=True)
        return self.orbits.with_pooled_hits()._replace(complete=np.array(not self._is_crowded()))

    def cover(self, modes: Modes) -> tuple[HostArray, HostArray]:
        """The mean and factor of a Gaussian that covers `modes` and their outskirts."""
        dim, points = len(self.start), self.outskirts
        owners, squares = modes.nearest(points)
        # Scaled so that around a Gaussian mode, which needs none, they would add its covariance.
        scale = np.sqrt(dim / chdtri(dim, _BULK_TAIL) / max(len(points), 1))
        has_arms = np.sum(squares > modes.reach) >= _OUTSKIRTS * dim
        arms = (points - modes.centres[owners])[: None if has_arms else 0] * scale
        # Light peaks show where else each coordinate can be, and so where a heavy one may hide.
        others = np.diag(modes.centres.std(axis=0)) * (modes.size >= _RUGGED_PEAKS)
        heavy = modes.select(modes.is_heavy)
        return covering_gaussian(heavy, self.summits, np.hstack([arms.T, others]))

    def _is_crowded(self) -> bool:
        modes = self.orbits.with_pooled_hits()
        is_crowd = self.num_waves > 2 and modes.is_heavy.sum() >= _CROWD
        is_crowd &= modes.unseen > _CLOSING_IN * self.unseen_before
        if self.is_brief and _num_distinct(modes) >= _LONG_LIST:
            return True
        is_stuck = self.atlas.is_full and self.last_discovery == self.num_waves
        return is_stuck or ((is_crowd or self.atlas.is_full) and modes.unseen > _CROWDED_UNSEEN)

    def _wave(self, by_symmetry: bool) -> None:
        size, top = self.modes.size, self.modes.heights.max()
        self.unseen_before = self.orbits.with_pooled_hits().unseen
        scouting = Scouting(self.rng, self.evaluate, self.start, self.draw_prior, self.modes)
        scouts = scouting.scouts(self.num_scouts, self._tries())
        most = max(self.num_scouts // _SCOUTS_AN_ASCENT, _FEWEST_ASCENTS)
        owners = self._climb(scouts.points, scouts.factors, most)
        np.add.at(self.modes.hits, owners[(owners >= 0) & (owners != scouts.parents)], 1)
        self._pass_over_shoulders(size)
        self._add_bases()
        if by_symmetry:
            self.orbits.complete()
        shortfalls = self.modes.log_masses.max() - self.modes.log_masses[size:]
        has_rivals = (shortfalls < _RIVAL).any()
        self.waves_for_peaks = _RIVAL_WAVES if has_rivals else _RUGGED_WAVES * bool(len(shortfalls))
        # Among many heavy peaks, a taller one would be no harder to reach than each of them.
        self.waves_for_peaks *= _num_distinct(self.modes) < _MANY_PEAKS
        self.num_waves += 1
        if self.modes.shares[size:].sum() > _NOTABLE:
            self.last_discovery = self.num_waves
        if self.modes.heights[size:].max(initial=-np.inf) > top + EXPLAINED:
            self.outskirts = self.outskirts[:0]  # they were those of a lesser mode
        self._stop_saving_if_rugged()

    def _tries(self) -> int:
        """Where two modes share the mass, more are likely, in basins that shrink with dimension."""
        wanted = _TRIES_AMONG_MODES * len(self.start) ** 2 * (self.modes.main().size > 1)
        return min(max(self.num_tries, wanted), self.full_wave[1])

    def _stop_saving_if_rugged(self) -> None:
        """The rules for stopping then count full waves alone."""
        is_lean = (self.num_scouts, self.num_tries) != self.full_wave
        if is_lean and self.modes.size >= _RUGGED_PEAKS and not self.atlas.is_full:
            self.num_scouts, self.num_tries = self.full_wave
            self.num_waves = self.last_discovery = 0

    def _climb(self, points: HostArray, factors: HostArray, most: float = np.inf) -> HostArray:
        height, dim = self.modes.heights[self.modes.log_masses.argmax()], len(self.start)
        depth, edges = chdtri(dim, _BULK_TAIL) / 2, [self.outskirts]
        factor = self.modes.heaviest[1]

        def recorded(points: HostArray, floors: Any = None) -> tuple[HostArray, HostArray]:
            values, gradients = self.evaluate(points, floors)
            is_edge = (values < height - depth / 2) & (values > height - depth)
            steepness = np.linalg.norm(gradients[is_edge] @ factor, axis=1) / np.sqrt(depth)
            edges.append(points[is_edge][steepness < _STEEPEST])
            return values, gradients

        summits, heights, _ = climb(recorded, points, factors, _SCOUT_ROUNDS)
        self.outskirts = np.concatenate(edges)
        owners = self.atlas.examine(summits, heights, factors, most)
        lowest = self.modes.heights[self.modes.is_heavy].min() - NEGLIGIBLE - len(self.start)
        self.summits = summits[heights > lowest]
        return owners

    def _pass_over_shoulders(self, first: int) -> None:
        """A Gaussian on another mode's slope is no rare basin: no second climb would end there.

        Its own climb leads to that mode; or, as down a funnel, away with no valley between them.
        """
        modes = self.modes
        lone = first + np.flatnonzero((modes.is_heavy & (modes.hits < 2))[first:])
        ends = climb(self.evaluate, modes.centres[lone], modes.factors[lone], _SCOUT_ROUNDS)
        owners = self.atlas.identify(*ends[:2])
        is_shoulder, is_astray = (owners >= 0) & (owners != lone), owners < 0
        home = np.where(modes.hits < 2, -np.inf, modes.log_masses).argmax()
        astray = modes.select(lone[is_astray])
        is_shoulder[is_astray] = self.atlas.are_joined(astray, modes.select([home]))
        modes.hits[lone[is_shoulder]] = 2

    def _add_bases(self) -> None:
        new = self.modes.select(slice(self.num_based, None))
        heaviest = np.argsort(-new.log_masses)[:_BASES]
        if len(heaviest := heaviest[self.modes.is_heavy[self.num_based :][heaviest]]):
            bases = bases_under(self.rng, self.evaluate, new.select(heaviest))
            counts = bases.log_masses > self.modes.log_masses.max() - NEGLIGIBLE
            # The slope of a neighbour is no base.
            points = bases.draw(self.rng, np.repeat(np.arange(bases.size), _BASE_DRAWS))
            excess = self.modes.excess(points, self.evaluate.values(points))[0]
            counts &= np.median(excess.reshape(-1, _BASE_DRAWS), axis=1) > EXPLAINED
            if counts.any():
                self.atlas.take_in(bases._replace(hits=bases.hits + 2), counts)
        self.num_based = self.modes.size


def _num_distinct(modes: Modes) -> int:
    """Of heavy modes. Images under a symmetry cost next to nothing, and have one height."""
    return len(np.unique(modes.heights[modes.is_heavy].round(2)))
