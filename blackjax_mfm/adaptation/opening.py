"""Open: the first state of Algorithm 1."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from blackjax.mcmc.mala import MALAState

from blackjax_mfm.adaptation import costs
from blackjax_mfm.adaptation.flow_matching import new_trainer
from blackjax_mfm.adaptation.job import Job
from blackjax_mfm.adaptation.model import Model, Network, Switched
from blackjax_mfm.adaptation.shaping import FIRST_REFIT, FIT_POINTS, ROUND
from blackjax_mfm.adaptation.state import AdaptationInfo, Buffer, Phase, State, Tuning, Warmup
from blackjax_mfm.adaptation.tempering import resampled
from blackjax_mfm.base import HostArray, Key, host_key, numpy_rng
from blackjax_mfm.exploration import (
    GaussianBase,
    Groups,
    Modes,
    Product,
    find_groups,
    find_product,
    independent_axes,
    square_factor,
    swaps,
)
from blackjax_mfm.fitting import (
    NUM_STEP_FACTORS,
    Scales,
    fit_groups,
    mixture_capacity,
    standard_marginals,
    with_least_cuts,
)
from blackjax_mfm.flows import SumOfFields
from blackjax_mfm.kernels import Preconditioner
from blackjax_mfm.problem import Evaluator, check_infinities

_LOCAL_STEPS = 5
_TAIL_WEIGHT = 0.03  # of flow proposals, which start from a Cauchy to cover heavy tails
_FEWEST_ENSEMBLES = 8  # in a buffer
_SKIPPED_STEPS = FIRST_REFIT + 3 * ROUND - 1  # the next step makes a fit, on many ensembles
_MOST_VALUES = 2**21  # in the draws of a product
_VAGUEST = 25  # a prior's excess of log volume, over the root of the dimension: about 100 stages
_CUTTING_WAVES, _CUTTING_SEEDS = 2, 16
_MODE_DRAWS = 2048  # from the Gaussians at the modes, which stand in for the mass
_PULLS = -0.9, *[-0.6] * 20, 0.0  # negative, since the far side of a wall is the likelier inside


def from_given_points(key: Key, job: Job) -> State:
    """The paper's start: chains where the user says, or standard normal about the position."""
    evaluate, (start, *given) = job.evaluator(), job.starts
    positions = start + numpy_rng(key, 0).normal(size=(job.ensemble_size, len(start)))
    positions = job.draw_prior(numpy_rng(key, 1), len(positions)) if job.chosen_base else positions
    positions = np.resize(given, positions.shape) if given else positions
    state = blank(job, host_key(key, 2))
    return _placed(state, _pull_inside(evaluate, positions, start))


