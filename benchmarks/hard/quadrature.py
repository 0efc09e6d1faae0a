"""Integrals on grids."""

from collections.abc import Callable

import numpy as np
from jaxtyping import Float

Grid = Float[np.ndarray, " grid"]


def midpoints(lower: float, upper: float, count: int) -> tuple[Grid, float]:
    """The centres of `count` equal cells, and a cell's width."""
    width = (upper - lower) / count
    return lower + width * (np.arange(count) + 0.5), width


def chain_marginals(
    sites: Float[np.ndarray, "dim grid"], link: Callable[[int], Float[np.ndarray, "grid grid"]]
) -> tuple[float, Float[np.ndarray, "dim grid"]]:
    """log Z and each coordinate's law, for coordinates that touch only their neighbours.

    `sites` has each coordinate's own factor times the cell width, and `link(i)` is the factor
    between coordinates i (rows) and i + 1 (columns).
    """
    forward, backward, log_evidence = sites.copy(), np.ones_like(sites), 0.0
    for i in range(len(sites)):
        if i:
            forward[i] *= forward[i - 1] @ link(i - 1)
        # Messages are rescaled as they pass, or a long chain would overflow.
        log_evidence += np.log(forward[i].sum())
        forward[i] /= forward[i].sum()
    for i in reversed(range(len(sites) - 1)):
        backward[i] = link(i) @ (sites[i + 1] * backward[i + 1])
        backward[i] /= backward[i].sum()
    marginals = forward * backward
    return float(log_evidence), marginals / marginals.sum(axis=1, keepdims=True)
