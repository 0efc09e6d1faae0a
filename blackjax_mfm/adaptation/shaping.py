"""Shape: refit the preconditioner, and the parts of the flow that need no training."""

from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
from blackjax.mcmc.mala import MALAState
from scipy.special import logsumexp

from blackjax_mfm.adaptation.job import Job, Turn
from blackjax_mfm.adaptation.model import Model
from blackjax_mfm.adaptation.options import Options
from blackjax_mfm.adaptation.state import Phase, State, Tuning, Warmup
from blackjax_mfm.base import Flag, HostArray
from blackjax_mfm.exploration import Modes, square_factor
from blackjax_mfm.fitting import (
    CLOSE_FIT,
    Draws,
    Fit,
    Law,
    Scales,
    clock,
    is_large,
    local_scales,
    refit_law,
    refit_preconditioner,
    step_size_factors,
)
from blackjax_mfm.flows import Mixture
from blackjax_mfm.kernels import Preconditioner

ROUND = 12  # steps between refits
FIRST_REFIT = 8
FIT_POINTS = 8192  # or more in many dimensions
_DRAWS_A_DIMENSION = 8
_FEWEST_ENSEMBLES, _EARLY_ENSEMBLES = 2, 6  # later fits leave out the first third of the steps
_PRECONDITIONER_POINTS = 4096
_WALLED = 9  # a mode's squared scores are this many times shorter than its Gaussian's
_WALL_VALUES = 2**18  # of its scores, which are plenty to tell
_MAX_ROUNDS = 24
_STEADY_GAIN = 0.02  # nats a draw, for each ten dimensions: noise alone moves a fit by as much
_CLOSING_GAIN = 0.1  # a close fit that gained less is final
_FAIR_FIT = 0.25  # a misfit that leaves three quarters of the flow moves accepted
_STEADY_FRONTIER = 1e-3
# A poor fit leaves chains stuck by chance, and covering them always gains about this much.
_POOR_FIT, _GAIN_NOISE, _FRONTIER_NOISE = 2.0, 0.13, 0.03
_STEADY_ROUNDS = 2


def is_due(state: State) -> Flag:
    return ~Phase.SHAPING.is_past(state) & (state.buffer.num_pushes % ROUND == FIRST_REFIT)


def precondition(state: State, turn: Turn) -> State:
    def on_host(parts: tuple[MALAState, Tuning]) -> tuple[MALAState, Tuning]:
        positions, _, scores = (np.asarray(part, float) for part in parts[0])
        return parts[0], _preconditioned(parts[1], Draws(positions, np.r_[: len(scores)], scores))

    # No more of the state than it needs, since it runs at every temperature.
    return replace(state, tuning=turn.runner.on_host(on_host, (state.chains, state.tuning))[1])


def refit(state: State, turn: Turn) -> State:
    """Refit to the later draws, and move on to training once that gains nothing."""
    return turn.runner.on_host(partial(_refit, job=turn.job), state)


def reshaped(model: Model, draws: Draws, options: Options, *hints: Any) -> tuple[Model, Fit]:
    fit = refit_law(model.law(), draws, options.whitening, model.capacity, *hints)
    return with_law(model, fit.law, fit.scales, options), fit


def with_law(model: Model, law: Law, scales: Scales, options: Options) -> Model:
    path = model.path if options.path else clock(law.mixture, scales)
    return replace(model, whitening=law.whitening, path=path).with_mixture(law.mixture)


def with_mixture(state: State, mixture: Mixture, job: Job) -> State:
    """For a change between steps, behind the same whitening."""
    law = state.model.law()._replace(mixture=mixture)
    model = with_law(state.model, law, state.scales, job.options)
    model = replace(model, path=jax.tree.map(job.space.cast, model.path))
    return replace(state, model=model.with_mixture(mixture))


