"""A warm start: an earlier run's draws, reweighed, take the place of tempering from a base."""

from dataclasses import replace

import numpy as np

from blackjax_mfm.adaptation import costs
from blackjax_mfm.adaptation.job import Job
from blackjax_mfm.adaptation.state import Population, State
from blackjax_mfm.diagnostics import TRUSTED_ESS, effective_fraction
from blackjax_mfm.kernels import Preconditioner
from blackjax_mfm.problem import constrain_all, unconstrain_all

_DRAWS, _FEWEST_SNAPSHOTS = 4096, 4  # as many as a temperature of a middling population weighs
_LEAST_ESS = 0.05  # of the draws: some two hundred, which is about a first population


def inherited(state: State, job: Job) -> State | None:
    """With the earlier posterior as the base of its population; or None if it is too unlike."""
    if (earlier := job.earlier) is None or len(earlier.positions) < _DRAWS:
        return None
    size = 2 * job.ensemble_size
    # Where no law fitted well, the population has to hold the shape.
    while earlier.flow_ess < TRUSTED_ESS and 2 * size <= costs.largest_population(job):
        size *= 2
    count = max(_DRAWS // size, _FEWEST_SNAPSHOTS)
    # Each chain's draws stay side by side, as relatives do.
    rows = np.linspace(0, len(earlier.positions) - 1, size * count).astype(int)
    rows = rows.reshape(size, count).T.ravel()
    points = state.space.cast(unconstrain_all(state.space, earlier.positions[rows]))
    before = earlier.logdensities[rows] + constrain_all(state.space, points)[1]
    values = job.evaluator().values(points)
    if not effective_fraction(values - before) > _LEAST_ESS:
        return None
    parts = (x.reshape(count, size, *x.shape[1:]) for x in (points, values, before))
    factor = state.modes.heaviest[1]
    tuning = state.tuning._replace(preconditioner=Preconditioner(factor, np.linalg.inv(factor)))
    unknown = state.space.cast(np.nan)
    return replace(state, population=Population._make(parts), tuning=tuning, log_evidence=unknown)
