"""BlackJAX's adaptive tempered SMC with HMC moves, from the prior. Live points are particles."""

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.smc import extend_params, resampling
from blackjax.smc.tempered import TemperedSMCState
from jaxtyping import Array, PRNGKeyArray

from benchmarks.peers.task import Outcome, Task

_TARGET_ESS, _MOVES, _LEAPS = 0.9, 5, 10
_FIRST_STEP, _TARGET_ACCEPTANCE = 0.25, 0.75
_JITTER = 0.2, 1.8  # a spread of step sizes avoids periodic orbits, and suits unequal modes


def run(task: Task) -> Outcome:
    count = task.live_points
    kernel = blackjax.adaptive_tempered_smc.build_kernel(
        task.log_prior,
        task.log_likelihood,
        blackjax.hmc.build_kernel(),
        blackjax.hmc.init,
        resampling.systematic,
        _TARGET_ESS,
    )

    @jax.jit
    def stage(key: PRNGKeyArray, state: TemperedSMCState, step_size: Array) -> tuple:
        key, jitter_key, move_key = jax.random.split(key, 3)
        shared = {"inverse_mass_matrix": state.particles.var(axis=0)}
        shared["num_integration_steps"] = _LEAPS
        jitter = jax.random.uniform(jitter_key, (count,), float, *_JITTER)
        parameters = {**extend_params(shared), "step_size": step_size * jitter}
        state, info = kernel(move_key, state, _MOVES, parameters)
        step_size *= jnp.exp(2 * (info.update_info.acceptance_rate.mean() - _TARGET_ACCEPTANCE))
        return key, state, step_size, info.log_likelihood_increment

    start = task.prior.transform(np.random.default_rng(task.seed).random((count, task.dim)))
    state = blackjax.adaptive_tempered_smc.init(start)._replace(tempering_param=np.float64(0))
    key, step_size, log_evidence = jax.random.key(task.seed), np.float64(_FIRST_STEP), 0.0
    while float(state.tempering_param) < 1:
        key, state, step_size, increment = stage(key, state, step_size)
        log_evidence += float(increment)
        # Besides its leaps, a stage picks its temperature, starts HMC and weighs.
        task.evaluations += count * (_MOVES * _LEAPS + 3)
    return Outcome(np.asarray(state.particles), np.log(state.weights), log_evidence)
