"""`sample`: from a log density and one point to checked draws."""

import contextlib
import math
import os
import warnings
from dataclasses import replace
from typing import Any

from jaxtyping import PRNGKeyArray, PyTree

from blackjax_mfm.adaptation import Job, advance, at_best_points, begin, parameters_of, resolve
from blackjax_mfm.base import LogDensityFn, MFMWarning
from blackjax_mfm.checks import check_count, check_key, check_positive
from blackjax_mfm.problem import Meter, OutOfBudget, now, space_of
from blackjax_mfm.runtime import Deferred, own_settings, sparing_blas
from blackjax_mfm.sampling.budget import Budget, draws_so_far
from blackjax_mfm.sampling.checkpoint import Checkpoint, resume_meter
from blackjax_mfm.sampling.checkpoint_file import held
from blackjax_mfm.sampling.conclusion import conclude
from blackjax_mfm.sampling.derived import Derive, at_draws, split_aux
from blackjax_mfm.sampling.draws import Run, draw, stack, whole_ensemble_steps
from blackjax_mfm.sampling.goal import FEWEST_DRAWS, THINNING, Goal
from blackjax_mfm.sampling.identity import stored_space
from blackjax_mfm.sampling.progress import Progress
from blackjax_mfm.sampling.result import Result
from blackjax_mfm.sampling.warm_start import check_warm_start, warmed

MAX_OUTPUT_VALUES = 2**29  # 2 GiB in float32
_NUM_SAMPLES = 100
_DRAWS_AN_EFFECTIVE, _LEAST_PATIENCE = 100, 1000  # chains that mix slower may never reach min_ess
_OWN_OPTIONS = (
    *("num_samples", "num_steps", "progress", "checkpoint"),
    *("min_ess", "max_evaluations", "max_seconds", "has_aux", "warm_start"),
)


@own_settings()
def sample(
    key: PRNGKeyArray,
    logdensity_fn: LogDensityFn,
    position: PyTree,
    *,
    num_chains: int | None = None,
    num_samples: int | None = None,
    min_ess: float | None = None,
    max_evaluations: int | None = None,
    max_seconds: float | None = None,
    bounds: tuple[PyTree, PyTree] | None = None,
    periodic: PyTree = None,
    has_aux: bool = False,
    warm_start: Result | None = None,
    progress: bool = True,
    checkpoint: str | os.PathLike[str] | None = None,
    num_steps: int | None = None,
    **options: Any,
) -> Result:
    """Adapt, then take `num_samples` (100) draws from each of `num_chains` (256) frozen chains.

    `position` is any pytree of floats at which the density is finite. `bounds` is a pair
    `(lower, upper)` of pytrees like it, infinite where open, and `periodic` marks the
    parameters that wrap round theirs. With `checkpoint`, the run is saved
    as it goes, and the same call resumes it, or extends it if `num_samples` has grown.
    With `min_ess`, it draws until the slowest parameter and mode indicator have that many
    effective draws. It stops within `max_evaluations` and `max_seconds`, warning if that is early.
    With `has_aux`, the function returns a pair, whose second part becomes `Result.derived`.
    `warm_start` is an earlier result over the same parameters, whose modes and draws are tried.
    `num_steps` and the other options are those of `adaptation`; docs/api.md lists them.
    """
    check_key(key)
    budget = Budget(max_evaluations, max_seconds, now())
    given = options | {"num_chains": num_chains, "bounds": bounds, "periodic": periodic}
    settings, unbounded = resolve(given, _OWN_OPTIONS), space_of(position)
    logdensity_fn, derive = split_aux(logdensity_fn, has_aux)
    if warm_start is not None:
        check_warm_start(warm_start, unbounded)
    if min_ess is not None:
        check_positive("min_ess", min_ess)
    if num_samples is None and min_ess is None:
        num_samples = _NUM_SAMPLES
    if num_samples is not None:
        check_count("num_samples", num_samples)
        _check_output_size(settings.num_chains, num_samples, unbounded.dim)

    is_counting = budget.is_given or min_ess is not None
    meter = Meter(is_strict=is_counting, is_thrifty=budget.is_tight or None)
    with held(checkpoint) as file:
        space = None
        if file and file.content:
            resume_meter(file, meter)
            space = stored_space(file, space_of(position, bounds, periodic))
        budget.impose(meter)
        try:
            job = Job.of(logdensity_fn, position, settings, num_steps, space, meter)
            job = _with_fewer_chains(job, num_chains)
            job = job if warm_start is None else warmed(job, warm_start)
            budget.check_can_be_kept(job)
            goal = _goal(job, num_samples, min_ess)
            store = Checkpoint(file, key, job) if file else None
            with sparing_blas(unbounded.dim):
                bar = Progress(progress, goal, meter)
                result = _sample(key, job, goal, budget, store, bar, derive is not None)
        except OutOfBudget as cut:
            raise budget.too_small(cut, meter) from None
    if derive:
        result = _with_derived(result, derive, job, budget)
    if file:
        result = replace(result, warnings=result.warnings + file.warnings)
    meter.deadline = math.inf  # `Result.parameters` may run programs much later
    for message in result.warnings:
        warnings.warn(message, MFMWarning, stacklevel=3)
    return result


