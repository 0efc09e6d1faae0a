"""`adaptation` and `adaptive_mfm`, in BlackJAX's shapes."""

import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.adaptation.base import AdaptationResults
from blackjax.base import AdaptationAlgorithm
from jaxtyping import PRNGKeyArray, PyTree

from blackjax_mfm.adaptation import algorithm, ladders
from blackjax_mfm.adaptation.algorithm import advance, begin
from blackjax_mfm.adaptation.host_flow import HostFlow
from blackjax_mfm.adaptation.job import Job, Turn
from blackjax_mfm.adaptation.moves import neighbours
from blackjax_mfm.adaptation.presets import resolve
from blackjax_mfm.adaptation.reviews import fit_final_solver, with_skipped_solver
from blackjax_mfm.adaptation.state import AdaptationInfo, AdaptationState, Warmup
from blackjax_mfm.base import LogDensityFn, MFMWarning, Points, host_key, numpy_rng
from blackjax_mfm.checks import check_key
from blackjax_mfm.diagnostics import unfinished_tempering
from blackjax_mfm.kernels import FlowState, init_state
from blackjax_mfm.problem import Differentiable, as_floats, check_infinities
from blackjax_mfm.runtime import (
    Eager,
    Placement,
    Staged,
    Traced,
    is_traced,
    own_settings,
    sparing_blas,
    with_typed_key,
)


def adaptation(
    logdensity_fn: LogDensityFn, num_chains: int | None = None, **options: Any
) -> AdaptationAlgorithm:
    """Temper an ensemble and train a flow on it; docs/api.md lists the options.

    `run(key, position, num_steps=None)` gives `(state, parameters), info`: the chains, the
    keyword arguments for `mfm`, and the history of the steps. Without `num_steps` it stops
    when training stops paying.
    """
    settings = resolve(options | {"num_chains": num_chains})
    recipe = replace(settings.recipe, wants_network=True, ends_in_kernel=True)
    settings = replace(settings, recipe=recipe)

    @own_settings()
    def run(
        rng_key: PRNGKeyArray, position: PyTree = None, num_steps: int | None = None
    ) -> tuple[AdaptationResults, AdaptationInfo]:
        check_key(rng_key)
        if position is None and settings.initial_positions is not None:
            position = _first(settings.initial_positions)
        job = Job.of(logdensity_fn, position, settings, num_steps)
        with sparing_blas(job.space.dim):
            progress = begin(rng_key, job)
            job = job.at(progress.state.space)
            while not progress.is_done:
                progress = advance(progress, job)
        positions = np.asarray(progress.state.chains.position)
        beside = partial(neighbours, numpy_rng(progress.key, 15), progress.state.tuning, positions)
        notes = check_infinities(job.evaluator(), beside)
        for message in unfinished_tempering(float(progress.reached_temperature)) + notes:
            warnings.warn(message, MFMWarning, stacklevel=3)
        # Resampling leaves relatives side by side, so a subset is taken at random.
        rows = numpy_rng(progress.key, 3).permutation(job.ensemble_size)[: settings.num_chains]
        state = Eager().run(_user_states, job.density, job.placement.batch_size, positions[rows])
        results = AdaptationResults(jax.device_put(state), parameters_of(progress, job)())
        return results, jax.device_put(progress.history)

    return AdaptationAlgorithm(run)


class AdaptiveAlgorithm(NamedTuple):
    """A BlackJAX sampling algorithm over an ensemble, and the way from its state to `mfm`."""

    init: Callable[..., AdaptationState]
    step: Callable[[PRNGKeyArray, AdaptationState], tuple[AdaptationState, AdaptationInfo]]
    parameters: Callable[[AdaptationState], dict[str, Any]]


