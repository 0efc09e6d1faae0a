"""How far a forward difference steps: clear of the function's noise, and inside its peaks."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from blackjax_mfm.base import HostArray

Values = Callable[[HostArray], HostArray]

_STEP = 1e-6  # relative; above float64's best of 1e-8, since solvers and sums lose digits
_LEAST_SCALE = 0.1  # a parameter near zero is not therefore a narrow one
_ROOM = 0.1  # of the way to a bound, so that every node of a probe stays inside
_RUNG, _RUNGS = 4, 10  # a probe's steps change by this factor, at most this often
_STRADDLING, _INSIDE = 0.1, 1e-4  # second differences: of a step of a third of an sd, and of 1%
_LINE, _NODES, _DEGREE = 8, 16, 3  # along so few steps, a cubic leaves nothing but noise
_ROUNDING = 1e-12  # of the value: noise under this is float64's own, which the usual step bears
_BEST, _CLEAR = 8, 64  # second differences over the noise: of the best step, and beyond doubt
_WIDEST = 30  # times the root of the noise, relative: a straight stretch never shows a curvature
_LOUDEST = 1e-3  # more noise is mostly that of a poor start's large value, and falls with it


@dataclass(frozen=True)
class DifferenceSteps:
    """Relative ones, held between `least` and `most` in each coordinate."""

    bounds: HostArray | None = None  # lower and upper, which no difference steps over
    least: Any = 0.0
    most: Any = np.inf

    def at(self, rows: HostArray) -> HostArray:
        steps = np.clip(_STEP * self._scales(rows), self.least, self.most)
        return np.minimum(steps, _ROOM * self._room(rows))

    @np.errstate(all="ignore")
    def fitted(self, values: Values, point: HostArray, value: float) -> "DifferenceSteps":
        """To the function around `point`. A smooth one of ordinary scale keeps the usual steps."""
        usual, rounding = self.at(point), _ROUNDING * abs(value)
        steps = usual
        is_wide = _bends(values, point, steps) > _STRADDLING + rounding
        for _ in range(_RUNGS):
            steps = np.where(is_wide, steps / _RUNG, steps)
            is_wide &= _bends(values, point, steps * is_wide) > _INSIDE + rounding
        most, room = np.where(steps < usual, steps, np.inf), _ROOM * self._room(point)
        if not (noise := _noise(values, point, steps, room)) > rounding + _ROUNDING:
            return replace(self, most=most)
        widest = np.minimum(_WIDEST * np.sqrt(noise) * np.maximum(np.abs(point), 1), room)
        for _ in range(_RUNGS):
            is_lost = (bends := _bends(values, point, steps)) < _CLEAR * noise
            steps = np.where(is_lost, np.clip(widest, steps, _RUNG * steps), steps)
        least = steps * np.sqrt(np.fmin(_BEST * min(noise, _LOUDEST) / bends, 1))
        return replace(self, least=least, most=np.maximum(most, least))

    def _scales(self, rows: HostArray) -> HostArray:
        return np.minimum(np.maximum(np.abs(rows), _LEAST_SCALE), self._room(rows))

    def _room(self, rows: HostArray) -> Any:
        if self.bounds is None:
            return np.inf
        return np.abs(rows[..., None, :] - self.bounds).min(axis=-2)


def _bends(values: Values, point: HostArray, steps: HostArray) -> HostArray:
    """Second differences on each axis, or NaN at a wall. They leave out `point`, a likely kink."""
    nodes = point + np.arange(1, 4)[:, None, None] * np.diag(steps)
    reached = values(nodes.reshape(-1, len(point))).reshape(3, -1)
    return np.abs(np.diff(np.where(np.isfinite(reached), reached, np.nan), 2, axis=0)[0])


def _noise(values: Values, point: HostArray, steps: HostArray, room: HostArray) -> float:
    """From the shortest line on which the values change; 0 if they never do."""
    rng = np.random.default_rng(0)  # a slant and uneven nodes fit no grid in the function
    slant, nodes = rng.uniform(0.5, 1, len(point)), rng.uniform(0, _LINE, _NODES)
    for rung in range(_RUNGS):
        reached = values(point + nodes[:, None] * slant * np.minimum(steps * _RUNG**rung, room))
        if not np.isfinite(reached).all():
            break
        if len(np.unique(reached)) > _NODES // 2:
            squares = np.polyfit(nodes, reached - reached[0], _DEGREE, full=True)[1].sum()
            return float(np.sqrt(squares / (_NODES - _DEGREE - 1)))
    return 0.0
