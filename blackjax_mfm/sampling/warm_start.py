"""What a run takes from an earlier `Result`: a point in each mode, and the draws."""

from dataclasses import replace
from typing import Any

import numpy as np

from blackjax_mfm.adaptation import Earlier, Job
from blackjax_mfm.problem import Space, unconstrain_all
from blackjax_mfm.sampling.columns import flattened, layout
from blackjax_mfm.sampling.result import Result

_MOST_MODES = 256  # the heaviest


def check_warm_start(earlier: Any, space: Space) -> None:
    if not isinstance(earlier, Result):
        raise TypeError(f"warm_start must be a Result, got {type(earlier).__name__}")
    names = layout(earlier._positions).coordinate_names
    if differing := sorted(set(names) ^ set(space.coordinate_names)):
        raise ValueError(
            f"warm_start must be a result over the same parameters, but {differing[0]} is in only "
            "one of the two"
        )


def warmed(job: Job, earlier: Result) -> Job:
    space, names = job.space, layout(earlier._positions).coordinate_names
    order = [names.index(name) for name in space.coordinate_names]
    flat = space.cast(flattened(earlier._positions, 2).reshape(-1, space.dim)[:, order])
    values, labels = earlier.sample_stats["lp"].ravel(), earlier.modes.labels.ravel()
    if space.bounds is not None:
        is_inside = ((flat > space.bounds.lower) & (flat < space.bounds.upper)).all(axis=1)
        flat, values, labels = flat[is_inside], values[is_inside], labels[is_inside]
    if not len(flat):
        return job
    downwards = np.argsort(-values)
    highest = downwards[np.unique(labels[downwards], return_index=True)[1][:_MOST_MODES]]
    job = replace(job, starts=np.vstack([job.starts, unconstrain_all(space, flat[highest])]))
    # Draws that a run warned of may not follow their density, and no weights could mend that.
    if earlier.warnings:
        return job
    return replace(job, earlier=Earlier(flat, values, earlier._measurements.flow_ess))
