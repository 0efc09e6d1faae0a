"""Cut a cloud of draws wherever it thins out along some direction."""

import numpy as np
from jaxtyping import Float, Int

from blackjax_mfm.base import HostArray

_FEWEST_TO_CUT = 64  # draws, among which a gap can be told from chance
_WINDOWS = 256, 16  # of sorted draws: a wide one sees a shallow dip, and a narrow one a light mode
_DEPTH, _CHANCE = 1.0, 7.0  # nats; and standard errors, for the worst of many windows
_MOST_VALUES = 2**21  # that are sorted at once

Rows = Int[np.ndarray, " rows"]


def cut_at_gaps(points: HostArray, directions: Float[np.ndarray, "dim extra"]) -> list[Rows]:
    """Along the coordinates, each part's principal axes, and `directions`.

    It may cut too often, as through a ring: the parts that touch are joined again later.
    """
    parts, waiting = [], [np.arange(len(points))]
    while waiting:
        rows = waiting.pop()
        cells = _cells(points[rows], directions) if len(rows) >= _FEWEST_TO_CUT else 0 * rows
        if cells.any():
            waiting += split_by(cells, rows)
        else:
            parts.append(rows)
    return parts


def split_by(labels: Rows, rows: Rows) -> list[Rows]:
    order = np.argsort(labels, kind="stable")
    return np.split(rows[order], np.flatnonzero(np.diff(labels[order])) + 1)


def _cells(points: HostArray, directions: HostArray) -> Rows:
    """All axes are cut at once: among many modes, a part soon has too few draws to show a gap."""
    points = points - points.mean(axis=0)
    some = points[:: -(-points.size // _MOST_VALUES)]
    scales = some.std(axis=0) + np.finfo(float).tiny
    principal = np.linalg.svd(some / scales, full_matrices=False)[2].T / scales[:, None]
    for axes in (np.eye(points.shape[1]), directions, principal):
        places = np.array([_gap(column) for column in axes.T @ some.T])
        if (has_gap := np.isfinite(places)).any():
            sides = np.packbits(points @ axes[:, has_gap] < places[has_gap], axis=1)
            return np.unique(sides, axis=0, return_inverse=True)[1].ravel()
    return np.zeros(len(points), int)


def _gap(column: Float[np.ndarray, " draws"]) -> float:
    """Where a window of draws is spread much wider than on both sides; NaN if it nowhere is."""
    ordered = np.unique(column)  # moves of a few coordinates leave repeats in the others
    for size in _WINDOWS:
        edges = ordered[:: size // 2]
        widths = np.log(edges[2:] - edges[:-2])
        left, right = np.minimum.accumulate(widths), np.minimum.accumulate(widths[::-1])[::-1]
        depths = widths - np.maximum(left, right)
        if depths.max(initial=0) > _DEPTH + _CHANCE / np.sqrt(size):
            window = ordered[depths.argmax() * (size // 2) :][: size + 1]
            return window[np.diff(window).argmax() :][:2].mean()
    return np.nan
