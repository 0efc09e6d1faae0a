"""Open: the first state of Algorithm 1."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from blackjax.mcmc.mala import MALAState
from jaxtyping import PRNGKeyArray

from blackjax_mfm.adaptation import moves, training
from blackjax_mfm.adaptation.flow_matching import new_trainer
from blackjax_mfm.adaptation.job import Job, rehearse
from blackjax_mfm.adaptation.model import Model
from blackjax_mfm.adaptation.shaping import FIRST_REFIT, FIT_POINTS, ROUND
from blackjax_mfm.adaptation.state import (
    AdaptationInfo,
    AdaptationState,
    Buffer,
    Phase,
    State,
    Tuning,
)
from blackjax_mfm.adaptation.tempering import heat
from blackjax_mfm.base import HostArray, Key, host_key, numpy_rng
from blackjax_mfm.exploration import Evaluate, GaussianBase, Modes, find_modes, find_product
from blackjax_mfm.fitting import NUM_STEP_FACTORS, Scales, mixture_capacity, standard_marginals
from blackjax_mfm.kernels import Preconditioner
from blackjax_mfm.problem import unconstrain_all

_LOCAL_STEPS = 5
_TAIL_WEIGHT = 0.03  # of flow proposals, which start from a Cauchy to cover heavy tails
_FEWEST_ENSEMBLES = 8  # in a buffer
_SKIPPED_STEPS = FIRST_REFIT + 3 * ROUND - 1  # the next step makes a fit, on many ensembles
_MOST_VALUES = 2**21  # in the draws of a product
_PULLS = -0.9, *[-0.6] * 20, 0.0  # negative, since the far side of a wall is the likelier inside


def from_given_points(key: Key, job: Job) -> tuple[State, int]:
    """The paper's start: chains where the user says, or standard normal about the position."""
    evaluate, (start, *given) = job.evaluator(), job.starts
    positions = start + numpy_rng(key, 0).normal(size=(job.ensemble_size, len(start)))
    positions = _draw_from_base(host_key(key, 1), job) if job.options.base else positions
    positions = np.resize(given, positions.shape) if given else positions
    state = blank(job, host_key(key, 2))
    return _placed(state, _pull_inside(evaluate, positions, start)), evaluate.count


