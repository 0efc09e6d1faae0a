"""The modes that the search found, and what a run does with them."""

from typing import NamedTuple

import numpy as np
from scipy.special import chdtri, softmax

from blackjax_mfm.base import HostArray
from blackjax_mfm.exploration.laplace import Mode

_SMALLEST_SHARE = 1e-3  # a mode this heavy is given chains of its own


class Modes(NamedTuple):
    """Gaussians stacked on a leading axis. If `complete`, the search ran out of new ones."""

    centres: HostArray
    factors: HostArray
    inverses: HostArray
    log_masses: HostArray
    heights: HostArray
    complete: HostArray

    @classmethod
    def empty(cls, dim: int) -> "Modes":
        matrices, numbers = np.zeros((0, dim, dim)), np.zeros(0)
        return cls(np.zeros((0, dim)), matrices, matrices, numbers, numbers, np.array(False))

    def add(self, mode: Mode) -> "Modes":
        new = (mode.centre, mode.factor, np.linalg.inv(mode.factor), mode.log_mass, mode.height)
        stacked = (np.concatenate([old, [one]]) for old, one in zip(self, new, strict=False))
        return Modes._make([*stacked, self.complete])

    def select(self, which: HostArray) -> "Modes":
        return Modes._make([*(part[which] for part in self[:-1]), self.complete])

    @property
    def shares(self) -> HostArray:
        return softmax(np.maximum(self.log_masses.astype(float), -1e300))

    @property
    def heaviest(self) -> tuple[HostArray, HostArray]:
        """Its centre and factor."""
        index = self.log_masses.argmax()
        return self.centres[index], self.factors[index]

    def squared_distances(self, points: HostArray) -> HostArray:
        """Shaped (modes, points), in each mode's own standard deviations."""
        rows = [
            np.square((points - centre) @ inverse.T).sum(axis=1)
            for centre, inverse in zip(self.centres, self.inverses, strict=True)
        ]
        return np.reshape(rows, (len(rows), len(points)))

    def occupancy(self, points: HostArray) -> HostArray:
        """The share of `points` in each mode, drawn generously since modes are not Gaussian."""
        reach = 2 * chdtri(self.centres.shape[1], 1e-3)
        return (self.squared_distances(points) < reach).mean(axis=1)


def reseed(rng: np.random.Generator, modes: Modes, positions: HostArray) -> HostArray:
    """Move chains into the modes that tempering left short. Flow moves then set the weights.

    A narrow mode has little weight at high temperature, whatever its weight in the end.
    """
    count, dim = positions.shape
    wanted = np.floor(modes.shares * count / 2)
    if modes.complete:
        least = np.clip(count // (4 * len(wanted)), 1, 4)
        wanted = np.maximum(wanted, least * (modes.shares > _SMALLEST_SHARE))
    missing = np.maximum(wanted - np.round(modes.occupancy(positions) * count), 0).astype(int)
    # Chains on the very peak of a narrow mode cannot take a step, and would be fitted by a needle.
    # Only the first goes there, since the others may land where there is no density.
    noises = (rng.normal(size=(n, dim)) * (np.arange(n) > 0)[:, None] for n in missing)
    parts = zip(modes.centres, modes.factors, noises, strict=True)
    seeds = np.concatenate([centre + noise @ factor.T for centre, factor, noise in parts])[:count]
    # Take chains from the most crowded modes, so that no small one loses its last.
    home = modes.squared_distances(positions).argmin(axis=0)
    crowding = np.bincount(home)[home] * rng.uniform(size=count)
    reseeded = positions.copy()
    reseeded[np.argsort(-crowding)[: len(seeds)]] = seeds
    return reseeded
