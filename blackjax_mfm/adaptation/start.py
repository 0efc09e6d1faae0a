"""The first state of Algorithm 1."""

from typing import Any

import jax
import numpy as np
from blackjax.mcmc.mala import MALAState
from jaxtyping import PRNGKeyArray

from blackjax_mfm.adaptation.climb import Evaluate
from blackjax_mfm.adaptation.execution import Eager
from blackjax_mfm.adaptation.flow_matching import Scales, Trainer
from blackjax_mfm.adaptation.mixture_fit import mixture_capacity
from blackjax_mfm.adaptation.model import Model
from blackjax_mfm.adaptation.modes import Modes
from blackjax_mfm.adaptation.options import Options
from blackjax_mfm.adaptation.preconditioning import NUM_STEP_FACTORS
from blackjax_mfm.adaptation.problem import Problem, unconstrain_all
from blackjax_mfm.adaptation.product_start import use_independence
from blackjax_mfm.adaptation.search import search
from blackjax_mfm.adaptation.state import AdaptationInfo, AdaptationState, Buffer, Phase, Tuning
from blackjax_mfm.adaptation.tempering import GaussianBase
from blackjax_mfm.base import HostArray, host_key, numpy_rng
from blackjax_mfm.kernels.local import Preconditioner

_LOCAL_STEPS = 5
_TAIL_WEIGHT = 0.03


def start(key: PRNGKeyArray, problem: Problem) -> tuple[AdaptationState, int]:
    """Search for modes, choose the base and place the chains. Also counts the evaluations."""
    options, dim, size = problem.options, problem.space.dim, problem.ensemble_size
    rng, evaluate = numpy_rng(key, 0), problem.evaluator()
    modes, mean, factor = Modes.empty(dim), problem.starts[0], np.eye(dim)
    refuge, given = problem.starts[0], problem.starts[1:]
    with np.errstate(all="ignore"):
        if options.recipe.searches:
            modes, mean, factor = search(rng, evaluate, problem.starts, problem.space)
            refuge = modes.heaviest[0]
        if options.base is not None:
            positions = _draw_from_base(host_key(key, 1), problem)
            factor = np.diag(positions.std(axis=0))
        else:
            positions = mean + rng.normal(size=(size, dim)) @ factor.T
        if len(given) and (options.base is not None or not options.recipe.searches):
            positions = np.resize(given, (size, dim))
        positions = _pull_inside(evaluate, positions, refuge)
    state = assemble(host_key(key, 2), problem, modes, positions, mean, factor)
    if options.recipe.searches and dim > 1:
        with np.errstate(all="ignore"):
            state = use_independence(numpy_rng(key, 3), evaluate, state, options, modes)
    return state, evaluate.count


def blank_state(problem: Problem) -> AdaptationState:
    """A state whose chains and tuning have the right shapes, before anything is known."""
    dim = problem.space.dim
    positions, key = np.zeros((problem.ensemble_size, dim)), host_key(np.zeros(2, np.uint32))
    return assemble(key, problem, Modes.empty(dim), positions, positions[0], np.eye(dim))


def assemble(
    key: PRNGKeyArray,
    problem: Problem,
    modes: Modes,
    positions: HostArray,
    mean: HostArray,
    factor: HostArray,
) -> AdaptationState:
    """Chains at `positions` and temperature zero, with the base `N(mean, factor @ factor.T)`."""
    options, recipe, (size, dim) = problem.options, problem.options.recipe, positions.shape

    def floats(value: Any) -> Any:
        return np.asarray(value, problem.space.dtype)

    zero: Any = np.int32(0)
    preconditioner = base = None
    if recipe.searches:
        preconditioner = Preconditioner(floats(factor), floats(np.linalg.inv(factor)))
        base = None if options.base else GaussianBase(floats(mean), preconditioner.inverse)
    num_modes = len(modes.centres) if modes.complete else 0
    capacity = mixture_capacity(dim, num_modes) if options.mixture else 0
    model = Model.create(host_key(key, 0), problem.space, options, capacity)
    rows = max(recipe.buffer_size // size, 8 if recipe.buffer_size else 1) * size
    return AdaptationState(
        space=problem.space,
        chains=MALAState(floats(positions), floats(np.zeros(size)), floats(0 * positions)),
        temperature=floats(0),
        base=base,
        modes=Modes._make([*map(floats, modes[:-1]), modes.complete]),
        tuning=Tuning(
            step_size=floats(options.step_size or 0.5 * dim ** (-1 / 3)),
            num_local_steps=zero + min(options.num_local_steps or _LOCAL_STEPS, 2**30),
            preconditioner=preconditioner,
            step_size_factors=floats(np.ones(NUM_STEP_FACTORS)),
            flow_step_size=floats(1),
            tail_weight=floats(_TAIL_WEIGHT),
        ),
        model=model,
        trainer=new_trainer(model, options),
        scales=Scales(
            floats(np.ones(dim)), floats(np.zeros(dim)), floats(np.eye(dim)) if capacity else None
        ),
        buffer=Buffer._make([*floats(np.zeros((2, rows, dim))), floats(np.zeros(rows)), zero]),
        phase=zero + (Phase.TEMPERING if recipe.searches else Phase.TRAINING).value,
        num_steps=zero,
        steady_rounds=zero,
        seed=host_key(key, 1),
        info=AdaptationInfo._make([*floats([0, np.nan, np.nan, np.nan]), zero, zero]),
    )


def new_trainer(model: Model, options: Options) -> Trainer:
    weights = model.network.weights
    scalars: Any = np.int32(0), np.ones((), model.whitening.mean.dtype)
    return Trainer(weights, Eager().run(_optimizer_state, options.optimizer, weights), *scalars)


def _optimizer_state(optimizer: Any, weights: list[Any]) -> Any:
    return optimizer.init(weights)


def _draw_from_base(key: PRNGKeyArray, problem: Problem) -> HostArray:
    assert problem.options.base is not None
    size = problem.ensemble_size
    draws = jax.vmap(problem.options.base[1])(jax.random.split(key, size))
    try:
        flat = np.asarray(problem.space.flatten(draws, (size,)))
    except ValueError as error:
        raise ValueError(f"the base's sampler must map a key to one position: {error}") from error
    positions = unconstrain_all(problem.space, flat)
    usable = positions[np.isfinite(positions).all(axis=1)]
    if len(usable) < 2 or not usable.std(axis=0).all():
        raise ValueError("the base's draws must be finite, inside bounds, and vary with the key")
    return np.resize(usable, positions.shape)


def _pull_inside(evaluate: Evaluate, positions: HostArray, refuge: HostArray) -> HostArray:
    """Move the points that have no density towards `refuge`, which has some."""
    positions, outside = positions.copy(), np.arange(len(positions))
    for shrink in [-0.9, *[-0.6] * 20, 0.0]:
        outside = outside[np.isneginf(evaluate(positions[outside])[0])]
        if not len(outside):
            break
        positions[outside] = refuge + shrink * (positions[outside] - refuge)
    return positions
