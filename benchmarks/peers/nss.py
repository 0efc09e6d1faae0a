"""BlackJAX's nested slice sampler. Its effective draws follow from its live points."""

import blackjax
import jax
import numpy as np
from blackjax.ns.base import NSInfo, NSState, StateWithLogLikelihood
from blackjax.ns.utils import log_weights
from jaxtyping import Array, Int, PRNGKeyArray
from scipy.special import logsumexp

from benchmarks.peers.task import Outcome, Task

_LOG_LIVE_SHARE = -3.0  # of the evidence, at which it stops
_VOLUME_DRAWS = 32


def run(task: Task) -> Outcome:
    prior, live = task.prior, task.live_points

    steps = max(5, 2 * task.dim)
    sampler = blackjax.nss(
        task.log_prior, task.log_likelihood, num_inner_steps=steps, num_delete=live // 10
    )

    @jax.jit
    def step(
        key: PRNGKeyArray, state: NSState
    ) -> tuple[PRNGKeyArray, NSState, StateWithLogLikelihood, Int[Array, ""]]:
        key, now = jax.random.split(key)
        state, info = sampler.step(now, state)
        # A slice tries both its ends first. Chains that idle in a batch are not charged.
        slices = info.update_info
        return key, state, info.particles, (2 + slices.num_expansions + slices.num_shrink).sum()

    start = prior.transform(np.random.default_rng(task.seed).random((live, task.dim)))
    key, state, dead = jax.random.key(task.seed), jax.jit(sampler.init)(start), []
    task.evaluations += live
    while float(state.integrator.logZ_live) - float(state.integrator.logZ) > _LOG_LIVE_SHARE:
        key, state, particles, spent = step(key, state)
        dead.append(particles)
        task.evaluations += int(spent)

    # As `finalise`, but in NumPy, which compiles nothing for hundreds of pieces.
    particles = jax.tree.map(lambda *pieces: np.concatenate(pieces), *dead, state.particles)
    weights = np.asarray(log_weights(key, NSInfo(particles, None), shape=_VOLUME_DRAWS))
    evidences = logsumexp(weights, axis=0)
    details = {"log_evidence_error": float(evidences.std())}
    return Outcome(particles.position, weights.mean(axis=1), float(evidences.mean()), details)
