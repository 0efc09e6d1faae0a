"""Narrow modes inside known ones, seen by their tails at points that are already evaluated.

Such a tail lifts the density long before it turns the gradient. So a smooth surface is fitted to
the values in a mode, and a point that stands out from it is followed up the slope of that lift.
"""

from collections.abc import Callable

import numpy as np

from blackjax_mfm.base import HostArray
from blackjax_mfm.exploration.atlas import Atlas
from blackjax_mfm.exploration.climb import climb
from blackjax_mfm.exploration.modes import EXPLAINED, Modes
from blackjax_mfm.problem import Evaluator, Space

Surface = Callable[[HostArray], HostArray]

HINT_DIMENSIONS = 16  # beyond, no point comes near enough to a narrow mode to repay the fit
_HOSTS, _HINTS = 4, 2  # the heaviest modes that are examined, and the points followed in each
_DEGREE = 6  # in each coordinate alone, for skew and tails; pairs enter as in a Gaussian
_POINTS_A_TERM, _MOST_WORK = 3, 2**27  # the fewest points of a fit; and points times terms squared
_RIDGE = 1e-10  # only keeps the equations solvable: a second pass takes out its bias
_STANDS_OUT, _USUAL = 8, 0.9  # a hint's lift is this many times this quantile of the misfits
_NUDGE, _STRIDES = 0.02, 2.0 ** np.arange(-4, 2)  # for a slope, and along it, in the host's sds
_CLIMB_ROUNDS = 30  # from inside the narrow mode


def hidden_peaks(
    evaluate: Evaluator, modes: Modes, points: HostArray, values: HostArray
) -> tuple[HostArray, HostArray]:
    """Starts for climbs, to which `values` at `points` lead, and the mode that each lies in."""
    dim, starts, parents = points.shape[1], [points[:0]], list[int]()
    if dim > HINT_DIMENSIONS or not modes.size:
        return points[:0], np.array(parents, int)
    num_terms = len(_terms(np.zeros((1, dim))).T)
    hosts = np.argsort(-modes.log_masses)[: min(_HOSTS, modes.main().size)]
    owners, squares = modes.select(hosts).nearest(points, -2 * modes.heights[hosts])
    for owner, host in enumerate(hosts):
        rows = np.flatnonzero((owners == owner) & (squares < modes.reach) & np.isfinite(values))
        rows = rows[np.argsort(squares[rows])[: _MOST_WORK // num_terms**2]]
        if len(rows) < _POINTS_A_TERM * num_terms:
            continue
        weights = (1 + squares[rows] / dim) ** -2  # a surface fits less well further out
        surface, lifts = _fit(evaluate.density.space, points[rows], values[rows], weights)
        least = _STANDS_OUT * np.quantile(np.abs(lifts), _USUAL)
        top = np.argsort(-lifts)[:_HINTS]
        for hint in rows[top[lifts[top] > least]]:
            steps = _up_the_lift(evaluate, surface, points[hint], values[hint], modes.factors[host])
            reached = evaluate.values(steps)
            # A listed mode counts too: to reach it again shows that such modes are not rare luck.
            is_other = modes.select([host]).excess(steps, reached)[0] > EXPLAINED
            if (is_other := is_other & (reached > values[hint])).any():
                starts.append(steps[None, np.where(is_other, reached, -np.inf).argmax()])
                parents.append(host)
    return np.concatenate(starts), np.array(parents, int)


def with_hidden_peaks(
    rng: np.random.Generator,
    evaluate: Evaluator,
    modes: Modes,
    points: HostArray,
    values: HostArray,
) -> Modes:
    """`modes`, and those to which `values` at `points` lead."""
    starts, parents = hidden_peaks(evaluate, modes, points, values)
    if not len(starts):
        return modes
    atlas, factors = Atlas(rng, evaluate, modes), modes.factors[parents]
    summits, heights, _ = climb(evaluate, starts, factors, _CLIMB_ROUNDS)
    atlas.examine(summits, heights, factors)
    atlas.modes.hits[modes.size :] = 2  # no scout's luck, so they say nothing of what is unseen
    return atlas.modes


def _fit(
    space: Space, points: HostArray, values: HostArray, weights: HostArray
) -> tuple[Surface, HostArray]:
    """Least squares in the user's coordinates, which bounds do not bend; and the weighted lifts."""
    undone = space.bounds.unscaled if space.bounds else lambda x: (x, 0.0)
    own, level = undone(points)[0], values.max()
    mean, spread = own.mean(axis=0), own.std(axis=0)

    def parts(points: HostArray) -> tuple[HostArray, HostArray]:
        own, log_slopes = undone(points)
        return _terms(np.nan_to_num((own - mean) / spread)), level + log_slopes

    terms, known = parts(points)
    terms, lifts = terms * weights[:, None], (values - known) * weights
    gram, coefficients = terms.T @ terms, np.zeros(terms.shape[1])
    gram += np.diag(_RIDGE * (np.diag(gram) + 1))
    for _ in range(2):
        change = np.linalg.solve(gram, lifts @ terms)
        coefficients, lifts = coefficients + change, lifts - terms @ change

    def surface(points: HostArray) -> HostArray:
        terms, known = parts(points)
        return known + terms @ coefficients

    return surface, lifts


def _terms(points: HostArray) -> HostArray:
    first, second = np.triu_indices(points.shape[1], 1)
    powers = [points]
    for _ in range(_DEGREE - 1):
        powers.append(powers[-1] * points)
    return np.column_stack([np.ones(len(points)), points[:, first] * points[:, second], *powers])


def _up_the_lift(
    evaluate: Evaluator, surface: Surface, point: HostArray, value: float, factor: HostArray
) -> HostArray:
    """Points along the steepest rise of the density over `surface`; none if a wall is near."""
    near = point + _NUDGE * factor.T
    slope = evaluate.values(near) - surface(near) - (value - surface(point[None]))
    steps = point + _STRIDES[:, None] * (factor @ slope) / np.linalg.norm(slope)
    return steps[np.isfinite(steps).all(axis=1)]
