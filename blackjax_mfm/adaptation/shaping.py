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
from blackjax_mfm.base import Flag, numpy_rng
from blackjax_mfm.exploration import Modes, square_factor
from blackjax_mfm.fitting import (
    CLOSE_FIT,
    Draws,
    Fit,
    Law,
    Scales,
    clock,
    expectation_maximisation,
    local_scales,
    match_mixture,
    quick_mixture,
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
_MOST_FITS = 6
_CLEAR_GAIN = 0.5  # nats a draw: the search knows of light modes that no held-out draw is in
_TRIAL_ROUNDS = 8  # of EM, as many as a quick fit has
_STEADY_GAIN = 0.03  # nats a draw, for each ten dimensions: noise alone moves a fit by as much
# A poor fit leaves points stuck by chance, and covering them always gains about this much.
_POOR_FIT, _GAIN_NOISE = 2.0, 0.15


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
    return turn.runner.on_host(partial(refitted, job=turn.job), state)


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


def fit_points(dim: int) -> int:
    return max(FIT_POINTS, _DRAWS_A_DIMENSION * dim)


def draws_to_fit(state: State) -> Draws:
    (size, dim), pushes = np.shape(state.chains.position), int(state.buffer.num_pushes)
    wanted = fit_points(dim) // size
    # A population's draws are all of the target, but an ensemble's first ones lag.
    most = pushes if state.population is not None else max(pushes * 2 // 3, _EARLY_ENSEMBLES)
    count = np.clip(wanted, _FEWEST_ENSEMBLES, most)
    return state.buffer.latest(size, int(count))


def refitted(state: State, job: Job) -> State:
    draws, dim, tuning = draws_to_fit(state), state.space.dim, state.tuning
    is_first = Phase.TEMPERING.is_current(state)
    # Tempering has not followed the shape if it took no gradients.
    is_easy = is_first and state.portfolio is not None and state.portfolio.is_easy
    if state.modes.size and (is_easy or draws.scores is None):
        pair = state.modes.heaviest[1], np.linalg.inv(state.modes.heaviest[1])
        tuning = tuning._replace(preconditioner=Preconditioner(*pair))
    if draws.scores is not None:
        latest = draws.select(slice(-max(_PRECONDITIONER_POINTS, 2 * dim), None))
        tuning = _preconditioned(tuning, latest)
    guess = _guess(numpy_rng(state.seed, 1), state, draws) if is_first else None
    model, fit = reshaped(state.model, draws, job.options, tuning.preconditioner, guess)
    if job.meter.is_thrifty:  # its draws are few, and the values at them are paid for
        matched = match_mixture(fit.law.mixture, fit.law.white(draws), model.capacity)
        fit = fit._replace(law=fit.law._replace(mixture=matched))
        model = with_law(model, fit.law, fit.scales, job.options)

    noise = _STEADY_GAIN * max(1, dim / 10) + _GAIN_NOISE * min(fit.misfit / _POOR_FIT, 1)
    # The marginals of a neck guess at its depth, until draws have followed them there.
    is_close = fit.misfit < CLOSE_FIT and not (fit.law.layer and fit.law.mixture.is_marginals)
    is_done = is_close or (not is_first and fit.gain < noise)
    is_done |= state.num_fits + 1 >= _MOST_FITS
    tuning, path, scales = jax.tree.map(state.space.cast, (tuning, model.path, fit.scales))
    model = replace(model, path=path).with_mixture(fit.law.mixture)
    state = replace(state, tuning=tuning, model=model, scales=scales, num_fits=state.num_fits + 1)
    return state.entering(Phase.TRAINING if is_done else Phase.SHAPING)


def _guess(rng: np.random.Generator, state: State, draws: Draws) -> Mixture | None:
    """The search's Gaussians, unless held-out draws find a quick fit clearly likelier."""
    train, held = draws.split()
    listed = _of_modes(state.modes, train) if state.modes.size else None
    mean, scale = train.positions.mean(axis=0), train.positions.std(axis=0) + 1e-300
    if (quick := quick_mixture(rng, (train.positions - mean) / scale)).size == 1:
        return listed
    quick = quick.mapped(np.diag(scale), mean)
    if listed is None:
        return quick
    needed = quick.log_prob(held.positions).mean() - _CLEAR_GAIN
    if listed.log_prob(held.positions).mean() > needed:
        return listed
    # On a curved sheet they start far too thin, but unlike a quick fit they miss no light mode.
    fitted = expectation_maximisation(listed, train.positions, _TRIAL_ROUNDS)
    return listed if fitted.log_prob(held.positions).mean() > needed else quick


def _of_modes(modes: Modes, draws: Draws) -> Mixture:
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
