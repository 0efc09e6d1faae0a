"""MALA with its acceptance ratio upside down. It is wrong, and here only to explain a result.

The paper's experiments (github.com/albcab/mfm, `bblackjax/mcmc/mala.py`) subtract the two
transition energies in this order. With it, the preset comes closer to the paper's figures.
"""

from typing import Any

import blackjax
import jax
import jax.numpy as jnp
from blackjax.base import SamplingAlgorithm
from blackjax.mcmc.diffusions import overdamped_langevin
from blackjax.mcmc.mala import MALAInfo, MALAState
from blackjax.mcmc.proposal import static_binomial_sampling
from jaxtyping import PRNGKeyArray

from blackjax_mfm.base import LogDensityFn, Scalar


def inverted_mala(logdensity_fn: LogDensityFn, step_size: float) -> SamplingAlgorithm:
    diffuse = overdamped_langevin(jax.value_and_grad(logdensity_fn))

    def log_flux(start: Any, end: Any) -> Scalar:
        noise = end.position - start.position - step_size * start.logdensity_grad
        return start.logdensity - jnp.sum(noise**2) / (4 * step_size)

    def step(key: PRNGKeyArray, state: Any) -> tuple[MALAState, MALAInfo]:
        move_key, accept_key = jax.random.split(key)
        proposed = MALAState(*diffuse(move_key, state, step_size))
        log_ratio = log_flux(state, proposed) - log_flux(proposed, state)
        chosen, (accepted, rate, _) = static_binomial_sampling(
            accept_key, log_ratio, state, proposed
        )
        return chosen, MALAInfo(rate, accepted)

    return SamplingAlgorithm(blackjax.mala(logdensity_fn, step_size).init, step)
