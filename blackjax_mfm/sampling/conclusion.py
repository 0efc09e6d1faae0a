"""From draws to a `Result`."""

from functools import partial
from typing import Any

import jax
import numpy as np

from blackjax_mfm.adaptation import Job, Warmup, neighbours
from blackjax_mfm.base import HostArray, numpy_rng
from blackjax_mfm.diagnostics import warnings_for
from blackjax_mfm.exploration import Modes
from blackjax_mfm.fitting import Law
from blackjax_mfm.problem import Space, check_infinities, constrain_all, unconstrain_all
from blackjax_mfm.runtime import Deferred
from blackjax_mfm.sampling.audit import audit
from blackjax_mfm.sampling.budget import no_checks
from blackjax_mfm.sampling.columns import periods_of
from blackjax_mfm.sampling.draws import Step
from blackjax_mfm.sampling.grouping import group_draws, modes_of_points
from blackjax_mfm.sampling.mass_at_bounds import bound_warnings
from blackjax_mfm.sampling.mode_table import Owners
from blackjax_mfm.sampling.peaks import Peaks, no_peaks, peaks_of
from blackjax_mfm.sampling.pieces import Pieces
from blackjax_mfm.sampling.result import Best, Result


def conclude(
    warmup: Warmup,
    job: Job,
    survey: Step,
    kept: Step,
    parameters: Deferred[dict[str, Any]],
    is_checked: bool = True,
) -> Result:
    """The checks see the `survey`, which is of the whole ensemble; the user gets what is `kept`.

    Unless it `is_checked`, it evaluates nothing, so a budget that is spent cannot stop it.
    """
    measurements, modes = audit(warmup, job, survey) if is_checked else no_checks(warmup, job)
    modes, peaks = modes.astype(float), no_peaks(job.space.dim)
    if is_checked:
        peaks = peaks_of(modes, job.evaluator(), kept.coordinates, kept.logdensity)
    notes = _edge_warnings(warmup, job, survey) if is_checked else []
    measurements = measurements._replace(
        logdensity_evaluations=job.meter.evaluations, gradient_evaluations=job.meter.gradients
    )
    stats = {name: values for name, values in kept._asdict().items() if values is not None}
    coordinates, space = stats.pop("coordinates"), job.space
    flat, log_dets = constrain_all(space, coordinates)
    samples = jax.device_put(space.unflatten(flat))
    stats = {"lp": stats.pop("logdensity") - log_dets, **stats}
    best = _best(job, flat, stats["lp"])
    points = np.vstack([peaks.positions, unconstrain_all(space, best.position[None])])
    directions = Law.of(warmup.state.model.whitening).inverse.T
    heavy = modes.select(modes.is_heavy)
    return Result(
        samples=samples,
        log_evidence=measurements.log_evidence,
        log_evidence_error=measurements.log_evidence_error,
        warnings=notes + warnings_for(measurements),
        history=warmup.history,
        sample_stats=stats,
        best=best._replace(position=space.unflatten(best.position)),
        _measurements=measurements,
        _positions=samples,
        _parameters=parameters,
        _peaks=_constrained(space, peaks, best),
        _owners=Deferred(partial(_owners, space, heavy, directions, kept, points)),
        _periods=periods_of(space),
    )


def _best(job: Job, flat: HostArray, logdensities: HostArray) -> Best:
    """With a flat position. Compiled moves evaluate draws that the host has not seen."""
    highest, top = job.host.highest, np.nan_to_num(logdensities, nan=-np.inf).argmax()
    if logdensities.flat[top] > highest.logdensity:
        return Best(flat.reshape(-1, job.space.dim)[top], float(logdensities.flat[top]))
    return Best(highest.flat, highest.logdensity)


def _constrained(space: Space, peaks: Peaks, best: Best) -> Peaks:
    """With the best point last."""
    flat, log_dets = constrain_all(space, peaks.positions)
    return Peaks(
        space.unflatten(np.vstack([flat, best.position])),
        np.append(peaks.logdensities - log_dets, best.logdensity),
        np.append(peaks.is_minor, False),
    )


def _owners(
    space: Space, listed: Modes, directions: HostArray, kept: Step, peaks: HostArray
) -> Owners:
    if not listed.size:
        return Owners(np.full(kept.logdensity.shape, -1), np.full(len(peaks), -1))
    draws, is_angle = kept.coordinates.astype(float), np.zeros(space.dim, bool)
    values = kept.logdensity.astype(float)
    if bounds := space.periodic_bounds:
        values -= bounds.to_angles(draws)[1].sum(axis=2)
        draws, peaks, centres = (bounds.to_angles(x)[0] for x in (draws, peaks, listed.centres))
        is_angle, listed = bounds.is_circle, listed._replace(centres=centres)
    pieces = Pieces(listed, is_angle)
    of_draws = group_draws(draws, values, pieces, directions)
    return Owners(of_draws, modes_of_points(peaks, draws, of_draws, pieces))


def _edge_warnings(warmup: Warmup, job: Job, survey: Step) -> list[str]:
    evaluate, draws = job.evaluator(), survey.coordinates
    beside = partial(neighbours, numpy_rng(warmup.key, 15), warmup.state.tuning, draws)
    return bound_warnings(evaluate, draws) + check_infinities(evaluate, beside)
