"""Signed permutations that take one mode to another, as label switching and sign flips do.

They only say where to look: every image is evaluated, and the kernels never rely on them.
"""

from dataclasses import dataclass

import numpy as np

from blackjax_mfm.base import HostArray
from blackjax_mfm.exploration.modes import Modes
from blackjax_mfm.problem import Evaluator

_TESTS = 8  # random points, at all of which an exact symmetry keeps the density
_EXACT = 1e-5, 1e-3  # relative and absolute tolerance of that test
_MATCH, _MATCH_WIDTH = 0.3, 0.5  # between two modes: in standard deviations, and in their log
_MAX_SWAP_DIM = 256  # every pair of coordinates is compared
_LEVEL, _RAISED = 0.37, 0.61  # of the coordinates at which swaps are sought; any odd values do
_SAME_SLOPE = 1e-4
_PREFERENCE = 0.01


@dataclass(eq=False)
class Symmetry:
    """`signs * x[source]`. If it is not exact, images are only starts for climbs."""

    source: HostArray
    signs: HostArray
    is_exact: bool = False
    num_applied: int = 0  # to this many of the modes, which are only ever appended

    def __call__(self, points: HostArray) -> HostArray:
        return self.signs * points[..., self.source]

    def verify(self, evaluate: Evaluator, points: HostArray) -> bool:
        before, after = evaluate.values(np.concatenate([points, self(points)])).reshape(2, -1)
        self.is_exact = bool(np.isfinite(before).any()) and np.allclose(after, before, *_EXACT)
        return bool(self.is_exact)

    def is_same(self, other: "Symmetry") -> bool:
        return bool((self.source == other.source).all() and (self.signs == other.signs).all())


def swaps(rng: np.random.Generator, evaluate: Evaluator, modes: Modes) -> list[Symmetry]:
    """Exact swaps of groups of coordinates, found before any two modes show them.

    Set all coordinates level, and raise one. If a symmetry takes it to another, raising that one
    gives the same slopes in another order, and the order is the symmetry.
    """
    if (dim := modes.centres.shape[1]) > _MAX_SWAP_DIM:
        return []
    values, slopes = evaluate(np.where(np.eye(dim), _RAISED, _LEVEL))
    points, found = modes.draw(rng, np.full(_TESTS, modes.log_masses.argmax())), list[Symmetry]()
    ordered, groups = np.sort(slopes, axis=1), np.arange(dim)
    for second in np.flatnonzero(np.isfinite(values)):
        is_alike = np.isclose(ordered, ordered[second], _SAME_SLOPE, _SAME_SLOPE).all(axis=1)
        is_alike &= np.isclose(values, values[second], *_EXACT) & (groups != groups[second])
        for first in np.flatnonzero(is_alike[:second])[-1:]:
            source = np.arange(dim)
            moved = ~np.isclose(slopes[first], slopes[second], _SAME_SLOPE, 0)
            moved[[first, second]] = False
            source[[first, second]], rest = (second, first), np.flatnonzero(moved)
            source[rest[slopes[second, rest].argsort()]] = rest[slopes[first, rest].argsort()]
            if (swap := Symmetry(source, np.ones(dim))).verify(evaluate, points):
                found.append(swap)
                for one, other in enumerate(source):
                    groups[groups == groups[one]] = groups[other]
    return found


def matching(rng: np.random.Generator, evaluate: Evaluator, pair: Modes) -> Symmetry | None:
    """What takes most coordinates of one mode to those of the other, if anything does."""
    (a, b), widths = pair.centres, np.linalg.norm(pair.factors, axis=2)
    same, opposite = (np.abs(b[:, None] - sign * a) / widths[1, :, None] for sign in (1, -1))
    misses, unlike = np.minimum(same, opposite), np.abs(np.log(widths[1, :, None] / widths[0]))
    is_match = (misses < _MATCH) & (unlike < _MATCH_WIDTH)
    if 2 * is_match.any(axis=1).sum() <= len(a):
        return None
    # A slight preference keeps coordinates where they are, and as they are, if they match nothing.
    costs = np.where(is_match, misses + unlike / 10, 1) - _PREFERENCE * np.eye(len(a))
    pairs = np.arange(len(a)), _assignment(costs)
    is_flipped = is_match[pairs] & (opposite + _PREFERENCE < same)[pairs]
    if (pairs[0] == pairs[1]).all() and not is_flipped.any():
        return None
    symmetry = Symmetry(pairs[1], np.where(is_flipped, -1, 1))
    symmetry.verify(evaluate, pair.draw(rng, np.zeros(_TESTS, int)))
    return symmetry


def _assignment(costs: HostArray) -> HostArray:
    """A column of its own for each row, at the least total cost."""
    if len(np.unique(cheapest := costs.argmin(axis=1))) == len(costs):
        return cheapest
    from scipy.optimize import linear_sum_assignment  # slow to import, and few targets get here

    return linear_sum_assignment(costs)[1]
