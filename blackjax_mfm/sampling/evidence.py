"""log Z from the flow: a bridge to the chains, checked by importance sampling or annealing."""

from typing import Any, NamedTuple

import numpy as np
from blackjax.diagnostics import psis_weights

from blackjax_mfm.adaptation import HostFlow, Job, Weighed
from blackjax_mfm.base import HostArray
from blackjax_mfm.diagnostics import (
    TRUSTED_ESS,
    bridge_estimate,
    effective_fraction,
    importance_estimate,
    largest_shift,
    weight_spread,
)
from blackjax_mfm.flows import Flow
from blackjax_mfm.problem import Evaluator
from blackjax_mfm.runtime import Rehearsal
from blackjax_mfm.sampling.annealing import anneal, climb_and_descend
from blackjax_mfm.sampling.draws import Step

_DRAWS = 4096
_GOOD_ESS = 0.7  # half the draws then give an error under 0.01, and a quarter under 0.015
_ROUND_TRIPS = 512
_SUSPECTS = 16  # the heaviest draws, which are solved again
_HEAVY_ESS, _HEAVY_PARETO_K = 0.1, 0.5
_LEARNT_ESS = 0.05  # from a network this close, dozens of solves beat thousands of redraws
_SOUND_ERROR = 0.1  # a bridge with more has too little overlap for its error to be believed
_GAP_ERRORS, _LEAST_GAP = 4, 0.1  # two estimates disagree only beyond both
_LEAST_SHORTFALL = 0.25  # weights with a heavy tail mostly fall short, even if the chains are right


class Evidence(NamedTuple):
    log_evidence: float
    log_evidence_error: float
    evidence_method: str
    evidence_gap: float  # between two estimates, or 0 if their errors explain it
    flow_ess: float
    annealed_ess: float  # 0 if the weights needed no annealing
    annealed_shift: float  # between annealed draws and the chains', in standard errors
    pareto_k: float
    round_trip_error: float


def rehearse(job: Job) -> None:
    """Start compiling what `estimate` needs if the flow is good, when a run is shortest."""
    if job.options.mesh is None:
        with Rehearsal(job.eager) as runner:
            runner.run(_pareto_k, np.zeros(_first_draws(job.evaluator())))


