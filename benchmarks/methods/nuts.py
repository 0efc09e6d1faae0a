"""BlackJAX NUTS, each chain with its own window adaptation, from the wide start."""

import time
from dataclasses import asdict, dataclass
from typing import Any

import blackjax
import jax
import numpy as np
from blackjax.adaptation.base import get_filter_adapt_info_fn
from blackjax.mcmc.hmc import HMCState
from jaxtyping import Array, PRNGKeyArray

from benchmarks.methods import Run
from benchmarks.problems import Problem
from benchmarks.process import seconds_since_start


@dataclass(frozen=True)
class Settings:
    num_chains: int = 32
    num_warmup: int = 500
    num_draws: int = 1000
    target_acceptance: float = 0.8


SETTINGS = {
    # Small steps are the usual remedy for the divergences in a funnel's neck.
    "funnel": Settings(num_draws=2000, target_acceptance=0.95),
    "regression": Settings(num_chains=16),
}


def run(problem: Problem, seed: int) -> Run:
    settings = SETTINGS.get(problem.name, Settings())
    logdensity_fn = problem.target.logdensity_fn
    adaptation = blackjax.window_adaptation(
        blackjax.nuts,
        logdensity_fn,
        target_acceptance_rate=settings.target_acceptance,
        adaptation_info_fn=get_filter_adapt_info_fn(info_keys={"num_integration_steps"}),
    )

    def warm_up(key: PRNGKeyArray, position: Array) -> tuple:
        (state, parameters), info = adaptation.run(key, position, settings.num_warmup)
        return state, parameters, info.info.num_integration_steps.sum()

    def sample(key: PRNGKeyArray, state: HMCState, parameters: dict[str, Any]) -> tuple:
        nuts = blackjax.nuts(logdensity_fn, **parameters)

        def step(state: HMCState, key: PRNGKeyArray) -> tuple:
            state, info = nuts.step(key, state)
            return state, (state.position, info.num_integration_steps, info.is_divergent)

        return jax.lax.scan(step, state, jax.random.split(key, settings.num_draws))[1]

    # Chains run one after another: under `vmap`, all would wait for the longest trajectory.
    start_key, warmup_key, sample_key = jax.random.split(jax.random.key(seed), 3)
    positions = problem.sample_base(start_key, settings.num_chains)
    states, parameters, warmup_steps = jax.lax.map(
        lambda chain: warm_up(*chain), (jax.random.split(warmup_key, len(positions)), positions)
    )
    chains = (jax.random.split(sample_key, len(positions)), states, parameters)
    sample_all = jax.jit(lambda chains: jax.lax.map(lambda chain: sample(*chain), chains))
    compiled = sample_all.lower(chains).compile()
    jax.block_until_ready(chains)
    setup_seconds = seconds_since_start()

    started = time.perf_counter()
    draws, steps, is_divergent = jax.block_until_ready(compiled(chains))
    production_seconds = time.perf_counter() - started
    return Run(
        draws=np.asarray(draws),
        setup_seconds=setup_seconds,
        production_seconds=production_seconds,
        setup_evaluations=int(warmup_steps.sum()) + settings.num_chains,
        production_evaluations=int(steps.sum()),
        settings=asdict(settings),
        diagnostics={"divergent": float(is_divergent.mean())},
    )