def draws_to_fit(state: State) -> Draws:
    (size, dim), pushes = np.shape(state.chains.position), int(state.buffer.num_pushes)
    wanted = max(FIT_POINTS, _DRAWS_A_DIMENSION * dim) // size
    count = np.clip(wanted, _FEWEST_ENSEMBLES, max(pushes * 2 // 3, _EARLY_ENSEMBLES))
    return state.buffer.latest(size, int(count))


def _refit(state: State, job: Job) -> State:
    draws, dim, pushes = draws_to_fit(state), state.space.dim, int(state.buffer.num_pushes)
    latest = draws.select(slice(-max(_PRECONDITIONER_POINTS, 2 * dim), None))
    tuning, is_first = _preconditioned(state.tuning, latest), Phase.TEMPERING.is_current(state)

    if state.modes.complete:
        tuning = tuning._replace(step_size_factors=_within_walls(tuning, state.modes, latest))
    guess = _guess(state.modes, draws) if state.modes.complete and is_first else None
    hints = tuning.preconditioner, guess, not state.modes.complete
    model, fit = reshaped(state.model, draws, job.options, *hints)

    poorness = min(fit.misfit / _POOR_FIT, 1)
    steady = not is_first and fit.gain < _STEADY_GAIN * max(1, dim / 10) + _GAIN_NOISE * poorness
    steady &= fit.frontier < _STEADY_FRONTIER + _FRONTIER_NOISE * poorness or not model.has_field
    # A law that cannot grow needs no second steady round.
    rounds = state.steady_rounds + steady * (1 + (is_large(fit.law.mixture) or not model.capacity))
    close = not is_first and fit.misfit < CLOSE_FIT and fit.gain < _CLOSING_GAIN
    close |= not is_first and fit.law.mixture.num_groups > 1  # groups are never refitted
    # Among several modes, it takes flow moves to set the weights that the next fit sees.
    close |= bool(job.meter.is_thrifty) and state.modes.main().size == 1 and fit.misfit < CLOSE_FIT
    is_fair = fit.misfit < _FAIR_FIT and fit.gain < _CLOSING_GAIN / 2
    close |= is_fair and fit.frontier < _STEADY_FRONTIER
    done = close or rounds >= _STEADY_ROUNDS or pushes > _MAX_ROUNDS * ROUND
    state = replace(state, tuning=tuning, model=model, scales=fit.scales, steady_rounds=rounds)
    return state.entering(Phase.TRAINING if done else Phase.SHAPING)


def _within_walls(tuning: Tuning, modes: Modes, draws: Draws) -> HostArray:
    """Step sizes that also suit a mode which is narrow though its scores are not long."""
    assert tuning.preconditioner is not None and draws.scores is not None
    modes, factor = modes.astype(float).main(), np.asarray(tuning.preconditioner.factor, float)
    (owners, is_within), scores = modes.owners(draws.positions), draws.scores.copy()
    for k in np.unique(owners[is_within]):
        rows = np.flatnonzero(is_within & (owners == k))
        offsets, inverse = draws.positions[rows] - modes.centres[k], modes.inverses[k]
        some = slice(max(_WALL_VALUES // len(factor), 1))
        pulls, own = offsets[some] @ inverse.T @ inverse, scores[rows[some]]
        if np.sum((pulls @ factor) ** 2) > _WALLED * np.sum((own @ factor) ** 2):
            scores[rows] = offsets @ inverse.T @ inverse
    return step_size_factors(factor, scores)


def _guess(modes: Modes, draws: Draws) -> Mixture:
    """The modes' Gaussians, and one for the chains that they leave out: not all mass has a peak."""
    modes = modes.astype(float).main()
    strays = draws.positions[~modes.owners(draws.positions)[1]]
    if not len(strays):
        return modes.mixture()
    centre = strays.mean(axis=0)
    columns = np.hstack([(strays - centre).T / np.sqrt(len(strays)), modes.heaviest[1]])
    log_mass = logsumexp(modes.log_masses) + np.log(len(strays) / len(draws.positions))
    rest = Modes.of(centre[None], square_factor(columns)[None], np.array([log_mass]), np.zeros(1))
    return modes.add(rest).mixture()


def _preconditioned(tuning: Tuning, draws: Draws) -> Tuning:
    assert tuning.preconditioner is not None and draws.scores is not None
    old = (np.asarray(matrix, float) for matrix in tuning.preconditioner)
    matrices = refit_preconditioner(next(old), next(old), draws.positions, draws.scores)
    factors = step_size_factors(matrices[0], draws.scores)
    return tuning._replace(preconditioner=Preconditioner(*matrices), step_size_factors=factors)


def with_scales_of_chains(run: Warmup, job: Job) -> Warmup:
    """For a run that goes on from its chains and flow alone."""
    if not job.options.recipe.training.reduces_variance:
        return run
    positions, _, scores = (np.asarray(part, float) for part in run.state.chains)
    white = run.state.model.law().white(Draws(positions, np.r_[: len(scores)], scores))
    scales = local_scales(white, rotate=False)
    scales = scales._replace(axes=run.state.scales.axes)
    return run.with_state(scales=jax.tree.map(lambda x: x.astype(job.space.dtype), scales))
