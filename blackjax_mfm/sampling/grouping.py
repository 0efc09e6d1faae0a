"""Sort draws into modes: groups between which the draws run out, or the density has a valley.

The draws are shared among the search's peaks, and cut further at their gaps. These pieces are then
joined wherever many draws lie on their border, so it matters little which peaks were listed.
"""

import numpy as np
from jaxtyping import Float, Int

from blackjax_mfm.base import HostArray
from blackjax_mfm.sampling.gaps import cut_at_gaps, split_by
from blackjax_mfm.sampling.pieces import Labels, Pieces

_MOST_DRAWS = 2**15  # that measure the borders
_STRETCHES = 32  # chains, or else parts of them, which count as independent
_FEWEST_STRETCHES = 6  # in a part beyond a gap; one chain can linger anywhere
_BORDER = 0.15  # of a piece's usual lead over its rivals, and at least a nat
_CLEAR_LEAD = 10.0  # nats, that a lone draw needs to be a mode; less for more draws
_TOUCHING = 0.025  # of a piece's draws, as between two equal Gaussians 4.6 sd apart
_VALLEY = 0.75  # nats under the mean, as between two equal Gaussians 3.9 sd apart
_MINGLING = 0.2  # of a piece's draws: so many on its border bridge a valley twice as deep
_ERRORS = 2  # by which a valley must be deep


