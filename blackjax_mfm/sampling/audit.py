"""Measure everything that decides whether a finished run can be trusted."""

import jax
import numpy as np

from blackjax_mfm.adaptation import (
    HostFlow,
    Job,
    Tuning,
    Warmup,
    fresh_modes,
    mass_outside,
    neighbours,
)
from blackjax_mfm.base import HostArray, host_key, numpy_rng
from blackjax_mfm.diagnostics import (
    NESTED_RHAT_LIMIT,
    STANDSTILL,
    Measurements,
    effective_draws,
    held_chains,
    longest_standstill,
    nested_rhat,
    widest_projection,
)
from blackjax_mfm.exploration import Modes, Scan, with_hidden_peaks
from blackjax_mfm.fitting import Law
from blackjax_mfm.flows import Whitening
from blackjax_mfm.problem import Evaluator
from blackjax_mfm.sampling import evidence
from blackjax_mfm.sampling.draws import Step
from blackjax_mfm.sampling.rounding import rounding_error

_NOTABLE_MASS = 0.01
_ANCHORS = 3
_MISSED_BY_ALL = 3  # n random climbs all miss a basin of this over n one time in twenty


def audit(warmup: Warmup, job: Job, survey: Step) -> tuple[Measurements, Modes]:
    """`survey` holds the draws of the whole ensemble. Also gives the modes that are known."""
    state, evaluate = warmup.state, job.evaluator()
    rng, draws = numpy_rng(warmup.key, 5), survey.coordinates
    flow = HostFlow.of(state.model, job).as_sampled(host_key(warmup.key, 7), job)
    estimate = evidence.estimate(rng, flow, evaluate, survey)
    summaries = np.stack([survey.logdensity, widest_projection(draws)], axis=-1)
    rhats = np.concatenate([nested_rhat(draws), nested_rhat(summaries)])
    if estimate.evidence_method == "annealing" and not rhats.max() <= NESTED_RHAT_LIMIT:
        estimate = estimate.without_chains(float(state.log_evidence))
    rounding, is_noisy = rounding_error(rng, evaluate, draws[:, -1])
    raised_nearby = _raised_near(rng, evaluate, state.tuning, draws)
    modes = jax.device_get(state.modes).astype(float)
    if not warmup.num_looks:
        modes = fresh_modes(rng, job, modes)
    modes = with_hidden_peaks(numpy_rng(warmup.key, 14), evaluate, modes, *_distinct(survey))
    visited = survey.logdensity[:, -1] - flow.log_probs(draws[:, -1])
    outside = mass_outside(rng, evaluate, modes, flow, visited, estimate.log_evidence)
    # On a ridge or in a neck, the listed modes hold little of the evidence.
    listed = np.exp(np.fmin(np.logaddexp.reduce(modes.log_masses) - estimate.log_evidence, 0))
    unseen = float(modes.unseen * bool(modes.complete) * listed)
    error = np.linalg.norm([estimate.log_evidence_error, -np.log1p(-outside), unseen])
    estimate = estimate._replace(log_evidence_error=float(error))
    found, modes = modes, modes.select(modes.is_heavy)
    neglected = _neglected_mass(modes, draws, estimate.log_evidence)
    if has_unlisted := has_unlisted_modes(modes, estimate.log_evidence):
        beyond = _mass_beyond_draws(evaluate, state.model.whitening, modes, draws)
        neglected = max(neglected, beyond)
        estimate = evidence.with_annealed_check(estimate, rng, flow, evaluate, survey)
    failures = np.isnan(visited) if survey.failed_solves is None else survey.failed_solves
    names = [*job.space.coordinate_names, "the log density", "the leading principal axis"]
    standstills = longest_standstill(draws)
    # Where most draws have no local move, a long run of rejections is usual.
    rates = survey.local_acceptance_rate
    least = draws.shape[1] // 2 if rates is not None and np.isnan(rates).any() else 0
    standstills[standstills < max(STANDSTILL, least)] = 0
    measurements = Measurements(
        **estimate._asdict(),
        temperature=float(warmup.reached_temperature),
        nested_rhat=float(rhats.max()),
        effective_draws=effective_draws(draws),
        slowest=names[rhats.argmax()],
        neglected_mass=neglected,
        outside_mass=outside,
        unseen_mass=unseen,
        smallest_basin=min(_MISSED_BY_ALL / max(job.host.num_blind_climbs, 1), 1),
        num_explorations=1 + max(int(warmup.num_looks), 1),
        has_unlisted_modes=has_unlisted,
        uncovered_modes=np.nan,
        stuck_share=float(np.mean(standstills > 0)),
        stuck_draws=float(standstills.mean() / (draws.shape[1] - 1)),
        held_chains=int(held_chains(draws).sum()),
        flow_acceptance_rate=_mean(survey.acceptance_rate),
        local_acceptance_rate=_mean(survey.local_acceptance_rate),
        failed_solves=int(np.sum(failures)),
        failed_share=float(np.mean(failures > 0)),
        rounding_error=rounding,
        is_noisy=is_noisy,
        raised_points=job.host.num_raised,
        raised_near_draws=raised_nearby,
        logdensity_evaluations=job.meter.evaluations,
        gradient_evaluations=job.meter.gradients,
        dtype=job.space.dtype.name,
        divergence=job.options.divergence,
    )
    return measurements, found


