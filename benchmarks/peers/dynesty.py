"""dynesty's dynamic sampler with its defaults. It takes one point at a time."""

import dynesty
import jax
import numpy as np
from jaxtyping import Float

from benchmarks.peers.task import EFFECTIVE_DRAWS, Outcome, Task


def run(task: Task) -> Outcome:
    compiled = jax.jit(task.log_likelihood)

    def log_likelihood(x: Float[np.ndarray, " dim"]) -> float:
        task.evaluations += 1
        return float(compiled(x))

    sampler = dynesty.DynamicNestedSampler(
        log_likelihood,
        task.prior.transform,
        task.dim,
        periodic=task.periodic_indices,
        rstate=np.random.default_rng(task.seed),
    )
    sampler.run_nested(n_effective=EFFECTIVE_DRAWS, print_progress=False)
    found = sampler.results
    details = {"log_evidence_error": float(found.logzerr[-1])}
    return Outcome(found.samples, found.logwt, float(found.logz[-1]), details)
