"""What changes in the first state if the target is a product of independent coordinates."""

from dataclasses import replace
from typing import Any

import numpy as np
from blackjax.mcmc.mala import MALAState

from blackjax_mfm.adaptation import independence
from blackjax_mfm.adaptation.climb import Evaluate
from blackjax_mfm.adaptation.modes import Modes
from blackjax_mfm.adaptation.options import Options
from blackjax_mfm.adaptation.scan import Scan
from blackjax_mfm.adaptation.state import AdaptationState
from blackjax_mfm.base import host_array
from blackjax_mfm.kernels.local import Preconditioner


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
    draws = scan.target_draws(rng, evaluate, modes, np.size(state.chains.logdensity))
    if draws is None:
        return state

    def floats(*values: Any) -> Any:
        return [np.asarray(value, state.space.dtype) for value in values]

    preconditioner = Preconditioner(*floats(factor, np.linalg.inv(factor)))
    return replace(
        state,
        chains=MALAState(*floats(draws, *evaluate(draws))),
        tuning=state.tuning._replace(preconditioner=preconditioner),
        temperature=host_array(1, state.space.dtype),
    )
