"""Move points into the modes that tempering left short. Jumps then set the weights.

A narrow mode has little weight at high temperature, whatever its weight in the end.
"""

import numpy as np
from scipy.special import logsumexp

from blackjax_mfm.base import HostArray
from blackjax_mfm.exploration.modes import Modes

_SMALLEST_SHARE = 1e-3  # a mode this heavy is given points of its own, if there are enough
_MOST_OWN = 4


def reseed(
    rng: np.random.Generator, modes: Modes, positions: HostArray, log_evidence: float
) -> HostArray:
    """`log_evidence` is that of the part of the target that `positions` have reached."""
    count, modes = len(positions), modes.main()
    if not modes.size:
        return positions
    # On a ridge the listed modes are a few spots, and hold little of the mass.
    shares = np.exp(modes.log_masses - np.fmax(logsumexp(modes.log_masses), log_evidence))
    least = min(count // (4 * modes.size), _MOST_OWN) * (shares > _SMALLEST_SHARE)
    home, is_within = modes.owners(positions)
    held = np.bincount(home[is_within], minlength=modes.size)
    missing = (np.maximum(shares * count / 2, least) - held).clip(min=0)
    which = np.searchsorted(missing.cumsum(), np.arange(rng.random(), missing.sum()))[:count]
    seeds = modes.draw(rng, which.clip(max=modes.size - 1))
    # Take points from the most crowded modes, so that no small one loses its last.
    home = np.where(is_within, home, modes.size)
    crowding = np.bincount(home)[home] * rng.uniform(size=count)
    reseeded = positions.copy()
    reseeded[np.argsort(-crowding)[: len(seeds)]] = rng.permutation(seeds)
    return reseeded
