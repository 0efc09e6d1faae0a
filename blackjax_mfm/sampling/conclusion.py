"""From draws to a `Result`."""

from functools import partial
from typing import Any

import jax

from blackjax_mfm.adaptation import Job, Warmup, neighbours
from blackjax_mfm.base import numpy_rng
from blackjax_mfm.diagnostics import warnings_for
from blackjax_mfm.problem import check_infinities, constrain_all
from blackjax_mfm.runtime import Deferred
from blackjax_mfm.sampling.audit import audit
from blackjax_mfm.sampling.budget import no_checks
from blackjax_mfm.sampling.draws import Step
from blackjax_mfm.sampling.mass_at_bounds import bound_warnings
from blackjax_mfm.sampling.mode_table import periods_of
from blackjax_mfm.sampling.result import Result
from blackjax_mfm.sampling.valleys import NO_WAYS, label_draws, ways_between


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
    modes = modes.select(modes.is_heavy).astype(float)
    ways = ways_between(modes, job.evaluator()) if is_checked else NO_WAYS
    notes = _edge_warnings(warmup, job, survey) if is_checked else []
    measurements = measurements._replace(
        logdensity_evaluations=job.meter.evaluations, gradient_evaluations=job.meter.gradients
    )
    stats = {name: values for name, values in kept._asdict().items() if values is not None}
    coordinates, space = stats.pop("coordinates"), job.space
    flat, log_dets = constrain_all(space, coordinates)
    samples = jax.device_put(space.unflatten(flat))
    return Result(
        samples=samples,
        log_evidence=measurements.log_evidence,
        log_evidence_error=measurements.log_evidence_error,
        warnings=notes + warnings_for(measurements),
        history=warmup.history,
        sample_stats={"lp": stats.pop("logdensity") - log_dets, **stats},
        _measurements=measurements,
        _positions=samples,
        _parameters=parameters,
        _mode_labels=Deferred(partial(label_draws, modes, ways, coordinates, kept.logdensity)),
        _periods=periods_of(space),
    )


def _edge_warnings(warmup: Warmup, job: Job, survey: Step) -> list[str]:
    evaluate, draws = job.evaluator(), survey.coordinates
    beside = partial(neighbours, numpy_rng(warmup.key, 15), warmup.state.tuning, draws)
    return bound_warnings(evaluate, draws) + check_infinities(evaluate, beside)