def from_exploration(key: Key, job: Job) -> State:
    """Search for modes, choose the base and place the chains."""
    rng, size = numpy_rng(key, 0), job.ensemble_size
    job = _with_cuts(rng, job) if job.space.periodic_bounds else job
    search, evaluate = job.search(rng), job.evaluator()
    modes, product = search.glance(), Product()
    check_infinities(evaluate, partial(_draws_of, modes.main(), numpy_rng(key, 2)))
    may_turn = job.options.whitening == "auto" and job.space.dim > 1
    ensembles = np.clip(min(FIT_POINTS, _MOST_VALUES // job.space.dim) // size, 1, _SKIPPED_STEPS)
    wanted = int(ensembles) * size * (job.space.dim > 1 and not job.chosen_base)
    if job.space.dim > 1:
        product = find_product(rng, evaluate, modes.select(modes.is_heavy), may_turn, wanted)
    if product.draws is None:
        modes = search.finish()
        heavy = modes.select(modes.is_heavy)
        may_group = wanted and job.options.mixture and job.options.whitening in ("auto", "diagonal")
        if may_group and (groups := find_groups(numpy_rng(key, 1), evaluate, heavy)):
            return _in_groups(host_key(key, 2), job, modes, groups, groups.draw(rng, wanted))
        if may_turn and product.axes is None and not modes.complete:
            # Only marginals hold so many modes, so axes that are merely better will do.
            product = Product(independent_axes(rng, evaluate, heavy, is_rough=True))

    state = blank_with_base(job, host_key(key, 2), modes.main().size * bool(modes.complete))
    state = replace(state, modes=modes.astype(job.space.dtype))
    if product.axes is not None:
        state = replace(state, model=state.model.along(product.axes))
    if product.draws is not None:
        # Marginals that are in use get the first try, which saves fitting a mixture.
        state = replace(state, model=state.model.with_mixture(standard_marginals(job.space.dim)))
        return _at_target(_placed(state, product.draws, modes.heaviest[1]), evaluate)
    return at_base(rng, state, job, search.cover(modes), modes.heaviest[0])


def at_base(
    rng: np.random.Generator,
    state: State,
    job: Job,
    cover: tuple[HostArray, HostArray],
    refuge: HostArray,
) -> State:
    """Ready to temper, from the prior or from the Gaussian `cover`. `refuge` has some density."""
    state, draws, factor = _with_base(rng, state, job, *cover)
    positions = _pull_inside(job.evaluator(), draws, refuge)
    inside = (positions == draws).all(axis=1).mean()
    # A base of the user's own may lack its constant.
    log_mass = state.base.log_mass if state.base else np.nan if job.chosen_base else 0
    log_evidence = state.space.cast(log_mass + np.log(inside) if inside else np.nan)
    return _placed(replace(state, log_evidence=log_evidence), positions, factor)


def _in_groups(key: Key, job: Job, modes: Modes, groups: Groups, draws: HostArray) -> State:
    if job.options.field == "steered":  # which has no form for groups, so any network is added
        job = replace(job, options=replace(job.options, field="closed_form"))
    state = blank_with_base(job, key)
    law = fit_groups(state.model.whitening, groups.weights, *groups.lines())
    model = replace(state.model, whitening=law.whitening).with_mixture(law.mixture)
    state = replace(state, model=model, modes=modes.astype(job.space.dtype))
    return _at_target(_placed(state, draws, modes.heaviest[1]), job.evaluator())


def _with_cuts(rng: np.random.Generator, job: Job) -> Job:
    """Open each circle where a short search finds the least mass, so that no mode is split."""
    search, evaluate = job.search(rng), job.evaluator()
    for _ in range(_CUTTING_WAVES):
        modes = search.glance().main()
    draws = _draws_of(modes, rng)
    # Circles that can be swapped must be cut alike, or the swap would no longer show.
    sources = [swap.source for swap in swaps(rng, evaluate, modes)]
    found = np.concatenate([job.starts, modes.centres[:_CUTTING_SEEDS]])
    return replace(job, starts=found).at(with_least_cuts(job.space, draws, sources))


def _draws_of(modes: Modes, rng: np.random.Generator) -> HostArray:
    return modes.draw(rng, rng.choice(modes.size, _MODE_DRAWS, p=modes.shares))


def _with_base(
    rng: np.random.Generator, state: State, job: Job, mean: HostArray, factor: HostArray
) -> tuple[State, HostArray, HostArray]:
    """Temper from the prior, unless it is so vague that the cover saves most of the way.

    Also gives the base's draws, and a factor of their covariance.
    """
    size, dim = np.shape(state.chains.position)
    draws = job.draw_prior(rng, size)
    spread = np.subtract(*np.quantile(draws, [0.84, 0.16], axis=0)) / 2
    has_prior = np.isfinite(spread)
    others = square_factor(factor[~has_prior])
    log_volume = np.log(spread[has_prior]).sum() + np.linalg.slogdet(others)[1]
    is_usable = log_volume - np.linalg.slogdet(factor)[1] < _VAGUEST * np.sqrt(dim)
    if job.chosen_base or (job.options.base and is_usable):
        if job.chosen_base and job.options.initial_positions is not None:
            draws = np.resize(job.starts[1:], draws.shape)
        return replace(state, base=None), draws, np.diag(spread)
    is_boxed = has_prior & (not job.options.base) & is_usable
    if is_boxed.any():
        factor = np.diag(np.where(is_boxed, spread, 0))
        factor[np.ix_(~is_boxed, ~is_boxed)] = others
    mean, inverse = map(state.space.cast, (mean, np.linalg.inv(factor)))
    base = GaussianBase(mean, inverse, is_boxed)
    draws = np.where(is_boxed, draws, mean + rng.normal(size=(size, dim)) @ factor.T)
    return replace(state, base=base), draws, factor


def blank(job: Job, key: Key | None = None, num_modes: int = 0) -> State:
    options, size, dim = job.options, job.ensemble_size, job.space.dim
    key = np.zeros(2, np.uint32) if key is None else key
    floats, zero = partial(np.asarray, dtype=job.space.dtype), np.int32(0)
    capacity = mixture_capacity(dim, num_modes, costs.cheap_components(job.density))
    capacity *= options.mixture
    model = Model.create(host_key(key, 0), job.space, options, capacity)
    points = options.recipe.training.buffer_size
    rows = max(points // size, _FEWEST_ENSEMBLES if points else 1) * size
    return State(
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
        num_fits=zero,
        seed=host_key(key, 1),
        log_evidence=floats(np.nan),
        info=AdaptationInfo._make([*floats([0, np.nan, np.nan, np.nan]), zero, zero]),
    )


def blank_with_base(job: Job, key: Key | None = None, num_modes: int = 0) -> State:
    state, unit = blank(job, key, num_modes), np.eye(job.space.dim, dtype=job.space.dtype)
    base = None if job.options.base else GaussianBase(0 * unit[0], unit, unit[0] < 0)
    tuning = state.tuning._replace(preconditioner=Preconditioner(unit, unit))
    return replace(state, base=base, tuning=tuning).entering(Phase.TEMPERING)


def _placed(state: State, positions: HostArray, factor: HostArray | None = None) -> State:
    if factor is not None:
        preconditioner = Preconditioner(*map(state.space.cast, (factor, np.linalg.inv(factor))))
        state = replace(state, tuning=state.tuning._replace(preconditioner=preconditioner))
    return replace(state, chains=state.chains._replace(position=state.space.cast(positions)))


def _at_target(state: State, evaluate: Evaluator) -> State:
    """The surplus of positions stands in for the steps before a fit: one ensemble misses wells."""
    draws, size = np.asarray(state.chains.position), np.size(state.chains.logdensity)
    values, scores = map(state.space.cast, evaluate(draws))
    filled = map(np.resize, (draws, scores, values), map(np.shape, state.buffer))
    return replace(
        state,
        chains=MALAState(draws[:size], values[:size], scores[:size]),
        buffer=Buffer._make([*filled, np.int32(_SKIPPED_STEPS)]),
        temperature=np.ones((), draws.dtype),
    )


def _pull_inside(evaluate: Evaluator, positions: HostArray, refuge: HostArray) -> HostArray:
    """Move the points that have no density towards `refuge`, which has some."""
    positions, outside = positions.copy(), np.arange(len(positions))
    for shrink in _PULLS:
        outside = outside[np.isneginf(evaluate.values(positions[outside]))]
        if not len(outside):
            break
        positions[outside] = refuge + shrink * (positions[outside] - refuge)
    return positions


def at_best_points(key: Key, job: Job) -> Warmup:
    """A run that stopped in the search has its peaks so far, or else only its starting points."""
    positions, modes = job.starts, Modes.empty(job.space.dim)
    for search in job.latest_search:
        job, modes = job.at(search.evaluate.density.space), search.modes
        positions = modes.centres[resampled(0.5, modes.shares, job.ensemble_size)]
    state = replace(job.options.recipe.blank(job), modes=modes.astype(job.space.dtype))
    positions = np.resize(positions, (job.ensemble_size, job.space.dim))
    return Warmup.of(host_key(key, 1), _placed(state, positions))


def frozen_run(key: Key, job: Job, parameters: dict[str, Any]) -> Warmup:
    """A finished run that has the flow and the local steps of `mfm`'s `parameters`."""
    state, flow = blank(job), parameters["flow"]
    whitening = jax.device_get(flow.whitening)
    network = Switched(Network.of(SumOfFields(flow.fields)), np.bool_(bool(flow.fields)))
    model = replace(state.model, whitening=whitening, mixture=None, marginals=None, network=network)
    local = {name: parameters[name] for name in parameters.keys() & {"step_size", "preconditioner"}}
    state = replace(state, model=model, tuning=state.tuning._replace(**local))
    return Warmup.of(key, state.entering(Phase.FROZEN))._replace(is_done=True)