def has_unlisted_modes(modes: Modes, log_evidence: float) -> bool:
    """The search also ends among modes that are each too light to list, but that add up."""
    if len(modes.centres) > 1 and log_evidence > np.logaddexp.reduce(modes.log_masses) + 2:
        return True
    return bool(len(modes.centres) and not modes.complete)


def _distinct(survey: Step) -> tuple[HostArray, HostArray]:
    """The draws and their log densities, without the repeats that rejections leave."""
    has_moved = np.diff(survey.coordinates, axis=1).any(axis=2)
    points, values = survey.coordinates[:, 1:][has_moved], survey.logdensity[:, 1:][has_moved]
    return points.astype(float), values.astype(float)


def _mean(rates: HostArray | None) -> float:
    return np.nan if rates is None else float(np.nanmean(rates))


def _neglected_mass(modes: Modes, draws: HostArray, log_evidence: float) -> float:
    """The mass of the modes that the search found and that the draws then all but lack."""
    if not len(modes.centres):
        return 0.0
    points = draws[:, :: max(draws.shape[1] // 8, 1)].reshape(-1, draws.shape[2])
    expected = np.exp(np.minimum(modes.log_masses.astype(float) - log_evidence, 30))
    is_lacking = modes.occupancy(points) < expected.clip(max=1) / 4
    missing = expected[is_lacking & (expected > _NOTABLE_MASS)]
    # The evidence lacks that mass too.
    return float(missing.sum() / (1 + missing.sum()))


def _mass_beyond_draws(
    evaluate: Evaluator, whitening: Whitening, modes: Modes, draws: HostArray
) -> float:
    """The most that lines along one axis, through a few draws, find where no draw went."""
    points = draws.reshape(-1, draws.shape[2]).astype(float)
    axes = np.eye(points.shape[1]) if whitening.axes is None else Law.of(whitening).factor
    scans = (Scan.through(evaluate, anchor, axes, modes) for anchor in draws[:_ANCHORS, -1])
    mass = float(np.median([scan.mass_beyond(points) for scan in scans], axis=0).max())
    return mass if mass > _NOTABLE_MASS else 0.0


def _raised_near(
    rng: np.random.Generator, evaluate: Evaluator, tuning: Tuning, draws: HostArray
) -> float:
    """The share of points, a local step away from a draw, at which the density raises."""
    if not evaluate.density.value.code.may_raise:
        return 0.0
    points, before = neighbours(rng, tuning, draws), evaluate.host.num_raised
    evaluate(points)
    return (evaluate.host.num_raised - before) / len(points)
