"""The peaks that a run knows of: those of the modes, and separate ones that hold no draws."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, PyTree

from blackjax_mfm.base import HostArray
from blackjax_mfm.exploration import Modes
from blackjax_mfm.problem import Evaluator

_MOST_PEAKS, _MOST_MINOR = 256, 16  # the highest ones, so that they cost few evaluations
_ANCHORS = 2048  # draws, among which a peak's nearest is sought
_ALONG = np.array([0.11, 0.29, 0.5, 0.68, 0.87])  # uneven, so as not to fit a lattice
_VALLEY = 1.0  # nats: that between two equal Gaussians 3.7 sd apart


class Peaks(NamedTuple):
    positions: PyTree  # with a leading axis
    logdensities: Float[np.ndarray, " peaks"]
    is_minor: Bool[np.ndarray, " peaks"]


def no_peaks(dim: int) -> Peaks:
    return Peaks(np.zeros((0, dim)), np.zeros(0), np.zeros(0, bool))


def peaks_of(modes: Modes, evaluate: Evaluator, draws: HostArray, values: HostArray) -> Peaks:
    """In unconstrained coordinates, highest first. `values` are the log densities of `draws`.

    A peak is minor if no draw is near it, and a valley parts it from the nearest draw and from the
    nearest higher peak.
    """
    if not modes.size:
        return no_peaks(draws.shape[-1])
    modes = modes.select(np.argsort(-modes.heights, kind="stable")[:_MOST_PEAKS])
    # The listed height of a wide base is not the density at its centre.
    modes = modes._replace(heights=evaluate.values(modes.centres))
    modes = modes.select(np.argsort(-modes.heights, kind="stable"))
    stride = -(-values.size // _ANCHORS)
    draws, values = draws.reshape(values.size, -1), values.ravel()
    is_minor = np.zeros(modes.size, bool)
    is_unvisited = modes.squared_distances(draws[::stride]).min(axis=1) > modes.reach
    for k in np.flatnonzero(is_unvisited & np.isfinite(modes.heights))[:_MOST_MINOR]:
        alone = modes.select([k])
        squares = alone.squared_distances(draws)[0]
        ends, floors = [draws[squares.argmin()]], [min(values[squares.argmin()], modes.heights[k])]
        if k:
            ends.append(modes.centres[alone.squared_distances(modes.centres[:k]).argmin()])
            floors.append(modes.heights[k])
        ways = alone.centres + _ALONG[:, None, None] * (ends - alone.centres)
        lowest = evaluate.values(np.concatenate(ways)).reshape(ways.shape[:2]).min(axis=0)
        is_minor[k] = squares.min() > modes.reach and (lowest < np.subtract(floors, _VALLEY)).all()
    return Peaks(modes.centres, modes.heights, is_minor)