def estimate(
    rng: np.random.Generator,
    flow: HostFlow,
    evaluate: Evaluator,
    survey: Step,
    modes: Flow | None = None,
) -> Evidence:
    """`modes` is what the run tempered against, if not its fitted law."""
    dim = survey.coordinates.shape[2]
    # The evidence is more sensitive to the solver than the chains are.
    fine = flow.finer()
    draws = fine.weigh(rng.normal(size=(count := _first_draws(evaluate), dim)), evaluate)
    if not effective_fraction(draws.log_weights) > _GOOD_ESS:
        more = fine.afresh(rng).weigh(rng.normal(size=(_DRAWS - count, dim)), evaluate)
        draws = Weighed._make(map(np.concatenate, zip(draws, more, strict=True)))
    proposed, round_trip, fine_round_trip = draws.log_weights, 0.0, 0.0
    if flow.has_solver_error:
        proposed, round_trip, fine_round_trip = _check_solver(flow, evaluate, draws)
    bridged = bridge_estimate(proposed, _chain_weights(fine, survey, len(proposed)))

    ess, pareto_k = effective_fraction(proposed), np.nan
    if ess > 0:
        centred = np.maximum(proposed - proposed.max(), -1e4)
        pareto_k = float(flow.runner.run(_pareto_k, centred))
    # The check does not use the chains, so it also exposes chains that have not converged.
    best, method, check = bridged, "bridge", importance_estimate(proposed)
    annealed_ess = annealed_shift = 0.0
    solver_bias = 2 * fine_round_trip  # the biases of two directions can add up
    is_learnt = flow.model.pruned().network is not None and _LEARNT_ESS < ess < TRUSTED_ESS
    if flow.model.capacity and ess < TRUSTED_ESS and not is_learnt:
        up, down, ends = climb_and_descend(rng, flow, evaluate, survey.coordinates[:, -1], modes)
        annealed_ess, both = effective_fraction(up), bridge_estimate(up, down[:, None])
        annealed_shift = largest_shift(ends, up, survey.coordinates)
        if annealed_ess > ess:
            check = importance_estimate(up)
        if both[1] < bridged[1]:
            best, method, solver_bias = both, "annealing", 0.0
            bridged = bridged if bridged[1] < _SOUND_ERROR else both
    elif is_learnt or 0 < ess < (_HEAVY_ESS if pareto_k > _HEAVY_PARETO_K else _HEAVY_ESS / 10):
        up, ends = anneal(rng, flow, evaluate, dim, proposed, TRUSTED_ESS * is_learnt)
        annealed_shift = largest_shift(ends, up, survey.coordinates) if is_learnt else 0.0
        annealed_ess, check = effective_fraction(up), importance_estimate(up)
        if check[1] < bridged[1]:
            best, method, solver_bias = check, "annealing", round_trip
    gap, noise = abs(check[0] - bridged[0]), np.hypot(check[1], bridged[1])
    # What chance does not explain of a small gap counts as error.
    errors = best[1], solver_bias, np.fmax(gap - 2 * noise, 0)
    least = _LEAST_GAP if check[0] > bridged[0] else _LEAST_SHORTFALL
    gap = gap if gap > max(_GAP_ERRORS * noise, least) else 0.0

    error = float(np.linalg.norm([*errors, *_floors(survey, proposed, round_trip)]))
    annealed = annealed_ess, annealed_shift
    return Evidence(best[0], error, method, float(gap), ess, *annealed, pareto_k, round_trip)


def _first_draws(evaluate: Evaluator) -> int:
    return min(_DRAWS // 2, evaluate.sparing(_DRAWS))


def _check_solver(
    flow: HostFlow, evaluate: Evaluator, draws: Weighed
) -> tuple[HostArray, float, float]:
    """For draws of the finer flow: their checked log weights, and both flows' round-trip errors."""
    fine, log_weights = flow.finer(), draws.log_weights
    # A solve that steps across the ridge between two modes can fake a huge weight.
    suspects = np.argsort(-log_weights)[:_SUSPECTS]
    log_weights[suspects] = fine.finer().weigh(draws.references[suspects], evaluate).log_weights
    coarse = flow.round_trip_error(flow.weigh(draws.references[:_ROUND_TRIPS], evaluate))
    some = Weighed._make(part[: _ROUND_TRIPS // 2] for part in draws)
    return log_weights, coarse, fine.round_trip_error(some)


def _chain_weights(flow: HostFlow, survey: Step, count: int) -> HostArray:
    """Log weights at about `count` of the chains' draws, shaped (chain, draw)."""
    num_chains, num_draws, dim = survey.coordinates.shape
    thinned = np.linspace(0, num_draws - 1, max(count // num_chains, 2)).round().astype(int)
    log_probs = flow.log_probs(survey.coordinates[:, thinned].reshape(-1, dim))
    log_weights = survey.logdensity[:, thinned] - log_probs.reshape(num_chains, -1)
    return np.where(np.isnan(log_weights), np.inf, log_weights)


def _floors(survey: Step, proposed: HostArray, round_trip: float) -> list[float]:
    """Errors that no estimator's own variance shows."""
    dim = survey.coordinates.shape[2]
    rounding = np.finfo(survey.logdensity.dtype).eps * (np.abs(survey.logdensity).mean() + dim)
    # The chains' own solver error matters as far as the weights vary.
    chain_bias = 2 * round_trip * np.fmin(weight_spread(proposed), 1)
    unseen = 1 / len(proposed)  # mass too rare for any draw to have shown it
    return [rounding, chain_bias, unseen]


def _pareto_k(log_weights: Any) -> Any:
    return psis_weights(log_weights)[1]
