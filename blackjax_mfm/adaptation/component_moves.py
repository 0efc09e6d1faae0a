"""Local steps in the shape of a chain's own mixture component, taken from the host.

One preconditioner cannot suit modes that point different ways, or both ends of a curved valley.
"""

from typing import NamedTuple

import numpy as np
from blackjax.mcmc.mala import MALAState

from blackjax_mfm.base import HostArray, choose_rows
from blackjax_mfm.fitting import Draws, Law
from blackjax_mfm.flows import Components, pick
from blackjax_mfm.problem import Evaluator

# Of the noise, in a component's sds. Each chain draws its own, so none needs tuning.
_LOG_STEP_SIZES = float(np.log(0.3)), 0.0


class _View(NamedTuple):
    """Points as their components see them."""

    references: HostArray
    log_weights: HostArray  # the target over the mixture
    slopes: HostArray  # of the log weights, in the references
    components: Components


@np.errstate(all="ignore")
def langevin_step(
    rng: np.random.Generator, law: Law, evaluate: Evaluator, chains: MALAState
) -> MALAState:
    """Crank-Nicolson Langevin in a component that is drawn by its share of the chain's point.

    The proposal leaves the component invariant, so only the law's misfit can reject it.
    """
    chains = MALAState(*map(np.asarray, chains))
    positions, here = np.asarray(chains.position), _view(rng, law, chains)
    size = np.exp(rng.uniform(*_LOG_STEP_SIZES, (len(positions), 1)))
    kept = np.sqrt(1 - size**2)

    def aim(view: _View) -> HostArray:
        return kept * view.references + (1 - kept) * view.slopes

    def log_flux(start: _View, end: _View) -> HostArray:
        noise = (end.references - aim(start)) / size
        return start.log_weights - np.sum(start.references**2 + noise**2, axis=1) / 2

    references = aim(here) + size * rng.normal(size=positions.shape)
    ends, log_dets = law.whitening.pruned().colour(law.mixture.place(references, here.components))
    ends = np.where(np.isfinite(log_dets + ends.sum(axis=1))[:, None], ends, positions)
    ends = ends.astype(positions.dtype)
    proposed = MALAState(ends, *evaluate(ends))
    there = _view(rng, law, proposed, here.components)
    # A NaN compares false, which is a rejection.
    accepted = np.log(1 - rng.random(len(ends))) < log_flux(there, here) - log_flux(here, there)
    return choose_rows(accepted, proposed, chains)


def _view(
    rng: np.random.Generator, law: Law, chains: MALAState, components: Components | None = None
) -> _View:
    positions, values, scores = map(np.asarray, chains)
    mixture, rows = law.mixture, np.arange(len(positions))
    white = law.white(Draws(positions.astype(float), rows, scores, values.astype(float)))
    log_probs, shares = mixture.assign(white.positions)
    if components is None:
        components = pick(shares[:, None], 1 - rng.random((len(rows), 1)))
    slopes = white.scores - mixture.score(white.positions, shares)
    references = mixture.standardised(white.positions, components)
    pulled = mixture.pulled_back(slopes, components)
    return _View(references, white.logdensities - log_probs, pulled, components)
