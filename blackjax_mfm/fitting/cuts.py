"""Where to open each periodic coordinate's circle."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
from scipy.special import logsumexp

from blackjax_mfm.base import HostArray
from blackjax_mfm.problem import Space

_PLACES = 64
_CONCENTRATION = 16  # of the kernel that smooths the draws: about a twentieth of a turn


def with_least_cuts(space: Space, coordinates: HostArray, swaps: Sequence[HostArray] = ()) -> Space:
    """`space`, with each cut moved to where draws at these `coordinates` are thinnest.

    Circles that one of the permutations `swaps` exchanges pool their draws.
    """
    bounds = space.periodic_bounds
    assert bounds is not None and bounds.cuts is not None
    angles = bounds.to_angles(coordinates)[0] + 2 * np.pi * bounds.cuts
    places, groups = np.arange(_PLACES) / _PLACES, np.arange(space.dim)
    for swap in swaps:
        for one, other in enumerate(swap):
            groups[groups == groups[one]] = groups[other]
    cuts = np.array(bounds.cuts)
    for group in np.unique(groups[bounds.is_periodic]):
        closeness = np.cos(angles[:, groups == group].reshape(-1, 1) - 2 * np.pi * places)
        cuts[groups == group] = places[logsumexp(_CONCENTRATION * closeness, axis=0).argmin()]
    return replace(space, bounds=replace(bounds, cuts=cuts))
