"""The highest point that a run has evaluated, in the user's own variables."""

from dataclasses import dataclass

import numpy as np

from blackjax_mfm.base import HostArray
from blackjax_mfm.problem.positions import constrain_all
from blackjax_mfm.problem.space import Space

_ULPS = 4  # by which adding a log-determinant can round a value up


@dataclass
class Highest:
    logdensity: float = -np.inf
    point: HostArray | None = None
    space: Space | None = None  # whose coordinates `point` is in; None for a flat position

    def consider(self, space: Space, points: HostArray, values: HostArray) -> None:
        """`values` are those of the unconstrained density."""
        log_dets = space.bounds.log_dets(points) if space.bounds else np.zeros(len(points))
        sure = values - log_dets - _ULPS * np.finfo(space.dtype).eps * np.abs(log_dets)
        sure = np.where(np.isfinite(sure), sure, -np.inf)
        if sure[row := sure.argmax()] > self.logdensity:
            self.logdensity = float(values[row] - log_dets[row])
            self.point, self.space = points[row].copy(), space

    @property
    def flat(self) -> HostArray:
        assert self.point is not None, "the start is always evaluated"
        return constrain_all(self.space, self.point)[0] if self.space else self.point
