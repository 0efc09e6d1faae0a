"""BlackJAX's NUTS, from the problem's start. It gives no evidence."""

from typing import Any

import blackjax
import jax
import numpy as np
from blackjax.diagnostics import effective_sample_size
from blackjax.mcmc.hmc import HMCState
from jaxtyping import PRNGKeyArray

from benchmarks.peers.task import EFFECTIVE_DRAWS, Outcome, Task

_CHAINS, _WARMUP, _BLOCK = 4, 1000, 1000
_MOST_GROWTH = 2  # of the run between two measurements of its ESS, since early ones are noisy


def run(task: Task) -> Outcome:
    """Chains run one after another: under `vmap`, all would wait for the longest trajectory."""
    logdensity_fn, start = task.problem.logdensity_fn, task.problem.position
    adaptation = blackjax.window_adaptation(blackjax.nuts, logdensity_fn)

    @jax.jit
    def warm_up(key: PRNGKeyArray) -> tuple:
        (state, parameters), info = adaptation.run(key, start, _WARMUP)
        return state, parameters, info.info.num_integration_steps.sum()

    @jax.jit
    def advance(key: PRNGKeyArray, state: HMCState, parameters: dict[str, Any]) -> tuple:
        def step(state: HMCState, key: PRNGKeyArray) -> tuple:
            state, info = blackjax.nuts(logdensity_fn, **parameters).step(key, state)
            return state, (state.position, info.num_integration_steps)

        return jax.lax.scan(step, state, jax.random.split(key, _BLOCK))

    key, *keys = jax.random.split(jax.random.key(task.seed), _CHAINS + 1)
    states, parameters, spent = map(list, zip(*map(warm_up, keys), strict=True))
    task.evaluations += int(sum(spent))
    blocks: list[list[Any]] = [[] for _ in range(_CHAINS)]
    ess, wanted = 0.0, 1
    while ess < EFFECTIVE_DRAWS:
        for chain in range(_CHAINS):
            while len(blocks[chain]) < wanted:
                key, now = jax.random.split(key)
                states[chain], (positions, steps) = advance(now, states[chain], parameters[chain])
                blocks[chain].append(np.asarray(positions))
                task.evaluations += int(steps.sum())
        draws = np.array([np.concatenate(chain) for chain in blocks])
        ess = float(jax.jit(effective_sample_size)(draws).min())
        wanted = int(wanted * min(EFFECTIVE_DRAWS / ess, _MOST_GROWTH)) + 1
    return Outcome(draws.reshape(-1, task.dim), None, None)
