"""Mend a frozen mixture whose light draws have stalled, from the places where they did."""

from dataclasses import replace

import numpy as np

from blackjax_mfm.adaptation import costs, extending, freezing
from blackjax_mfm.adaptation.job import Job
from blackjax_mfm.adaptation.second_look import MOST_LOOKS
from blackjax_mfm.adaptation.shaping import FIT_POINTS, with_mixture
from blackjax_mfm.adaptation.state import Warmup
from blackjax_mfm.base import HostArray, host_key, numpy_rng
from blackjax_mfm.fitting import Draws, fit_mixture, mixture_capacity
from blackjax_mfm.flows import Mixture

STALL_PRICE = 10  # draws an effective one; a flow that is just good enough to go light takes five


def can_mend(run: Warmup, job: Job) -> bool:
    is_fitted = job.takes_shortcut(run.state.model) and extending.has_listed_mixture(run.state)
    return is_fitted and bool(run.num_looks < MOST_LOOKS)


def mend(run: Warmup, job: Job, ensembles: list[HostArray]) -> Warmup:
    """Refit to the chains' `ensembles` and extend. The draws must then start again."""
    run = run._replace(key=host_key(run.key, 22), num_looks=run.num_looks + 1)
    state, size = run.state, len(ensembles[-1])
    rows = np.unique(np.linspace(len(ensembles) - 1, 0, max(FIT_POINTS // size, 1)).astype(int))
    positions = np.concatenate([ensembles[row][:size] for row in rows]).astype(float)
    values, scores = job.evaluator()(positions)
    law = state.model.law()
    draws = law.white(Draws(positions, np.arange(len(values)) % size, scores, values))
    capacity = mixture_capacity(
        job.space.dim, law.mixture.size, costs.cheap_components(job.density)
    )
    capacity = max(capacity, law.mixture.size)
    mixture, _ = fit_mixture(law.mixture, draws, capacity)
    state = replace(state, model=state.model.with_mixture(mixture, capacity))
    if extending.can_extend(state):  # else the refit's covers for stuck chains must do
        state = extending.along_arms(numpy_rng(run.key, 13), state, job, draws)
        mixture = _favouring_the_light(state.model.law().mixture)
    state = with_mixture(state, mixture, job)
    state = replace(state, model=state.model.unpadded())
    return freezing.settle(run._replace(state=state), job)


def _favouring_the_light(mixture: Mixture) -> Mixture:
    """Chains wait longest in light components, whose fits had the fewest draws.

    Square roots shorten those waits severalfold, and cost the heavy components little.
    """
    return mixture.weighted(np.sqrt(mixture.weights))
