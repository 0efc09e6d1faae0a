"""The stages of a step that run on the host, in float64."""

from dataclasses import replace
from typing import Any

import numpy as np
from blackjax.mcmc.mala import MALAState

from blackjax_mfm.adaptation.draws import Draws
from blackjax_mfm.adaptation.mixture import Mixture
from blackjax_mfm.adaptation.mixture_fit import CLOSE_FIT
from blackjax_mfm.adaptation.modes import reseed
from blackjax_mfm.adaptation.options import Options
from blackjax_mfm.adaptation.preconditioning import refit_preconditioner, step_size_factors
from blackjax_mfm.adaptation.shaping import reshape
from blackjax_mfm.adaptation.state import AdaptationState, Phase, Tuning
from blackjax_mfm.base import host_array, numpy_rng
from blackjax_mfm.kernels.local import Preconditioner

ROUND = 12  # steps between refits
FIRST_REFIT = 8
_MAX_ROUNDS = 24
_STEADY_GAIN = 0.02
_STEADY_FRONTIER = 1e-3
_STEADY_ROUNDS = 2
FIT_POINTS = 8192


def is_due(state: AdaptationState) -> Any:
    return (state.phase < Phase.TRAINING.value) & (state.buffer.num_pushes % ROUND == FIRST_REFIT)


def precondition(parts: tuple[MALAState, Tuning]) -> tuple[MALAState, Tuning]:
    """Takes no more of the state than it needs, since it runs at every temperature."""
    chains, tuning = parts
    positions, _, scores = (np.asarray(part, float) for part in chains)
    return chains, _preconditioned(tuning, Draws(positions, np.arange(len(positions)), scores))


def reseed_modes(state: AdaptationState) -> AdaptationState:
    positions = reseed(numpy_rng(state.seed), state.modes, np.asarray(state.chains.position))
    return replace(state, chains=state.chains._replace(position=positions))


def refit_flow(state: AdaptationState, options: Options) -> AdaptationState:
    """Refit to the later draws, and move on to training once that gains nothing."""
    (size, dim), pushes = np.shape(state.chains.position), int(state.buffer.num_pushes)
    wanted = max(FIT_POINTS, 8 * dim) // size
    draws = state.buffer.latest(size, int(np.clip(wanted, 2, max(pushes * 2 // 3, 6))))
    tuning = _preconditioned(state.tuning, draws.select(slice(-max(4096, 2 * dim), None)))

    guess, modes = None, state.modes
    if modes.complete and state.phase == Phase.TEMPERING:
        factors = modes.factors.astype(float)
        guess = Mixture(modes.shares, modes.centres.astype(float), factors @ factors.mT)
    frame: Any = tuning.preconditioner
    shape = reshape(state.model, draws, options, frame, guess)

    # Noise alone moves the held-out likelihood of a larger model by more.
    steady = state.phase == Phase.SHAPING and shape.gain < _STEADY_GAIN * max(1, dim / 10)
    steady &= shape.frontier < _STEADY_FRONTIER or not shape.model.has_field
    steady_rounds = state.steady_rounds + 1 if steady else 0
    close = state.phase == Phase.SHAPING and shape.misfit < CLOSE_FIT and shape.gain < 0.1
    done = close or steady_rounds >= _STEADY_ROUNDS or pushes > _MAX_ROUNDS * ROUND
    return replace(
        state,
        tuning=tuning,
        model=shape.model,
        scales=shape.scales,
        phase=host_array(Phase.TRAINING if done else Phase.SHAPING, np.int32),
        steady_rounds=host_array(steady_rounds, np.int32),
    )


def _preconditioned(tuning: Tuning, draws: Draws) -> Tuning:
    assert tuning.preconditioner is not None and draws.scores is not None
    old = (np.asarray(matrix, float) for matrix in tuning.preconditioner)
    matrices: Any = refit_preconditioner(next(old), next(old), draws.positions, draws.scores)
    factors: Any = step_size_factors(matrices[0], draws.scores)
    return tuning._replace(preconditioner=Preconditioner(*matrices), step_size_factors=factors)