def group_draws(
    draws: Float[np.ndarray, "chain draw dim"],
    logdensities: Float[np.ndarray, "chain draw"],
    listed: Pieces,
    directions: Float[np.ndarray, "dim extra"],
) -> Int[np.ndarray, "chain draw"]:
    """A number for each mode. Among more than the search could list, a draw in none has -1.

    `listed` has the search's peaks, and `directions` are further ones in which to seek gaps.
    """
    points = draws.reshape(logdensities.size, -1)
    stretches = np.arange(len(points)) * max(len(draws), _STRETCHES) // len(points)
    owners, is_within = listed.owners(points)
    owners[~(is_within | listed.gaussians.complete)] = -1
    pieces, labels = _cut(listed, points, owners, stretches, directions)
    # Rejections leave repeats.
    rows = np.flatnonzero(np.append(True, np.diff(points, axis=0).any(axis=1)) & (labels >= 0))
    rows, modes = rows[:: len(rows) // _MOST_DRAWS + 1], np.arange(pieces.gaussians.size)
    if len(modes) > 1:
        rivals, leads = _held_out(pieces, points[rows], labels[rows], stretches[rows] % 2 == 1)
        modes = _joined(labels[rows], rivals, leads, logdensities.ravel()[rows], len(modes))
    return np.append(modes, -1)[labels].reshape(logdensities.shape)


def modes_of_points(
    points: HostArray, draws: HostArray, modes: HostArray, listed: Pieces
) -> Labels:
    """That of each point's nearest draw, in the units of its peak; -1 if it has no peak."""
    draws, modes = draws.reshape(modes.size, -1), modes.ravel()
    stride = len(draws) // _MOST_DRAWS + 1
    draws, modes, labels = draws[::stride], modes[::stride], np.full(len(points), -1)
    (peaks, is_within), owners = listed.owners(points), listed.owners(draws)[0]
    for i in np.flatnonzero(is_within & np.isin(peaks, owners)):
        is_own, peak = owners == peaks[i], peaks[i]
        ways = listed.offsets(draws[is_own], peak) - listed.offsets(points[[i]], peak)
        squares = np.square(ways @ listed.gaussians.inverses[peak].T).sum(axis=1)
        labels[i] = modes[is_own][squares.argmin()]
    return labels


def _cut(
    listed: Pieces, points: HostArray, owners: Labels, stretches: HostArray, directions: HostArray
) -> tuple[Pieces, Labels]:
    """The draws of each peak, cut at their gaps."""
    labels, parents, shifts = np.full(len(points), -1), list[int](), []
    for own in split_by(owners, np.arange(len(points))):
        if (peak := owners[own[0]]) < 0:
            continue
        offsets = listed.offsets(points[own], peak)
        parts = sorted(cut_at_gaps(offsets, directions), key=len, reverse=True)
        others = [x for x in parts[1:] if len(set(stretches[own[x]])) >= _FEWEST_STRETCHES]
        labels[own] = len(parents)
        for part in [parts[0], *others]:
            labels[own[part]] = len(parents)
            parents.append(peak)
            shifts.append(np.median(offsets[part], axis=0) * bool(others))
    cut = listed.gaussians.select(np.array(parents, int))
    centres = cut.centres + np.reshape(shifts, cut.centres.shape)
    return listed._replace(gaussians=cut._replace(centres=centres)), labels


def _held_out(
    pieces: Pieces, points: HostArray, labels: Labels, is_odd: HostArray
) -> tuple[Labels, HostArray]:
    """Each draw's rival and lead, by Gaussians of the other half of the chains.

    A Gaussian of few draws would set its own apart, whether or not anything lies between.
    """
    rivals, leads = np.zeros(len(points), int), np.zeros(len(points))
    for half in (is_odd, ~is_odd):
        fitted = pieces.refitted(points[~half], labels[~half])
        rivals[half], leads[half] = fitted.rivals(points[half], labels[half])
    return rivals, leads


def _on_border(labels: Labels, rivals: Labels, leads: HostArray, size: int) -> HostArray:
    counts, usual = np.bincount(labels, minlength=size), np.full(size, np.inf)
    for k in np.flatnonzero(counts):
        usual[k] = np.median(leads[labels == k])
    # A wide piece leads a narrow one by far, even next to it.
    limits = np.maximum(_BORDER * np.minimum(usual[labels], usual[rivals]), 1)
    limits = np.maximum(limits, _CLEAR_LEAD / np.sqrt(counts[labels]))
    # A few draws deep inside a rival were only misplaced; but if most are, the piece is part of it.
    return (leads < limits) & ((leads > -limits) | (usual[labels] < 0))


def _joined(
    labels: Labels, rivals: Labels, leads: HostArray, logdensities: HostArray, size: int
) -> Int[np.ndarray, " pieces"]:
    """A mode for each piece. The busiest borders go first, so a thin ridge links no two modes."""
    counts, on_border = np.bincount(labels, minlength=size), _on_border(labels, rivals, leads, size)
    # The number of draws on each border, and the sum of their log densities.
    borders, sides = np.zeros((2, size, size)), (labels[on_border], rivals[on_border])
    np.add.at(borders[0], sides, 1)
    np.add.at(borders[1], sides, logdensities[on_border])
    borders += borders.mT
    modes, largest = np.arange(size), np.maximum(counts, 1)
    means = np.bincount(labels, logdensities, size) / largest
    # Among many small pieces and borders, some are high or low by chance.
    chance = _ERRORS * np.std(logdensities - means[labels])
    heights = means - chance / np.sqrt(largest)
    while True:
        a, b = np.nonzero(np.triu(borders[0], 1))
        draws, sums = borders[:, a, b]
        depths = np.fmin(heights[a], heights[b]) - sums / draws - chance / np.sqrt(draws)
        shares = draws / np.minimum(largest[a], largest[b])
        shares[(shares < _TOUCHING) | (depths > _VALLEY * (1 + (shares > _MINGLING)))] = 0
        if not shares.any():
            return modes
        kept, gone = a[shares.argmax()], b[shares.argmax()]
        modes[modes == gone] = kept
        largest[kept], heights[kept] = largest[[gone, kept]].max(), heights[[gone, kept]].max()
        borders[:, kept] += borders[:, gone]
        borders[:, :, kept] += borders[:, :, gone]
        borders[:, gone] = borders[:, :, gone] = 0
