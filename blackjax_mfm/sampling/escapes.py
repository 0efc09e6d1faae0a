"""Whether the other moves connect the modes that a flow leaves out to the rest."""

import numpy as np
from blackjax.mcmc.mala import MALAState

from blackjax_mfm.adaptation import HostFlow, Job, Warmup, is_light
from blackjax_mfm.base import HostArray, host_key
from blackjax_mfm.sampling.draws import full_step

_MOVES = 16  # a chain that takes longer to leave a mode samples its weight too slowly
_FEWEST_COPIES = 8  # of each mode
_ESCAPED = 0.5  # share of a mode's copies


def count_trapping(
    warmup: Warmup, job: Job, flow: HostFlow, centres: HostArray, limit: float
) -> int:
    """How many of `centres` keep a chain at log weights above `limit`.

    The moves are reversible, so where chains soon leave a mode, they also enter it often enough to
    give it its weight. Of many, it tries some at even ranks, from the least covered on.
    """
    size, evaluate = job.ensemble_size, job.evaluator()
    if is_light(warmup.state, job):
        return len(centres)
    ranked = centres[np.argsort(flow.log_probs(centres) - evaluate.values(centres))]
    tried = ranked[:: -(-len(ranked) * _FEWEST_COPIES // size)]
    owners, has_escaped = np.arange(size) % len(tried), np.zeros(size, bool)
    starts = (x.astype(job.space.dtype) for x in (tried[owners], *evaluate(tried[owners])))
    trial = warmup.with_state(chains=MALAState(*starts))
    for index in range(_MOVES):
        trial, step = full_step(host_key(warmup.key, 10, index), trial, job)
        has_escaped |= step.logdensity - flow.log_probs(step.coordinates) < limit
        if not (
            share := np.mean(np.bincount(owners, has_escaped) < _ESCAPED * np.bincount(owners))
        ):
            break
    return int(np.ceil(share * len(centres)))
