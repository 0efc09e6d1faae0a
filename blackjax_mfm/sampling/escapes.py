"""Whether the tempered move connects the modes that a flow leaves out to the rest."""

from dataclasses import replace

import numpy as np

from blackjax_mfm.adaptation import (
    HostFlow,
    Job,
    Turn,
    Warmup,
    ladder_evaluations,
    move_by_ladder,
    uses_ladder,
)
from blackjax_mfm.base import HostArray, host_key

_MOVES = 4  # a chain that takes longer to leave a mode samples its weight too slowly
_FEWEST_COPIES = 8  # of each mode
_ESCAPED = 0.5  # share of a mode's copies


def count_trapping(
    warmup: Warmup, job: Job, flow: HostFlow, centres: HostArray, limit: float
) -> tuple[int, int]:
    """How many of `centres` keep a chain at log weights above `limit`; and the evaluations spent.

    The move is reversible, so where chains soon leave a mode, they also enter it often enough to
    give it its weight.
    """
    state, size = warmup.state, job.ensemble_size
    if not (uses_ladder(state) and 0 < len(centres) * _FEWEST_COPIES <= size):
        return len(centres), 0
    owners = np.arange(size) % len(centres)
    chains = state.chains._replace(position=centres[owners].astype(job.space.dtype))
    state, has_escaped = replace(state, chains=chains), np.zeros(size, bool)
    for index in range(_MOVES):
        state = move_by_ladder(state, Turn(host_key(warmup.key, 10, index), job, job.eager))
        positions, values, _ = (np.asarray(part, float) for part in state.chains)
        has_escaped |= values - flow.log_probs(positions) < limit
    shares = np.bincount(owners, has_escaped) / np.bincount(owners)
    return int(np.sum(shares < _ESCAPED)), _MOVES * ladder_evaluations(state)