def from_exploration(key: Key, job: Job) -> tuple[State, int]:
    """Search for modes, choose the base and place the chains. Also counts the evaluations."""
    rehearse(
        blank_with_base(job),
        job,
        partial(moves.move_locally, acceptance=0),
        partial(heat, resample=True, reseed=False),
        training.remember,
    )
    options, size, dim = job.options, job.ensemble_size, job.space.dim
    rng, evaluate = numpy_rng(key, 0), job.evaluator()
    modes, mean, factor = find_modes(rng, evaluate, job.starts, job.space)
    positions = mean + rng.normal(size=(size, dim)) @ factor.T
    if options.base:
        positions = _draw_from_base(host_key(key, 1), job)
        factor = np.diag(positions.std(axis=0))
        positions = np.resize(job.starts[1:], (size, dim)) if len(job.starts) > 1 else positions
    state = blank_with_base(job, host_key(key, 2), len(modes.centres) * bool(modes.complete))
    state = _placed(state, _pull_inside(evaluate, positions, modes.heaviest[0]), factor)
    base = state.base and GaussianBase(*_floats(state, (mean, np.linalg.inv(factor))))
    state = replace(state, base=base, modes=_floats(state, modes)._replace(complete=modes.complete))
    if dim > 1:
        ensembles = int(np.clip(min(FIT_POINTS, _MOST_VALUES // dim) // size, 1, _SKIPPED_STEPS))
        wanted, may_turn = 0 if options.base else ensembles * size, options.whitening == "auto"
        product = find_product(numpy_rng(key, 3), evaluate, modes, may_turn, wanted)
        if product.axes is not None:
            state = replace(state, model=state.model.along(product.axes))
        if product.has_unlisted_modes:
            state = replace(state, modes=state.modes._replace(complete=np.array(False)))
        if product.draws is not None:
            state = _at_target(_placed(state, product.draws, modes.heaviest[1]), evaluate)
    return state, evaluate.count


def blank(job: Job, key: Key | None = None, num_modes: int = 0) -> State:
    options, size, dim = job.options, job.ensemble_size, job.space.dim
    key = np.zeros(2, np.uint32) if key is None else key
    floats, zero = partial(np.asarray, dtype=job.space.dtype), np.int32(0)
    capacity = mixture_capacity(dim, num_modes) if options.mixture else 0
    model = Model.create(host_key(key, 0), job.space, options, capacity)
    points = options.recipe.training.buffer_size
    rows = max(points // size, _FEWEST_ENSEMBLES if points else 1) * size
    return AdaptationState(
        space=job.space,
        chains=MALAState(*(floats(np.zeros(shape)) for shape in ((size, dim), size, (size, dim)))),
        temperature=floats(0),
        base=None,
        modes=Modes.empty(dim),
        tuning=Tuning(
            step_size=floats(options.step_size or 0.5 * dim ** (-1 / 3)),
            num_local_steps=np.int32(options.num_local_steps or _LOCAL_STEPS),
            preconditioner=None,
            step_size_factors=floats(np.ones(NUM_STEP_FACTORS)),
            flow_step_size=floats(1),
            tail_weight=floats(_TAIL_WEIGHT),
        ),
        model=model,
        trainer=new_trainer(model, options),
        scales=Scales(
            floats([1] * dim), floats([0] * dim), floats(np.eye(dim)) if capacity else None
        ),
        buffer=Buffer._make([*floats(np.zeros((2, rows, dim))), floats(np.zeros(rows)), zero]),
        phase=np.int32(Phase.TRAINING),
        num_steps=zero,
        steady_rounds=zero,
        seed=host_key(key, 1),
        info=AdaptationInfo._make([*floats([0, np.nan, np.nan, np.nan]), zero, zero]),
    )


def blank_with_base(job: Job, key: Key | None = None, num_modes: int = 0) -> State:
    state, unit = blank(job, key, num_modes), np.eye(job.space.dim, dtype=job.space.dtype)
    base = None if job.options.base else GaussianBase(0 * unit[0], unit)
    tuning = state.tuning._replace(preconditioner=Preconditioner(unit, unit))
    return replace(state, base=base, tuning=tuning).entering(Phase.TEMPERING)


def _floats(state: State, tree: Any) -> Any:
    return jax.tree.map(lambda x: np.asarray(x, state.space.dtype), tree)


def _placed(state: State, positions: HostArray, factor: HostArray | None = None) -> State:
    if factor is not None:
        preconditioner = _floats(state, Preconditioner(factor, np.linalg.inv(factor)))
        state = replace(state, tuning=state.tuning._replace(preconditioner=preconditioner))
    return replace(state, chains=state.chains._replace(position=_floats(state, positions)))


def _at_target(state: State, evaluate: Evaluate) -> State:
    """The surplus of positions stands in for the steps before a fit: one ensemble misses wells."""
    draws, size = np.asarray(state.chains.position), np.size(state.chains.logdensity)
    values, scores = _floats(state, evaluate(draws))
    filled = map(np.resize, (draws, scores, values), map(np.shape, state.buffer))
    return replace(
        state,
        chains=MALAState(draws[:size], values[:size], scores[:size]),
        # Marginals that are in use get the first try, which saves fitting a mixture.
        model=state.model.with_mixture(standard_marginals(draws.shape[1])),
        buffer=Buffer._make([*filled, np.int32(_SKIPPED_STEPS)]),
        temperature=np.ones((), draws.dtype),
    )


def _draw_from_base(key: PRNGKeyArray, job: Job) -> HostArray:
    assert job.options.base is not None
    size = job.ensemble_size
    draws = jax.vmap(job.options.base[1])(jax.random.split(key, size))
    try:
        flat = np.asarray(job.space.flatten(draws, (size,)))
    except ValueError as error:
        raise ValueError(f"the base's sampler must map a key to one position: {error}") from error
    positions = unconstrain_all(job.space, flat)
    usable = positions[np.isfinite(positions).all(axis=1)]
    if len(usable) < 2 or not usable.std(axis=0).all():
        raise ValueError("the base's draws must be finite, inside bounds, and vary with the key")
    return np.resize(usable, positions.shape)


def _pull_inside(evaluate: Evaluate, positions: HostArray, refuge: HostArray) -> HostArray:
    """Move the points that have no density towards `refuge`, which has some."""
    positions, outside = positions.copy(), np.arange(len(positions))
    for shrink in _PULLS:
        outside = outside[np.isneginf(evaluate(positions[outside])[0])]
        if not len(outside):
            break
        positions[outside] = refuge + shrink * (positions[outside] - refuge)
    return positions
