"""Label draws by separated mode. The search lists several Gaussians along one ridge or funnel."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Int

from blackjax_mfm.base import HostArray
from blackjax_mfm.exploration import Modes
from blackjax_mfm.problem import Evaluator

_MOST_JOINED, _NEIGHBOURS = 128, 4  # of the heaviest modes, so that the ways cost little
_ALONG = np.array([0, 0.11, 0.29, 0.5, 0.68, 0.87, 1])  # uneven, so as not to fit a lattice
_VALLEY = 1.0  # nats: that between two equal Gaussians 3.7 sd apart
_TAIL = 0.01  # of a mode's log densities, which may be those of strays


class Ways(NamedTuple):
    """Straight lines between neighbouring modes, with the log density along each."""

    ends: Int[np.ndarray, "ways 2"]
    profiles: HostArray


NO_WAYS = Ways(np.zeros((0, 2), int), np.zeros((0, len(_ALONG))))


def ways_between(modes: Modes, evaluate: Evaluator) -> Ways:
    if modes.size < 2:
        return NO_WAYS
    heaviest = np.argsort(-modes.log_masses, kind="stable")[:_MOST_JOINED]
    some = modes.select(heaviest)
    nearest = np.argsort(some.squared_distances(some.centres), axis=1)[:, : _NEIGHBOURS + 1]
    pairs = {(min(i, j), max(i, j)) for i, row in enumerate(nearest) for j in row if i != j}
    ends = heaviest[np.array(sorted(pairs))]
    starts, stops = modes.centres[ends.T][:, :, None]
    points = starts + _ALONG[:, None] * (stops - starts)
    return Ways(ends, evaluate.values(points.reshape(-1, points.shape[2])).reshape(len(ends), -1))


def owners_of(modes: Modes, coordinates: HostArray) -> Int[np.ndarray, "chain draw"]:
    """The listed mode of each draw. Among too many to list, one that is in none of them has -1."""
    if not modes.size:
        return np.full(coordinates.shape[:2], -1)
    owners, is_within = modes.owners(coordinates.reshape(-1, coordinates.shape[2]))
    return np.where(is_within | modes.complete, owners, -1).reshape(coordinates.shape[:2])


def label_draws(
    modes: Modes, ways: Ways, coordinates: HostArray, logdensities: HostArray
) -> Int[np.ndarray, "chain draw"]:
    """As `owners_of`, with one label for the modes that no valley separates."""
    owners = owners_of(modes, coordinates)
    groups = np.append(_joined(modes.size, ways, owners.ravel(), logdensities.ravel()), -1)
    return groups[owners]


def _joined(size: int, ways: Ways, owners: HostArray, logdensities: HostArray) -> HostArray:
    """A group for each mode. The highest passes go first, so a low mode cannot link two peaks."""
    groups, peaks, passes = np.arange(size), np.full(size, -np.inf), ways.profiles.min(axis=1)
    peaks[ways.ends] = ways.profiles[:, [0, -1]]
    for way in np.argsort(-passes, kind="stable"):
        lower, higher = sorted(groups[ways.ends[way]], key=lambda group: peaks[group])
        if lower == higher or not passes[way] > peaks[lower] - _VALLEY:
            continue
        # A spike on a slab has no valley either, but a gap between their draws' log densities.
        sides = [
            logdensities[(groups[owners] == group) & (owners >= 0)] for group in (lower, higher)
        ]
        if all(map(len, sides)) and np.quantile(sides[0], 1 - _TAIL) < np.quantile(sides[1], _TAIL):
            continue
        groups[groups == lower] = higher
    return groups