def adaptive_mfm(logdensity_fn: LogDensityFn, **options: Any) -> AdaptiveAlgorithm:
    """Algorithm 1 for your own loop, with the options of `adaptation`.

    `init(positions, rng_key)` takes an ensemble and runs on the host. `step(key, state)` is
    pure, and works under `jit` and `scan`. `parameters(state)` gives the arguments of `mfm`.
    The chains are adapting, so they are not draws from the target.
    """
    stages = resolve(options).recipe.pure_step
    jobs: dict[Any, Job] = {}
    hosts = []  # earlier states still call theirs

    def signature(state: AdaptationState) -> Any:
        return jax.tree.structure(state.densities), jnp.shape(state.chains.position)

    def job_of(state: AdaptationState) -> Job:
        if signature(state) not in jobs:
            raise ValueError("state must come from this algorithm's own init")
        density, base = state.densities
        return replace(jobs[signature(state)], density=density, base_density=base)

    @own_settings()
    def init(positions: PyTree, rng_key: PRNGKeyArray | None = None) -> AdaptationState:
        settings = resolve(options | {"initial_positions": positions}, exact_ensemble=True)
        job = Job.of(logdensity_fn, _first(positions), settings)
        state = settings.recipe.opening(jax.random.key(0) if rng_key is None else rng_key, job)
        job = job.at(state.space)
        state = replace(state, densities=(job.density, job.base_density))
        jobs[signature(state)] = job
        hosts.append(job.host)
        return jax.device_put(state)

    @eqx.filter_jit
    def traced_step(rng_key: PRNGKeyArray, state: AdaptationState) -> AdaptationState:
        bare = replace(state, densities=None)
        return algorithm.step(bare, Turn(rng_key, job_of(state), Traced()), stages)

    @with_typed_key
    @own_settings()
    def step(
        rng_key: PRNGKeyArray, state: AdaptationState
    ) -> tuple[AdaptationState, AdaptationInfo]:
        if is_traced((rng_key, state)):
            stepped = traced_step(rng_key, state)
        else:
            job, bare = job_of(state), jax.device_get(replace(state, densities=None))
            runner = Staged(Eager(job.placement.mesh, is_small=False))
            stepped = jax.device_put(algorithm.step(bare, Turn(rng_key, job, runner), stages))
        return replace(stepped, densities=state.densities), stepped.info

    @own_settings()
    def parameters(state: AdaptationState) -> dict[str, Any]:
        job = job_of(state)
        bare = jax.device_get(replace(state, densities=None))
        run = Warmup.of(host_key(bare.seed, 0), bare)
        return parameters_of(fit_final_solver(run, job), job)()

    return AdaptiveAlgorithm(init, step, parameters)


def parameters_of(run: Warmup, job: Job) -> Callable[[], dict[str, Any]]:
    """Makes the keyword arguments of `mfm`. It keeps the user's data only if the field does."""
    options, model, space = job.options, run.state.model, job.space
    tuning = ladders.for_kernel(run.state, job).tuning
    logdensity_fn = job.logdensity_fn if options.field == "score" else None
    chosen = {name: getattr(options, name) for name in ("local_kernel", "flow_kernel")}
    chosen["gradient"] = None if options.gradient == "auto" else options.gradient
    # Without the mesh, since only one of several processes may be asking.
    skipped = HostFlow.of(model, job.without_mesh()) if job.takes_shortcut(model) else None
    key, settings = run.key, tuning._asdict()
    if settings.pop("uses_modes"):
        settings["mode_flow"] = replace(ladders.ladder_flow(run.state), space=space)

    def parameters() -> dict[str, Any]:
        # The shortcut left the solver unfitted, and a user's kernels always solve.
        final = model if skipped is None else with_skipped_solver(key, skipped)
        return {
            **jax.tree.map(lambda x: jax.device_put(x) if eqx.is_array(x) else x, settings),
            "num_local_steps": int(tuning.num_local_steps),
            "num_temperatures": int(tuning.num_temperatures),
            "flow": final.frozen_flow(logdensity_fn, space),
            **{name: value for name, value in chosen.items() if value is not None},
        }

    return parameters


def _first(ensemble: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: leaf[0], as_floats(ensemble, "initial_positions"))


def _user_states(density: Any, batch_size: int, coordinates: Points) -> FlowState:
    def state_at(point: Any) -> FlowState:
        return init_state(density.space.constrain(point)[0], Differentiable(density.in_user_space))

    return Placement(None, batch_size).map(state_at, coordinates)
