"""Annealed importance sampling from the flow to the target."""

import numpy as np

from blackjax_mfm.adaptation import HostFlow
from blackjax_mfm.base import HostArray
from blackjax_mfm.problem import Evaluator

_STEPS_A_VARIANCE, _STEPS = 25, (32, 400)  # keeps the final weights' variance well under one
_VALUES, _PARTICLES = 2**15, (256, 1024)
_ACCEPTANCE = 0.3


def steps_for(log_weights: HostArray) -> int:
    """Enough temperatures for a flow whose own draws have these weights."""
    spread = np.subtract(*np.quantile(log_weights[np.isfinite(log_weights)], [0.84, 0.16])) / 2
    return int(np.clip(_STEPS_A_VARIANCE * spread**2, *_STEPS))


def anneal(
    rng: np.random.Generator, flow: HostFlow, evaluate: Evaluator, dim: int, num_steps: int
) -> HostArray:
    """Log weights of annealed importance sampling from the flow to the target.

    In reference space the path is `normal * weight ** temperature`, which Crank-Nicolson moves
    sample with one solve a step and no gradient.
    """
    count = int(np.clip(_VALUES // dim, *_PARTICLES))
    flow = flow.afresh(rng)
    first = flow.weigh(rng.normal(size=(count, dim)), evaluate)
    references, log_weights = first.references, first.log_weights
    total, step_size, previous = np.zeros(count), 1.0, 0.0
    # Short steps first, while the flow's worst draws are still in the ensemble.
    for temperature in np.linspace(0, 1, num_steps + 1)[1:] ** 1.5:
        total += (temperature - previous) * log_weights
        noise = rng.normal(size=references.shape)
        proposed = flow.weigh(np.sqrt(1 - step_size**2) * references + step_size * noise, evaluate)
        log_ratios = temperature * (proposed.log_weights - log_weights)
        accepted = np.log(rng.uniform(size=count)) < log_ratios
        references = np.where(accepted[:, None], proposed.references, references)
        log_weights = np.where(accepted, proposed.log_weights, log_weights)
        step_size, previous = min(step_size * 2 ** (accepted.mean() - _ACCEPTANCE), 1), temperature
    return total
