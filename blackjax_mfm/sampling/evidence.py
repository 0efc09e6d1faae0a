"""log Z, by a bridge between weighted draws that owe nothing to the chains, and the chains' own.

A pilot sizes it: how many draws of the flow it takes, or else how long a ladder they must climb.
"""

from typing import Any, NamedTuple

import numpy as np
from blackjax.diagnostics import psis_weights

from blackjax_mfm.adaptation import HostFlow, Weighed
from blackjax_mfm.base import HostArray
from blackjax_mfm.diagnostics import (
    TRUSTED_ESS,
    WEIGHTED_DRAWS,
    bridge_estimate,
    effective_fraction,
    importance_estimate,
    largest_shift,
    mass_beyond_weights,
    weight_spread,
)
from blackjax_mfm.problem import Evaluator
from blackjax_mfm.sampling.annealing import Annealing
from blackjax_mfm.sampling.draws import Step

_PILOT = 2048
_AIM, _USABLE = 0.007, 0.03  # errors of log Z: past the second, a ladder is quicker than draws
_MOST_DRAWS, _MOST_SOLVES, _MOST_VALUES = 2**16, 2**12, 2**23
_SPARE = 8  # times the weighted draws that are needed
_INEXACT = 0.05  # of the flow's ESS, that is lost
_CHECK_LADDERS = 1, 3  # times the usual ceiling: a run spends this much more before it warns
_MOST_REPEATS = 4  # of the longest ladder's walks, if so many would be enough
_ROUND_TRIPS = 512
_SUSPECTS = 16  # the heaviest draws, which are solved again
_GAP_ERRORS, _LEAST_GAP = 4, 0.1  # the weighted draws alone disagree only beyond both
_LEAST_SHORTFALL = 0.25  # weights with a heavy tail mostly fall short, even if the chains are right


class Evidence(NamedTuple):
    log_evidence: float
    log_evidence_error: float
    evidence_method: str
    evidence_gap: float  # between two estimates, or 0 if their errors explain it
    flow_ess: float
    annealed_ess: float  # 0 if the weights needed no annealing
    annealed_shift: float  # between the weighted draws and the chains', in standard errors
    weighted_draws: float  # how many of them are effective
    pareto_k: float
    round_trip_error: float

    def without_chains(self, of_tempering: float) -> "Evidence":
        """Chains that do not mix hold a part of the mass, and a bridge to them weighs only that."""
        if np.isnan(of_tempering):
            return self
        error = float(np.hypot(self.log_evidence_error, self.log_evidence - of_tempering))
        return self._replace(
            log_evidence=of_tempering, log_evidence_error=error, evidence_method="tempering"
        )


def estimate(
    rng: np.random.Generator, flow: HostFlow, evaluate: Evaluator, survey: Step
) -> Evidence:
    # The evidence is more sensitive to the solver than the chains are.
    fine, draws = flow.finer(), survey.coordinates

    def weighed(count: int) -> Weighed:
        return fine.afresh(rng).weigh(rng.normal(size=(count, draws.shape[2])), evaluate)

    pilot = weighed(evaluate.sparing(_PILOT))
    count = _size(pilot.log_weights, _chain_weights(fine, survey, _PILOT), flow, evaluate)
    fresh = weighed(count) if count else pilot
    proposed, round_trip, fine_round_trip = fresh.log_weights, 0.0, 0.0
    if flow.has_solver_error:
        proposed, round_trip, fine_round_trip = _check_solver(flow, evaluate, fresh)
    if count:
        up, down, ends = proposed, _chain_weights(fine, survey, count), fresh.positions
    else:
        up, down, ends = Annealing(rng, flow, evaluate, draws).run()

    log_evidence, error = bridge_estimate(up, down)
    # The check takes from the chains only what its draws cannot see, so it also exposes chains
    # that have not converged.
    check, check_error = importance_estimate(up)
    check -= np.log1p(-mass_beyond_weights(up, down))
    gap, noise = abs(check - log_evidence), np.hypot(check_error, error)
    least = _LEAST_GAP if check > log_evidence else _LEAST_SHORTFALL
    # The solver's biases in two directions can add up. What chance leaves of a gap is error too.
    errors = error, 2 * fine_round_trip * bool(count), np.fmax(gap - 2 * noise, 0)
    ess, weighted_ess = effective_fraction(proposed), effective_fraction(up)
    return Evidence(
        log_evidence=log_evidence,
        log_evidence_error=float(np.linalg.norm([*errors, *_floors(survey, proposed, round_trip)])),
        evidence_method="bridge" if count else "annealing",
        evidence_gap=float(gap) if gap > max(_GAP_ERRORS * noise, least) else 0.0,
        flow_ess=ess,
        annealed_ess=0.0 if count else weighted_ess,
        annealed_shift=largest_shift(ends, up, draws) if ess < TRUSTED_ESS else 0.0,
        weighted_draws=weighted_ess * len(up),
        pareto_k=_tail_shape(flow, pilot.log_weights),
        round_trip_error=round_trip,
    )


