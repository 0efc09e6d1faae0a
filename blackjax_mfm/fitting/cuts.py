"""Where to open each periodic coordinate's circle."""

from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from blackjax_mfm.base import HostArray
from blackjax_mfm.problem import Space

_PLACES = 64
_CONCENTRATION = 16  # of the kernel that smooths the draws: about a twentieth of a turn


def with_least_cuts(space: Space, coordinates: HostArray) -> Space:
    """`space`, with each cut moved to where draws at these `coordinates` are thinnest."""
    bounds = space.periodic_bounds
    assert bounds is not None and bounds.cuts is not None
    angles, places = bounds.to_angles(coordinates)[0], np.arange(_PLACES) / _PLACES
    cuts = np.array(bounds.cuts)
    for index in np.flatnonzero(bounds.is_periodic):
        closeness = np.cos(angles[:, index, None] + 2 * np.pi * (cuts[index] - places))
        cuts[index] = places[logsumexp(_CONCENTRATION * closeness, axis=0).argmin()]
    return replace(space, bounds=replace(bounds, cuts=cuts))
