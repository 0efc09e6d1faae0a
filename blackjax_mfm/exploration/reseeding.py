"""Move chains into the modes that tempering left short. Flow moves then set the weights.

A narrow mode has little weight at high temperature, whatever its weight in the end.
"""

import numpy as np
from scipy.special import logsumexp

from blackjax_mfm.base import HostArray
from blackjax_mfm.exploration.modes import NEGLIGIBLE, Modes

_SMALLEST_SHARE = 1e-3  # a mode this heavy is given chains of its own, if there are enough
_MOST_OWN = 4
_STRANDED = 2 * NEGLIGIBLE  # nats, and the root of the dimension more: the estimate is rough


def reseed(
    rng: np.random.Generator, modes: Modes, positions: HostArray, log_masses: HostArray
) -> HostArray:
    """`log_masses` are rough ones, of the region around each chain."""
    if not modes.complete:
        positions = _varied(rng, modes, positions)
    (count, dim), modes = positions.shape, modes.main()
    wanted, is_stranded = modes.shares * count / 2, np.zeros(count, bool)
    if modes.complete:
        least = min(count // (4 * modes.size), _MOST_OWN)
        wanted = np.maximum(wanted, least * (modes.shares > _SMALLEST_SHARE))
        # A chain in a pit that no flow draw reaches would never leave it.
        is_stranded = log_masses < logsumexp(modes.log_masses) - _STRANDED - np.sqrt(dim)
    home, is_within = modes.owners(positions)
    missing = wanted - np.bincount(home[is_within & ~is_stranded], minlength=modes.size)
    missing = missing.clip(min=0) if modes.complete else np.floor(missing).clip(min=0)
    missing += modes.shares * max(is_stranded.sum() - missing.sum(), 0)
    which = np.searchsorted(missing.cumsum(), np.arange(rng.random(), missing.sum()))[:count]
    which = which.clip(max=modes.size - 1)
    # Chains on the very peak of a narrow mode cannot take a step, and would be fitted by a needle.
    # Only the first goes there, since the others may land where there is no density.
    seeds, is_first = modes.draw(rng, which), np.diff(which, prepend=-1) > 0
    is_first &= np.bincount(which, minlength=modes.size)[which] > 1
    seeds[is_first] = modes.centres[which[is_first]]
    # Take chains from the most crowded modes, so that no small one loses its last.
    home = np.where(is_within, home, modes.size)
    crowding = np.bincount(home)[home] * rng.uniform(size=count) + count * is_stranded
    reseeded = positions.copy()
    reseeded[np.argsort(-crowding)[: len(seeds)]] = seeds
    return reseeded


def _varied(rng: np.random.Generator, modes: Modes, positions: HostArray) -> HostArray:
    """Among countless modes, resampling leaves a few families. Half the chains start afresh."""
    count, dim = positions.shape
    # Wells that each cost a nat or so add up over the coordinates.
    usable = np.flatnonzero(modes.log_masses > modes.log_masses.max() - NEGLIGIBLE - dim)
    order, varied = rng.permutation(usable)[: count // 2], positions.copy()
    varied[rng.permutation(count)[: len(order)]] = modes.draw(rng, order)
    return varied
