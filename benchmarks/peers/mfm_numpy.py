"""This package on a density that it cannot trace. Every point that it asks for is counted."""

import blackjax_mfm as bm
from benchmarks.peers import mfm
from benchmarks.peers.task import Outcome, Task

_BATCH = 128  # the size of most of its batches


def run(task: Task) -> Outcome:
    opaque = task.vectorised(task.problem.logdensity_fn, _BATCH)
    return mfm.sample(task, bm.from_numpy(opaque, vectorized=True))[0]
