"""flowMC's spline-flow bundles, from the wide start."""

from dataclasses import asdict, dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from flowMC.resource_strategy_bundle.base import ResourceStrategyBundle
from flowMC.resource_strategy_bundle.RQSpline_HMC import RQSpline_HMC_Bundle
from flowMC.resource_strategy_bundle.RQSpline_MALA import RQSpline_MALA_Bundle
from flowMC.Sampler import Sampler
from flowMC.strategy.lambda_function import Lambda
from jaxtyping import PRNGKeyArray

from benchmarks.methods import Run
from benchmarks.problems import Problem
from benchmarks.process import seconds_since_start

_BUNDLES = {"MALA": RQSpline_MALA_Bundle, "HMC": RQSpline_HMC_Bundle}


@dataclass(frozen=True)
class Settings:
    """Sized for runs of a few minutes at most. Fields starting `n_` have flowMC's meaning.

    flowMC's default of one batch of 10,000 an epoch suits a GPU; small batches at a higher rate
    give a CPU many more updates. About 30 s of a run is imports and compilation.
    """

    bundle: str
    step_size: float  # where flowMC's own adaptation starts
    n_chains: int = 256
    n_local_steps: int = 30
    n_global_steps: int = 30
    n_training_loops: int = 6
    n_production_loops: int = 8
    n_epochs: int = 5
    n_max_examples: int = 10_240
    batch_size: int = 256
    learning_rate: float = 3e-3
    width: int = 32
    layers: int = 4
    bins: int = 8
    n_leapfrog: int = 5


# Step sizes follow the width of a mode. The rest is the fastest of up to three settings a target;
# the bundles with parallel tempering were no better on Many Well.
SETTINGS = {
    "gmm-40": Settings("MALA", 1.8, n_chains=512, n_global_steps=100, n_training_loops=3, bins=16),
    "two-modes": Settings("MALA", 0.5, n_global_steps=100, n_training_loops=4, n_epochs=2),
    "many-well": Settings("HMC", 0.17, n_global_steps=60, n_epochs=1, batch_size=128),
    "regression": Settings("HMC", 0.01, n_chains=64, n_global_steps=100, n_epochs=3),
}


def run(problem: Problem, seed: int) -> Run:
    settings = SETTINGS[problem.name]
    start_key, bundle_key, sampler_key = jax.random.split(jax.random.key(seed), 3)
    bundle = _bundle(bundle_key, problem, settings)
    stamps = _time_production_loops(bundle, settings.n_production_loops)
    sampler = Sampler(
        n_dim=problem.target.dim,
        n_chains=settings.n_chains,
        rng_key=sampler_key,
        resource_strategy_bundles=bundle,
        checkpoint_interval=0,  # no files, and no compilations kept from an earlier run
    )
    sampler.sample(problem.sample_base(start_key, settings.n_chains), {})

    # The first production loop may compile; its excess over the median loop counts as setup.
    production_seconds = float(np.median(np.diff(stamps))) * settings.n_production_loops
    per_loop = settings.n_chains * _evaluations_per_loop(settings)
    diagnostics = {}
    for kind in ("local", "global"):
        accepted = np.asarray(sampler.resources[f"{kind}_accs_production"].data)
        diagnostics[f"{kind}_acceptance"] = float(accepted[np.isfinite(accepted)].mean())
    return Run(
        draws=np.asarray(sampler.resources["positions_production"].data),
        setup_seconds=stamps[-1] - production_seconds,
        production_seconds=production_seconds,
        setup_evaluations=per_loop * settings.n_training_loops,
        production_evaluations=per_loop * settings.n_production_loops,
        settings=asdict(settings),
        diagnostics=diagnostics,
    )


def _bundle(key: PRNGKeyArray, problem: Problem, settings: Settings) -> ResourceStrategyBundle:
    dim = problem.target.dim
    options: dict[str, Any]
    # Step sizes are arrays: as Python floats, each adaptation would recompile the kernel.
    if settings.bundle == "HMC":
        options = {
            "hmc_step_size": jnp.float32(settings.step_size),
            "hmc_n_leapfrog": settings.n_leapfrog,
            "condition_matrix": jnp.ones(dim),
        }
    else:
        options = {"mala_step_size": settings.step_size * jnp.ones(dim)}
    return _BUNDLES[settings.bundle](
        rng_key=key,
        n_chains=settings.n_chains,
        n_dims=dim,
        logpdf=lambda x, _: problem.target.logdensity_fn(x),
        n_local_steps=settings.n_local_steps,
        n_global_steps=settings.n_global_steps,
        n_training_loops=settings.n_training_loops,
        n_production_loops=settings.n_production_loops,
        n_epochs=settings.n_epochs,
        n_max_examples=settings.n_max_examples,
        batch_size=settings.batch_size,
        learning_rate=settings.learning_rate,
        history_window=settings.n_local_steps // 2,  # the latest local moves, past their burn-in
        rq_spline_hidden_units=(settings.width, settings.width),
        rq_spline_n_layers=settings.layers,
        rq_spline_n_bins=settings.bins,
        # It scales steps by the spread of all chains, which here is the spacing of the modes.
        adapt_step_size_per_dim=False,
        **options,
    )


def _time_production_loops(bundle: ResourceStrategyBundle, num_loops: int) -> list[float]:
    """A list that sampling fills with the time before each production loop and after the last."""
    stamps = []

    def stamp(_key: Any, resources: dict[str, Any], position: Any, _data: Any) -> None:
        jax.block_until_ready((position, resources["positions_production"].data))
        stamps.append(seconds_since_start())

    order = bundle.strategy_order
    start = order.index("update_state") + 1
    loop = order[start : start + (len(order) - start) // num_loops]
    bundle.strategies["stamp"] = Lambda(stamp)
    bundle.strategy_order = [*order[:start], "stamp", *[*loop, "stamp"] * num_loops]
    return stamps


def _evaluations_per_loop(settings: Settings) -> int:
    """Calls for one chain, as flowMC 0.6 makes them: it keeps no gradient between steps."""
    per_step = settings.n_leapfrog + 3 if settings.bundle == "HMC" else 2
    local = settings.n_local_steps * per_step + 1
    return local + settings.n_global_steps + 1
