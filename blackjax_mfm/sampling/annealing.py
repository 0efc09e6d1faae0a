"""Annealed importance sampling from the flow, or from its fitted law, to the target."""

import numpy as np

from blackjax_mfm.adaptation import (
    SECOND,
    HostFlow,
    affordable_redraws,
    fitted_flow,
    one_way,
    tuned_share,
)
from blackjax_mfm.base import HostArray, choose_rows
from blackjax_mfm.diagnostics import bridge_estimate, effective_fraction, importance_estimate
from blackjax_mfm.flows import Flow
from blackjax_mfm.kernels import Ladder
from blackjax_mfm.problem import Evaluator

_STEPS_A_VARIANCE, _STEPS = 25, (32, 400)  # keeps the final weights' variance well under one
_VALUES, _PARTICLES = 2**15, (256, 1024)
_ACCEPTANCE = 0.3
_BUDGET = 8 * SECOND  # for the longest ladder, which is climbed and then descended
_PILOT_RUNGS, _LEAST_LIMIT = 32, 128  # a dear density gets this many rungs, whatever they cost
_ENOUGH_ESS = 0.5
_SHORTFALL = 0.1  # nats: twice the error of such weights
_AIM, _GROWTH = 0.35, (2, 16)  # each ladder is this many times longer, aiming at this variance


def anneal(
    rng: np.random.Generator,
    flow: HostFlow,
    evaluate: Evaluator,
    dim: int,
    proposed: HostArray,
    least_ess: float = 0,
) -> tuple[HostArray, HostArray]:
    """With enough temperatures for the flow's own log weights, and more to reach `least_ess`."""
    size = int(np.clip(_STEPS_A_VARIANCE * _spread(proposed) ** 2, *_STEPS))
    up, ends = _annealed(rng, flow, evaluate, dim, size)
    while effective_fraction(up) < least_ess and size < _STEPS[1]:
        up, ends = _annealed(rng, flow, evaluate, dim, size := min(_longer(size, up), _STEPS[1]))
    return up, ends


def _annealed(
    rng: np.random.Generator, flow: HostFlow, evaluate: Evaluator, dim: int, num_steps: int
) -> tuple[HostArray, HostArray]:
    """Log weights of annealed importance sampling from the flow to the target, and its ends.

    In reference space the path is `normal * weight ** temperature`, which Crank-Nicolson moves
    sample with one solve a step and no gradient.
    """
    count = int(np.clip(_VALUES // dim, *_PARTICLES))
    flow = flow.afresh(rng)
    current = flow.weigh(rng.normal(size=(count, dim)), evaluate)
    total, step_size, previous = np.zeros(count), 1.0, 0.0
    # Short steps first, while the flow's worst draws are still in the ensemble.
    for temperature in np.linspace(0, 1, num_steps + 1)[1:] ** 1.5:
        total += (temperature - previous) * current.log_weights
        noise = step_size * rng.normal(size=(count, dim))
        proposed = flow.weigh(np.sqrt(1 - step_size**2) * current.references + noise, evaluate)
        log_ratios = temperature * (proposed.log_weights - current.log_weights)
        accepted = np.log(rng.uniform(size=count)) < log_ratios
        current = choose_rows(accepted, proposed, current)
        step_size, previous = min(step_size * 2 ** (accepted.mean() - _ACCEPTANCE), 1), temperature
    return total, current.positions


def climb_and_descend(
    rng: np.random.Generator,
    flow: HostFlow,
    evaluate: Evaluator,
    draws: HostArray,
    modes: Flow | None,
) -> tuple[HostArray, HostArray, HostArray]:
    """Log weights of walks up from the fitted law and down from `draws`; and the former's ends.

    They take no solves, so the ladder can have thousands of rungs: it grows until the weights
    are even. The walks up owe nothing to the chains. Both sets are on the scale of log Z.
    Any `modes` replace the fitted law, with heavy tails; their lowest rung redraws all from them.
    """
    model, (count, dim) = flow.model, draws.shape
    law, dtype = model.fitted_mixture(), model.whitening.mean.dtype
    reference = modes or fitted_flow(model)

    def walked(starts: HostArray, size: int, lowest: int, share: float, is_up: bool) -> tuple:
        ladder = Ladder(np.int32(size), np.float32(lowest), np.float32(share), modes is not None)
        key = rng.integers(2**32, size=2, dtype=np.uint32)
        end = one_way(key, evaluate, reference, ladder, starts.astype(dtype), is_up)
        return end.log_weight.astype(float), end.step_acceptance_rate.mean(), end.coordinates

    def climbed(size: int, share: float) -> tuple[HostArray, HostArray]:
        components = law.draw_components(1 - rng.random((count, law.num_blocks)))
        white = law.forward(rng.normal(size=draws.shape), components)[0]
        starts = np.asarray(model.whitening.colour(white.astype(dtype))[0])
        log_weights, _, ends = walked(starts, size, 0, share, True)
        return np.where(np.isnan(log_weights), -np.inf, log_weights), ends

    share = tuned_share(lambda size, share: walked(draws, size, 1, share, True)[1], dim)
    most = max(affordable_redraws(_BUDGET, reference, evaluate.density), _LEAST_LIMIT)
    size = _PILOT_RUNGS
    while True:
        up, ends = climbed(size, share)
        if effective_fraction(up) >= _ENOUGH_ESS or size >= most:
            down = -walked(draws, size, 0, share, False)[0]
            down = np.where(np.isnan(down), np.inf, down)
            # Where the law is too narrow, short walks up have even weights that all fall short.
            shortfall = bridge_estimate(up, down[:, None])[0] - importance_estimate(up)[0]
            if not shortfall > _SHORTFALL or size >= most:
                return up, down, ends
        size = min(_longer(size, up), most)


def _longer(size: int, log_weights: HostArray) -> int:
    return int(size * np.clip(_spread(log_weights) ** 2 / _AIM, *_GROWTH))


def _spread(log_weights: HostArray) -> float:
    """The sd, were they normal."""
    finite = log_weights[np.isfinite(log_weights)]
    return float(np.subtract(*np.quantile(finite, [0.84, 0.16])) / 2) if len(finite) else np.inf
