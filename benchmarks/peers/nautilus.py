"""nautilus with its defaults, less the exploration's points, which its manual says are biased."""

import nautilus

from benchmarks.peers.task import EFFECTIVE_DRAWS, Outcome, Task

_BATCH = 100  # its default


def run(task: Task) -> Outcome:
    sampler = nautilus.Sampler(
        task.prior.transform,
        task.vectorised(task.log_likelihood, _BATCH),
        n_dim=task.dim,
        n_batch=_BATCH,
        periodic=task.periodic_indices,
        vectorized=True,
        seed=task.seed,
    )
    sampler.run(n_eff=EFFECTIVE_DRAWS, discard_exploration=True)
    points, log_weights, _ = sampler.posterior()
    return Outcome(points, log_weights, float(sampler.log_z))
