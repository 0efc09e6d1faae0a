"""`sample`: from a log density and one point to checked draws."""

import os
import warnings
from typing import Any

from jaxtyping import PRNGKeyArray, PyTree

from blackjax_mfm.adaptation import Job, advance, begin, parameters_of, resolve
from blackjax_mfm.base import LogDensityFn, MFMWarning
from blackjax_mfm.checks import check_count, check_key
from blackjax_mfm.problem import space_of
from blackjax_mfm.runtime import Deferred, own_settings, sparing_blas
from blackjax_mfm.sampling import evidence
from blackjax_mfm.sampling.checkpoint import Checkpoint
from blackjax_mfm.sampling.conclusion import conclude
from blackjax_mfm.sampling.draws import SURVEY_STEPS, Run, draw, stack, whole_ensemble_steps
from blackjax_mfm.sampling.progress import Progress
from blackjax_mfm.sampling.result import Result

MAX_OUTPUT_VALUES = 2**29  # 2 GiB in float32


@own_settings()
def sample(
    key: PRNGKeyArray,
    logdensity_fn: LogDensityFn,
    position: PyTree,
    *,
    num_chains: int | None = None,
    num_samples: int = 100,
    bounds: tuple[PyTree, PyTree] | None = None,
    periodic: PyTree = None,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    num_steps: int | None = None,
    **options: Any,
) -> Result:
    """Adapt, then take `num_samples` draws from each of `num_chains` (256) frozen chains.

    `position` is any pytree of floats at which the density is finite. `bounds` is a pair
    `(lower, upper)` of pytrees like it, infinite where open, and `periodic` marks the
    parameters that wrap round theirs. With `checkpoint`, the run is saved
    as it goes, and the same call resumes it, or extends it if `num_samples` has grown.
    `num_steps` and the other options are those of `adaptation`; docs/api.md lists them.
    """
    check_key(key)
    check_count("num_samples", num_samples)
    own = ("num_samples", "num_steps", "progress", "checkpoint")
    settings = resolve(
        options | {"num_chains": num_chains, "bounds": bounds, "periodic": periodic}, own
    )
    _check_output_size(settings.num_chains, num_samples, space_of(position).dim)
    job = Job.of(logdensity_fn, position, settings, num_steps)
    store = None if checkpoint is None else Checkpoint(checkpoint, key, job)

    with sparing_blas(job.space.dim):
        run = _run(key, job, max(num_samples, SURVEY_STEPS), store, progress)
        result = _conclude(run, job.at(run.warmup.state.space), num_samples)
    for message in result.warnings:
        warnings.warn(message, MFMWarning, stacklevel=3)
    return result


def _run(
    key: PRNGKeyArray,
    job: Job,
    total: int,
    store: Checkpoint | None,
    progress: bool,
) -> Run:
    run, bar = store.load() if store else None, Progress(progress, total)
    try:
        run = run or Run(begin(key, job))
        job = job.at(run.warmup.state.space)
        while len(run.steps) < total:
            if store:
                store.save_if_due(run)
            if run.warmup.is_done:
                run = draw(run, job)
            else:
                run = Run(advance(run.warmup, job))
                if run.warmup.is_done:
                    evidence.rehearse(job)
            bar.show(run)
    finally:
        # `run` is replaced whole, so after Ctrl-C or an error it is still a finished step.
        bar.close()
        if store and run:
            store.save(run)
    return run._replace(steps=run.steps[:total])


def _check_output_size(num_chains: int, num_samples: int, dim: int) -> None:
    size = int(num_chains) * int(num_samples) * dim
    if size > MAX_OUTPUT_VALUES:
        raise ValueError(
            f"num_chains={num_chains:,} x num_samples={num_samples:,} x {dim:,} dimensions is "
            f"{size:,} values ({size * 4 / 2**30:,.1f} GiB in float32); the limit is "
            f"{MAX_OUTPUT_VALUES:,}. Ask for fewer, or run `mfm` yourself and thin."
        )


def _conclude(run: Run, job: Job, num_samples: int) -> Result:
    survey = stack(run.steps[: whole_ensemble_steps(run.steps)])
    kept, num_chains = survey, job.options.num_chains
    if survey.logdensity.shape != (num_chains, num_samples):
        kept = stack(run.steps[:num_samples], num_chains)
    return conclude(run.warmup, job, survey, kept, Deferred(parameters_of(run.warmup, job)))