def with_annealed_check(
    evidence: Evidence, rng: np.random.Generator, flow: HostFlow, evaluate: Evaluator, survey: Step
) -> Evidence:
    """More weighted draws to hold the chains against, if those so far were too few. log Z stays."""
    for length in _CHECK_LADDERS[bool(evidence.annealed_ess) :]:
        if evidence.weighted_draws >= WEIGHTED_DRAWS:
            break
        annealing = Annealing(rng, flow.finer(), evaluate, survey.coordinates)
        up, ends = annealing.up(*(ladder := annealing.ladder(length)))
        shortfall = WEIGHTED_DRAWS / max(effective_fraction(up) * len(up), 1)
        if length == _CHECK_LADDERS[-1] and 1 < shortfall < _MOST_REPEATS:
            more = (annealing.up(*ladder) for _ in range(_MOST_REPEATS - 1))
            up, ends = map(np.concatenate, zip((up, ends), *more, strict=True))
        ess, shift = effective_fraction(up), largest_shift(ends, up, survey.coordinates)
        evidence = evidence._replace(
            annealed_ess=ess, annealed_shift=shift, weighted_draws=ess * len(up)
        )
    return evidence


def _size(proposed: HostArray, visited: HostArray, flow: HostFlow, evaluate: Evaluator) -> int:
    """How many draws of the flow to take, or 0 if the most that are allowed would not do."""
    most = _MOST_SOLVES if flow.has_solver_error else _MOST_DRAWS
    most = min(most, _MOST_VALUES // len(flow.model.whitening.mean))
    meter = evaluate.host.meter
    most = int(min(most, max((meter.limit - meter.evaluations) / 2, len(proposed))))
    variance = len(proposed) * bridge_estimate(proposed, visited)[1] ** 2
    # A pilot with a few effective draws is sure to miss heavier ones, so it needs room to spare.
    has_weight = effective_fraction(proposed) * most > _SPARE * WEIGHTED_DRAWS
    if not (has_weight and variance < most * _USABLE**2):
        return 0
    aim = _AIM * (2 if evaluate.is_thrifty else 1)
    wanted = max(variance / aim**2, _SPARE * WEIGHTED_DRAWS / effective_fraction(proposed))
    return int(np.clip(wanted, len(proposed), most))


def _tail_shape(flow: HostFlow, log_weights: HostArray) -> float:
    if not np.isfinite(log_weights).any():
        return np.nan
    return float(flow.runner.run(_pareto_k, np.maximum(log_weights - log_weights.max(), -1e4)))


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
    thinned = (
        np.linspace(0, num_draws - 1, np.clip(count // num_chains, 2, num_draws))
        .round()
        .astype(int)
    )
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
    # A tail that no chain has entered is one that the fit lacks too, unless that is all but exact.
    unvisited = min((1 - effective_fraction(proposed)) / _INEXACT, 1) / len(survey.logdensity)
    return [rounding, chain_bias, unseen, unvisited]


def _pareto_k(log_weights: Any) -> Any:
    return psis_weights(log_weights)[1]
