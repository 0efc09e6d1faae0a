"""What changes in the first state if the target is a product of independent coordinates."""

from dataclasses import replace
from typing import Any

import numpy as np
from blackjax.mcmc.mala import MALAState

from blackjax_mfm.adaptation import independence
from blackjax_mfm.adaptation.climb import Evaluate
from blackjax_mfm.adaptation.modes import Modes
from blackjax_mfm.adaptation.options import Options
from blackjax_mfm.adaptation.refits import FIRST_REFIT, FIT_POINTS, ROUND
from blackjax_mfm.adaptation.scan import Scan
from blackjax_mfm.adaptation.state import AdaptationState, Buffer
from blackjax_mfm.base import HostArray, host_array
from blackjax_mfm.kernels.local import Preconditioner

_SKIPPED_STEPS = FIRST_REFIT + 3 * ROUND - 1  # the next step makes a fit, on many ensembles
_MOST_VALUES = 2**21


def use_independence(
    rng: np.random.Generator,
    evaluate: Evaluate,
    state: AdaptationState,
    options: Options,
    modes: Modes,
) -> AdaptationState:
    """Whiten along independent axes; and skip tempering if it could lose one of their modes."""
    (centre, factor), axes = modes.heaviest, None
    if options.whitening == "auto" and len(centre) <= independence.MAX_DIM:
        axes = independence.independent_axes(rng, evaluate, modes)
    if axes is None:
        axes = np.diag(np.linalg.norm(factor, axis=1))
    else:
        state = replace(state, model=state.model.along(axes))
    if options.base or not independence.is_product(rng, evaluate, modes, axes):
        return state
    scan = Scan.through(evaluate, centre, axes, modes)
    if scan.fewest_modes <= len(modes.centres):
        return state
    state = replace(state, modes=state.modes._replace(complete=np.array(False)))
    size = np.size(state.chains.logdensity)
    wanted = min(FIT_POINTS, _MOST_VALUES // len(centre))
    ensembles = int(np.clip(wanted // size, 1, _SKIPPED_STEPS))
    draws = scan.target_draws(rng, evaluate, modes, ensembles * size)
    return state if draws is None else _at_target(state, draws, evaluate, factor)


def _at_target(
    state: AdaptationState, draws: HostArray, evaluate: Evaluate, factor: HostArray
) -> AdaptationState:
    """`draws` also stand in for the steps before the first fit: one ensemble misses rare wells."""

    def floats(*values: Any) -> Any:
        return [np.asarray(value, state.space.dtype) for value in values]

    positions, values, scores = floats(draws, *evaluate(draws))
    size, pushes = np.size(state.chains.logdensity), host_array(_SKIPPED_STEPS, np.int32)
    filled = map(np.resize, (positions, scores, values), map(np.shape, state.buffer))
    preconditioner = Preconditioner(*floats(factor, np.linalg.inv(factor)))
    return replace(
        state,
        chains=MALAState(positions[:size], values[:size], scores[:size]),
        # Marginals that are in use get the first try, which saves fitting a mixture.
        model=replace(state.model, uses_marginals=host_array(bool(state.model.marginals), bool)),
        buffer=Buffer._make([*filled, pushes]),
        tuning=state.tuning._replace(preconditioner=preconditioner),
        temperature=host_array(1, state.space.dtype),
    )
