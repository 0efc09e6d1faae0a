"""BlackJAX adaptive tempered SMC with HMC moves, from the wide base."""

import time
from dataclasses import asdict, dataclass

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.smc import extend_params, resampling
from blackjax.smc.tempered import TemperedSMCState
from jaxtyping import Array, PRNGKeyArray

from benchmarks.methods import Run
from benchmarks.problems import Problem
from benchmarks.process import seconds_since_start


@dataclass(frozen=True)
class Settings:
    """The step size follows the acceptance rate from stage to stage; the rest is set by hand."""

    num_particles: int = 4096
    target_ess: float = 0.9
    num_moves: int = 5
    num_leapfrog_steps: int = 10
    target_acceptance: float = 0.75


SETTINGS = {
    "allen-cahn": Settings(num_moves=3),
    "funnel": Settings(num_moves=10, num_leapfrog_steps=20),
    "regression": Settings(num_particles=1024, target_ess=0.8, num_moves=3, num_leapfrog_steps=5),
}


def run(problem: Problem, seed: int) -> Run:
    settings = SETTINGS.get(problem.name, Settings())
    num_particles = settings.num_particles
    kernel = blackjax.adaptive_tempered_smc.build_kernel(
        problem.base_logdensity,
        lambda x: problem.target.logdensity_fn(x) - problem.base_logdensity(x),
        blackjax.hmc.build_kernel(),
        blackjax.hmc.init,
        resampling.systematic,
        settings.target_ess,
    )
    # Not the particles' variance: with several modes that measures their spacing, not their width.
    shared = {
        "inverse_mass_matrix": jnp.ones(problem.target.dim),
        "num_integration_steps": settings.num_leapfrog_steps,
    }

    def stage(key: PRNGKeyArray, state: TemperedSMCState, step_size: Array) -> tuple:
        key, jitter_key, move_key = jax.random.split(key, 3)
        # A spread of step sizes avoids periodic orbits and suits modes of different widths.
        jitter = jax.random.uniform(jitter_key, (num_particles,), minval=0.2, maxval=1.8)
        parameters = {**extend_params(shared), "step_size": step_size * jitter}
        state, info = kernel(move_key, state, settings.num_moves, parameters)
        acceptance = jnp.mean(info.update_info.acceptance_rate)
        step_size *= jnp.exp(2 * (acceptance - settings.target_acceptance))
        return key, state, step_size, info.log_likelihood_increment, acceptance

    key, start_key, final_key = jax.random.split(jax.random.key(seed), 3)
    state = blackjax.adaptive_tempered_smc.init(problem.sample_base(start_key, num_particles))
    state = state._replace(tempering_param=jnp.zeros(()))
    step_size = jnp.float32(problem.base_scale / 4)
    compiled_stage = jax.jit(stage).lower(key, state, step_size).compile()
    setup_seconds = seconds_since_start()

    started = time.perf_counter()
    log_evidence, acceptances = 0.0, []
    while float(state.tempering_param) < 1:
        key, state, step_size, increment, acceptance = compiled_stage(key, state, step_size)
        log_evidence += float(increment)
        acceptances.append(float(acceptance))
    production_seconds = time.perf_counter() - started

    kept = resampling.systematic(final_key, state.weights, num_particles)
    # Besides the leapfrog steps, a stage picks its temperature, starts HMC and weighs.
    per_stage = settings.num_moves * settings.num_leapfrog_steps + 3
    return Run(
        draws=np.asarray(state.particles[kept])[None],
        setup_seconds=setup_seconds,
        production_seconds=production_seconds,
        setup_evaluations=0,
        production_evaluations=len(acceptances) * num_particles * per_stage,
        log_evidence=log_evidence,
        is_markov_chain=False,
        settings=asdict(settings),
        diagnostics={
            "stages": len(acceptances),
            "acceptance": float(np.mean(acceptances)),
            "lowest_acceptance": min(acceptances),
        },
    )
