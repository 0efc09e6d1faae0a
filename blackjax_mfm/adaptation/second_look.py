"""Explore again with fresh randomness, and take in any mass that the flow leaves out."""

from dataclasses import replace

import numpy as np
from scipy.special import expit, logsumexp

from blackjax_mfm.adaptation.host_flow import HostFlow
from blackjax_mfm.adaptation.job import Job
from blackjax_mfm.adaptation.opening import blank_with_base
from blackjax_mfm.adaptation.population import with_modes_seeded
from blackjax_mfm.adaptation.state import Phase, State, Warmup
from blackjax_mfm.base import HostArray, host_key, numpy_rng
from blackjax_mfm.diagnostics import bridge_estimate
from blackjax_mfm.exploration import EXPLAINED, Modes
from blackjax_mfm.flows import reference_log_prob
from blackjax_mfm.problem import Evaluator

MOST_LOOKS = 4
_NOTABLE_MASS = 0.01  # outside the flow, which sends a run back to shaping
_DRAWS = 1024  # of the modes, and of the flow, for one measurement
_LEAST_EXCESS, _SPREADS = 3.0, 4  # nats, and spreads of the chains' log weights: both mean outside
_TALLEST = 5  # nats
_PATIENCE = 1 / 3  # of that of the first search


def explore_again(run: Warmup, job: Job) -> Warmup:
    """Before any training, whose work a new mode would undo."""
    state, evaluate, rng = run.state, job.evaluator(), numpy_rng(run.key, 11, int(run.num_looks))
    modes = fresh_modes(rng, job, state.modes)
    state = replace(state, modes=modes.astype(job.space.dtype))
    flow = HostFlow.of(state.model, job).as_sampled(host_key(run.key, 12), job)
    positions, values, _ = (np.asarray(part, float) for part in state.chains)
    visited = np.nan_to_num(values - flow.log_probs(positions), nan=np.inf)
    references = rng.normal(size=(evaluate.sparing(_DRAWS), job.space.dim))
    proposed = flow.weigh(references, evaluate).log_weights
    log_evidence, _ = bridge_estimate(proposed, visited[:, None])
    outside = mass_outside(rng, evaluate, modes, flow, visited, log_evidence)
    if not modes.complete and state.population is not None:
        # Modes that the list lacks show only in the population, as points that jumps seldom free.
        points, values, _ = (part[-1] for part in state.population)
        limit = _weight_limit(modes, visited, log_evidence)
        outside = max(outside, float(np.mean(values - flow.log_probs(points) > limit)))
    run = run._replace(state=state, num_looks=run.num_looks + 1)
    if outside > _NOTABLE_MASS and run.num_looks < MOST_LOOKS and state.population is not None:
        if not modes.complete:  # the population cannot do without the list
            modes = job.search(rng, modes).finish(is_brief=False)
            state = replace(state, modes=modes.astype(job.space.dtype))
        return run._replace(state=_reopened(rng, state, job, log_evidence))
    return run


def fresh_modes(rng: np.random.Generator, job: Job, known: Modes) -> Modes:
    search = job.search(rng, known)
    if not known.size:
        search.glance()
        return search.finish()
    return search.finish(1, _PATIENCE, is_brief=False) if known.complete else search.glance()


def mass_outside(
    rng: np.random.Generator,
    evaluate: Evaluator,
    modes: Modes,
    flow: HostFlow,
    visited: HostArray,
    log_evidence: float,
) -> float:
    """The share of all mass that lies in `modes`, where the flow is too thin to send a chain.

    `visited` are log weights at the chains, which show how thin the flow is where they do go.
    """
    limit = _weight_limit(modes, visited, log_evidence)
    modes = modes.astype(float).main()
    points = modes.draw(rng, np.searchsorted(modes.shares.cumsum()[:-1], rng.random(_DRAWS)))
    gaussians = modes.mixture().log_prob(points) + reference_log_prob(0 * points[0])
    log_mass, least = logsumexp(modes.log_masses), limit + flow.log_probs(points)
    # Where evaluations are dear, the Gaussians say at which points the density could be that high.
    rows = (gaussians + log_mass + EXPLAINED > least) | (not evaluate.is_thrifty)
    values = evaluate.values(points[rows])
    if not (is_outside := values > least[rows]).any():
        return 0.0
    # One far draw in a heavy tail must not pass for a mode.
    log_weights = np.minimum(values - gaussians[rows], log_mass + 1)[is_outside]
    # Among countless modes those listed are a sample, and stand for the rest.
    log_whole = log_evidence if modes.complete else np.fmin(log_evidence, log_mass)
    return float(expit(logsumexp(log_weights) - np.log(_DRAWS) - log_whole))


def _weight_limit(modes: Modes, visited: HostArray, log_evidence: float) -> float:
    """A point with a higher log weight is outside the flow."""
    middle, high = np.nanquantile(visited, [0.5, 0.84])
    limit = np.fmax(log_evidence + _LEAST_EXCESS, middle + _SPREADS * (high - middle))
    # Among countless modes the tallest are listed, and any law of few parts is thin at those.
    return float(limit + (0 if modes.complete else _TALLEST))


def _reopened(rng: np.random.Generator, state: State, job: Job, log_evidence: float) -> State:
    """As at the end of tempering: chains in every mode, and a fit that takes the new ones in."""
    num_modes = state.modes.main().size * bool(state.modes.complete)
    blank = blank_with_base(job, num_modes=num_modes).model
    model, fitted = replace(blank, network=state.model.network), state.model.fitted_mixture()
    if fitted.axes is not None and state.modes.complete:
        model = state.model.with_mixture(fitted, max(blank.capacity, fitted.size + num_modes // 2))
    if state.model.whitening.axes is not None:
        model = replace(model, whitening=state.model.whitening)
    buffer = state.buffer._replace(num_pushes=np.int32(0))
    state = replace(state, model=model, buffer=buffer, num_fits=np.int32(0))
    return with_modes_seeded(rng, state, job, log_evidence).entering(Phase.TEMPERING)
