"""Annealed importance sampling, up from the flow's law to the target and back down."""

from dataclasses import dataclass

import numpy as np

from blackjax_mfm.adaptation import SECOND, HostFlow, affordable_redraws, fitted_flow, one_way
from blackjax_mfm.base import HostArray
from blackjax_mfm.diagnostics import TRUSTED_ESS, effective_fraction
from blackjax_mfm.kernels import Ladder, Passage
from blackjax_mfm.problem import Evaluator

_BUDGET = 2 * SECOND  # for one ensemble's walk on the longest ladder
_PILOT_RUNGS, _LEAST_LIMIT = 32, 128  # a dear density gets this many rungs, whatever they cost
_AIM, _GROWTH = 0.7, (2, 16)  # each ladder is this many times longer, aiming at this variance
_STEP_ACCEPTANCE, _BISECTIONS = 0.35, 4  # of the share of the coordinates in a redraw
_ENSEMBLES = 4  # of walks each way, which at `TRUSTED_ESS` give an error of 0.03


@dataclass
class Annealing:
    """Walks start from the fitted law, which takes no solves. With no law, they use the flow."""

    rng: np.random.Generator
    flow: HostFlow
    evaluate: Evaluator
    draws: HostArray  # the chains', shaped (chain, draw, dim)

    def run(self) -> tuple[HostArray, HostArray, HostArray]:
        """Log weights on the way up, and down from the chains; and where the former ended."""
        size, share = self.ladder()
        up, ends = self.up(size, share)
        columns = np.linspace(0, self.draws.shape[1] - 1, _ENSEMBLES).astype(int)
        downs = [-self._walk(self.draws[:, i], size, 0, share, False).log_weight for i in columns]
        return up, np.nan_to_num(np.stack(downs, 1, dtype=float), nan=np.inf, posinf=np.inf), ends

    def ladder(self, length: int = 1) -> tuple[int, float]:
        """Its rungs, within `length` times the ceiling, and the share of coordinates in a redraw.

        Pilots size it, and none of their walks is used.
        """
        share, size, most = self._share(), _PILOT_RUNGS, _LEAST_LIMIT
        if self.flow.model.capacity:
            law = fitted_flow(self.flow.model)
            most = max(affordable_redraws(_BUDGET, law, self.evaluate.density), most)
        most *= length
        while size < most and effective_fraction(up := self._up(size, share)[0]) < TRUSTED_ESS:
            size = min(int(size * np.clip(np.nan_to_num(_spread(up) ** 2 / _AIM), *_GROWTH)), most)
        return size, share

    def up(self, size: int, share: float) -> tuple[HostArray, HostArray]:
        """Log weights, and where the walks ended."""
        log_weights, ends = zip(*(self._up(size, share) for _ in range(_ENSEMBLES)), strict=True)
        return np.concatenate(log_weights), np.concatenate(ends)

    def _share(self) -> float:
        low, high = 1 / self.draws.shape[2], 1.0
        for _ in range(_BISECTIONS):
            share = np.sqrt(low * high)
            rate = self._walk(self.draws[:, -1], 2, 1, share, True).step_acceptance_rate.mean()
            low, high = (share, high) if rate > _STEP_ACCEPTANCE else (low, share)
        return float(np.sqrt(low * high))

    def _up(self, size: int, share: float) -> tuple[HostArray, HostArray]:
        model, references = self.flow.model, self.rng.normal(size=self.draws[:, 0].shape)
        if model.capacity:
            law = model.fitted_mixture()
            uniforms = 1 - self.rng.random((len(references), law.num_blocks))
            white = law.forward(references, law.draw_components(uniforms))[0]
            starts = np.asarray(model.whitening.colour(white.astype(self.draws.dtype))[0])
        else:
            starts = self.flow.weigh(references).positions
        end = self._walk(starts, size, 0, share, True)
        return np.where(np.isnan(end.log_weight), -np.inf, end.log_weight), end.coordinates

    def _walk(
        self, starts: HostArray, size: int, lowest: int, share: float, is_up: bool
    ) -> Passage:
        model = self.flow.model
        law = fitted_flow(model) if model.capacity else model.pruned().flow(self.flow.context[0])
        ladder = Ladder(np.int32(size), np.float32(lowest), np.float32(share))
        key = self.rng.integers(2**32, size=2, dtype=np.uint32)
        end = one_way(key, self.evaluate, law, ladder, starts.astype(self.draws.dtype), is_up)
        return end._replace(log_weight=end.log_weight.astype(float))


def _spread(log_weights: HostArray) -> float:
    """The sd, were they normal."""
    finite = log_weights[np.isfinite(log_weights)]
    return float(np.subtract(*np.quantile(finite, [0.84, 0.16])) / 2) if len(finite) else np.inf