def _sample(
    key: PRNGKeyArray,
    job: Job,
    goal: Goal,
    budget: Budget,
    store: Checkpoint | None,
    bar: Progress,
    derives: bool,
) -> Result:
    run, cut = None, None
    reserves = derives and budget.max_evaluations is not None
    job.meter.reserved = reserves * goal.num_chains
    try:
        run = store.load() if store else None
        try:
            if run is None:
                with store.searching() if store else contextlib.nullcontext():
                    run = Run(begin(key, job))
        except OutOfBudget as error:
            best = at_best_points(key, job)
            return _conclude(Run(best), job.at(best.state.space), goal, budget, error)
        job = job.at(run.warmup.state.space)
        budget.impose(job.meter, spare_checks=True)
        try:
            while not goal.is_met(run):
                if store:
                    store.save_if_due(run)
                if reserves:
                    job.meter.reserved = (len(draws_so_far(run)) + 1) * goal.num_chains
                run = draw(run, job) if run.warmup.is_done else Run(advance(run.warmup, job))
                bar.show(run)
        except OutOfBudget as error:
            cut = error
        bar.close()
        if store:
            store.save(run)
        budget.impose(job.meter)
        return _conclude(run, job, goal, budget, cut)
    finally:
        # `run` is replaced whole, so after Ctrl-C or an error it is still a finished step.
        bar.close()
        if store and run:
            store.save(run)


def _with_derived(result: Result, derive: Derive, job: Job, budget: Budget) -> Result:
    """The draws are kept, whatever goes wrong here."""
    job.meter.reserved = 0
    try:
        result = replace(result, derived=at_draws(derive, job, result.samples))
    except Exception as error:
        is_spent = isinstance(error, OutOfBudget)
        cause = f"{budget.named(error)} ran out" if is_spent else f"{type(error).__name__}: {error}"
        note = f"Derived values are missing, but the draws are not affected: {cause}"
        result = replace(result, warnings=[*result.warnings, " ".join(note.split())])
    counted = result._measurements._replace(logdensity_evaluations=job.meter.evaluations)
    return replace(result, _measurements=counted)


def _with_fewer_chains(job: Job, num_chains: int | None) -> Job:
    """The least ensemble where evaluations are dear, unless the user has chosen one."""
    options, size = job.options, job.options.recipe.minimum_chains
    is_chosen = num_chains or options.initial_positions is not None or options.preset == "paper"
    if is_chosen or not job.meter.is_thrifty:
        return job
    return replace(job, options=replace(options, num_chains=size), ensemble_size=size)


def _goal(job: Job, num_samples: int | None, min_ess: Any) -> Goal:
    num_chains = job.options.num_chains
    room = MAX_OUTPUT_VALUES // (num_chains * job.space.dim)
    if min_ess is None:
        assert num_samples is not None
        may_thin = num_chains == job.ensemble_size and THINNING * num_samples <= room
        return Goal(num_chains, num_samples, None, may_thin)
    patience = max(int(_DRAWS_AN_EFFECTIVE * min_ess / num_chains), _LEAST_PATIENCE)
    return Goal(num_chains, num_samples or min(patience, room), min_ess)


def _check_output_size(num_chains: int, num_samples: int, dim: int) -> None:
    size = int(num_chains) * int(num_samples) * dim
    if size > MAX_OUTPUT_VALUES:
        raise ValueError(
            f"num_chains={num_chains:,} x num_samples={num_samples:,} x {dim:,} dimensions is "
            f"{size:,} values ({size * 4 / 2**30:,.1f} GiB in float32); the limit is "
            f"{MAX_OUTPUT_VALUES:,}. Ask for fewer, or run `mfm` yourself and thin."
        )


def _conclude(run: Run, job: Job, goal: Goal, budget: Budget, cut: OutOfBudget | None) -> Result:
    steps = goal.thinned(draws_so_far(run))
    survey = kept = stack(steps[: whole_ensemble_steps(steps)])
    if survey.logdensity.shape != (goal.num_chains, min(len(steps), goal.most_samples)):
        kept = stack(steps[: goal.most_samples], goal.num_chains)
    parts = run.warmup, job, survey, kept, Deferred(parameters_of(run.warmup, job))
    is_drawn, result = cut is None, None
    try:
        result = conclude(*parts) if len(steps) >= FEWEST_DRAWS else None
    except OutOfBudget as error:
        cut = cut or error
    notes = [] if cut is None else [budget.warning(cut, run, is_drawn, result is not None)]
    if goal.min_ess and run.steps and not (reached := goal.look(run)) >= goal.min_ess:
        notes.append(
            f"Too few effective draws: {reached:,.0f} after {kept.logdensity.shape[1]:,} draws a "
            f"chain, for min_ess={goal.min_ess:,}. Raise num_samples or the budget, or "
            "reparametrise."
        )
    if result is None:
        return replace(conclude(*parts, is_checked=False), warnings=notes)
    return replace(result, warnings=notes + result.warnings)
