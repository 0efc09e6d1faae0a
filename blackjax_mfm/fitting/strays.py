"""Give the chains that a mixture leaves out components of their own.

No jump takes such a chain away, or brings another to its place, so it would stay there whatever the
mass of that place.
"""

import numpy as np

from blackjax_mfm.fitting.draws import Draws
from blackjax_mfm.flows import Mixture

_LEAST_EXCESS, _SPREADS = 4.0, 3  # nats, and spreads, by which a stray's log weight stands out
_LEAST_SHARE = 1e-3  # of the draws: a quarter of one chain's


def with_strays_covered(mixture: Mixture, draws: Draws, most: int, capacity: int) -> Mixture:
    """Strays are grouped by their nearest component. The lightest components make any room."""
    if draws.logdensities is None or mixture.size == 1:
        return mixture
    log_probs, shares = mixture.assign(draws.positions)
    log_weights, owners = draws.logdensities - log_probs, shares.argmax(axis=0)
    middle, high = np.quantile(log_weights, [0.5, 0.84])
    is_stray = log_weights > middle + max(_LEAST_EXCESS, _SPREADS * (high - middle))
    weights = np.bincount(owners[is_stray], minlength=mixture.size) / len(owners)
    chosen = np.argsort(-weights)[:most]
    if not len(chosen := chosen[weights[chosen] > _LEAST_SHARE]):
        return mixture
    groups = [draws.positions[is_stray & (owners == k)] for k in chosen]
    scatters = np.array([np.atleast_2d(np.cov(group.T, bias=True)) for group in groups])
    # One stuck chain shows a place, and no shape.
    covariances = scatters + mixture.covariances[chosen]
    covers = Mixture.of(weights[chosen], np.array([x.mean(axis=0) for x in groups]), covariances)
    return mixture.heaviest(capacity - covers.size).joined(covers)
