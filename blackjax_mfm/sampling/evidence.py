"""log Z from the flow: a bridge to the chains, checked by importance sampling or annealing."""

from typing import Any, NamedTuple

import numpy as np
from blackjax.diagnostics import psis_weights

from blackjax_mfm.adaptation.density import Evaluator
from blackjax_mfm.adaptation.probe import HostFlow, Weighed
from blackjax_mfm.base import HostArray
from blackjax_mfm.diagnostics import importance
from blackjax_mfm.sampling.draws import Step

_DRAWS = 4096
_GOOD_ESS = 0.7  # half the draws then give an error under 0.01
_ROUND_TRIPS = 512
_SUSPECTS = 16
_HEAVY_ESS, _HEAVY_PARETO_K = 0.1, 0.5


class Evidence(NamedTuple):
    log_evidence: float
    log_evidence_error: float
    evidence_method: str
    evidence_gap: float  # between two estimates, or 0 if their errors explain it
    flow_ess: float
    pareto_k: float
    round_trip_error: float


def estimate(
    rng: np.random.Generator, flow: HostFlow, evaluate: Evaluator, survey: Step
) -> Evidence:
    num_chains, num_draws, dim = survey.coordinates.shape
    trial = flow.weigh(rng.normal(size=(_ROUND_TRIPS, dim)), evaluate)
    round_trip = flow.round_trip_error(trial)
    count = _DRAWS // 2 if importance.effective_fraction(trial.log_weights) > _GOOD_ESS else _DRAWS
    references = rng.normal(size=(count, dim))
    # The evidence is more sensitive to the solver than the chains are.
    fine = flow.finer()
    draws = fine.weigh(references, evaluate)
    proposed = draws.log_weights
    # A solve that steps across the ridge between two modes can fake a huge weight.
    suspects = np.argsort(-proposed)[:_SUSPECTS]
    proposed[suspects] = fine.finer().weigh(references[suspects], evaluate).log_weights
    thinned = np.linspace(0, num_draws - 1, max(count // num_chains, 2)).round().astype(int)
    log_probs = fine.log_probs(survey.coordinates[:, thinned].reshape(-1, dim))
    visited = survey.logdensity[:, thinned] - log_probs.reshape(num_chains, -1)
    bridged = importance.bridge_estimate(proposed, np.where(np.isnan(visited), np.inf, visited))

    ess, pareto_k = importance.effective_fraction(proposed), np.nan
    if ess > 0:
        centred = np.maximum(proposed - proposed.max(), -1e4)
        pareto_k = float(flow.runner.run(_pareto_k, centred))
    # The check does not use the chains, so it also exposes chains that have not converged.
    best, method, check = bridged, "bridge", importance.importance_estimate(proposed)
    if 0 < ess < (_HEAVY_ESS if pareto_k > _HEAVY_PARETO_K else _HEAVY_ESS / 10):
        spread = np.subtract(*np.quantile(proposed[np.isfinite(proposed)], [0.84, 0.16])) / 2
        num_steps = int(np.clip(25 * spread**2, 32, 400))
        check = importance.importance_estimate(anneal(rng, flow, evaluate, dim, num_steps))
        if check[1] < bridged[1]:
            best, method = check, "annealing"
    gap = abs(check[0] - bridged[0])
    gap = gap if gap > max(4 * np.hypot(check[1], bridged[1]), 0.05) else 0.0

    some = Weighed._make(part[: _ROUND_TRIPS // 2] for part in draws)
    # A round-trip error is the mean of two directions, and their biases can add up.
    solver_bias = round_trip if method == "annealing" else 2 * fine.round_trip_error(some)
    rounding = np.finfo(survey.logdensity.dtype).eps * (np.abs(survey.logdensity).mean() + dim)
    # The chains' own solver error matters as far as the weights vary.
    chain_bias = 2 * round_trip * np.fmin(importance.weight_spread(proposed), 1)
    unseen = 1 / count  # mass too rare for any draw to have shown it
    error = float(np.linalg.norm([best[1], solver_bias, chain_bias, unseen, rounding]))
    return Evidence(best[0], error, method, float(gap), ess, pareto_k, round_trip)


def anneal(
    rng: np.random.Generator, flow: HostFlow, evaluate: Evaluator, dim: int, num_steps: int
) -> HostArray:
    """Log weights of annealed importance sampling from the flow to the target.

    In reference space the path is `normal * weight ** temperature`, which Crank-Nicolson moves
    sample with one solve a step and no gradient.
    """
    count = int(np.clip(2**15 // dim, 256, 1024))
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
        step_size, previous = min(step_size * 2 ** (accepted.mean() - 0.3), 1), temperature
    return total


def _pareto_k(log_weights: Any) -> Any:
    return psis_weights(log_weights)[1]
