"""Draws on the host, as the fits see them."""

from typing import NamedTuple

import numpy as np

from blackjax_mfm.base import HostArray


class Draws(NamedTuple):
    """Rows of positions, with the chain that each came from. Scores may be unknown."""

    positions: HostArray
    chains: HostArray
    scores: HostArray | None = None
    logdensities: HostArray | None = None

    @property
    def is_held(self) -> HostArray:
        """A quarter of the chains are held out: draws of one chain vouch for each other falsely."""
        return self.chains % 4 == 0

    def split(self) -> tuple["Draws", "Draws"]:
        return self.select(~self.is_held), self.select(self.is_held)

    def select(self, rows: HostArray | slice) -> "Draws":
        return Draws._make(None if part is None else part[rows] for part in self)

    def joined(self, other: "Draws") -> "Draws":
        pairs = zip(self, other, strict=True)
        return Draws._make(None if x is None else np.concatenate([x, y]) for x, y in pairs)

    def in_frame(self, mean: HostArray, factor: HostArray, inverse: HostArray) -> "Draws":
        """The draws of `u`, where `x = mean + factor @ u`."""
        scores = None if self.scores is None else self.scores @ factor
        return self._replace(positions=(self.positions - mean) @ inverse.T, scores=scores)

    def misfit(self, log_probs: HostArray) -> float:
        """The variance of the log importance weights, infinite if that is unknown."""
        return np.inf if self.logdensities is None else float(np.var(self.logdensities - log_probs))

    def mean_and_error(self, values: HostArray) -> tuple[HostArray, HostArray]:
        """The mean over rows, with a standard error from the spread between chains."""
        _, chain, counts = np.unique(self.chains, return_inverse=True, return_counts=True)
        order = np.argsort(chain, kind="stable")
        mean = values.mean(axis=0)
        totals = np.add.reduceat((values - mean)[order], np.cumsum(counts) - counts)
        return mean, np.sqrt((totals**2).sum(axis=0)) / len(values)
