"""Warp each coordinate until it is closest to normal within each component of a mixture."""

import numpy as np

from blackjax_mfm.base import HostArray
from blackjax_mfm.fitting.draws import Draws
from blackjax_mfm.flows import Warp

_WORTHWHILE = 0.3  # nats a held-out draw: less would not repay the refit behind the warp
_ROUNDS, _STEP, _LONGEST_STEP = 3, 0.05, 0.25  # of Newton's method, by differences of `_STEP`
_RIDGE = 1e-3  # on the curvature: a narrow mode tells skew and power hardly apart
_STENCIL = np.array([[0, 0], [1, 0], [-1, 0], [0, 1], [0, -1], [1, 1], [-1, -1]])


def fit_warp(draws: Draws, shares: HostArray) -> Warp | None:
    """`shares` are the components' of each draw. `None` if held-out chains gain little."""
    x, is_held = draws.positions.astype(np.float32), draws.is_held
    origin, scale = x.mean(axis=0), x.std(axis=0) + 1e-30

    def likelihood(values: HostArray, rows: HostArray) -> HostArray:
        """Of each coordinate, with each component's own mean and variance."""
        y, log_slopes = Warp(0 * origin, scale, *values.astype("f4")).by_coordinate(
            x[rows] - origin
        )
        counts = shares[:, rows].sum(axis=1, dtype=float)[:, None] + 1e-30
        means, squares = (shares[:, rows] @ y.astype(float) ** n / counts for n in (1, 2))
        log_sds = np.log(np.maximum(squares - means**2, 1e-300)) / 2
        return log_slopes.mean(axis=0, dtype=float) - (counts * log_sds).sum(axis=0) / len(y)

    values = np.zeros((2, len(origin)))
    for _ in range(_ROUNDS):
        here, *sides = (likelihood(values + _STEP * way[:, None], ~is_held) for way in _STENCIL)
        ahead, back = np.array(sides[::2]), np.array(sides[1::2])
        first, second, both = (2 * here - ahead - back) / _STEP**2
        cross = (both - first - second) / 2
        curvatures, axes = np.linalg.eigh(np.nan_to_num([[first, cross], [cross, second]]).T)
        slopes = np.einsum("dab,ad->db", axes, np.nan_to_num(ahead - back)[:2] / (2 * _STEP))
        steps = np.einsum("dab,db->ad", axes, slopes / (np.abs(curvatures) + _RIDGE))
        values += steps / np.maximum(np.abs(steps).max(axis=0) / _LONGEST_STEP, 1)
    gain = np.sum(likelihood(values, is_held) - likelihood(0 * values, is_held))
    return Warp(origin, scale, *values) if gain > _WORTHWHILE else None
