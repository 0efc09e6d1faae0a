"""Whether draws of unknown origin follow the target, as weighted draws of the flow show it.

Chains that cross freely pass R-hat even if they were run on another density, or edited since.
"""

import numpy as np
from scipy.special import softmax

from blackjax_mfm.adaptation import HostFlow
from blackjax_mfm.base import HostArray
from blackjax_mfm.diagnostics import effective_fraction
from blackjax_mfm.problem import Evaluator
from blackjax_mfm.sampling.draws import Step

_DRAWS = 4096  # a good flow then shows a share that is off by about 0.05
_LEAST_ESS = 0.05  # below this, the weights' own errors cannot be estimated
_LEVELS = np.linspace(0.05, 0.95, 19)  # quantiles of the draws, at which shares are compared
_FLAT = 0.01  # an sd of the log density, in nats
_ERRORS, _LEAST_GAP = 5.5, 0.02  # a gap must pass both: there can be 10^5 comparisons


def disagreement(
    rng: np.random.Generator, flow: HostFlow, evaluate: Evaluator, survey: Step, names: list[str]
) -> list[str]:
    """A warning, if the marginal of a coordinate or of the log density is not the target's."""
    weighed = flow.finer().weigh(rng.normal(size=(_DRAWS, len(names))), evaluate)
    if not effective_fraction(weighed.log_weights) >= _LEAST_ESS:
        return []
    weights = softmax(weighed.log_weights)
    ours = [*np.moveaxis(survey.coordinates, -1, 0), survey.logdensity]
    theirs = [*weighed.positions.T, weighed.logdensities]
    # A density that is flat but for rounding has no quantiles to speak of.
    is_flat = bool(survey.logdensity.std() < _FLAT)
    gaps = [_gap(x, y, weights) for x, y in zip(ours, theirs, strict=True)][: len(ours) - is_flat]
    if not max(gaps):
        return []
    return [
        f"The draws do not follow the density: in {[*names, 'the log density'][np.argmax(gaps)]}, "
        f"about {max(gaps):.0%} of them are not where the flow's weighted draws put the mass, so "
        "weights may be wrong. Drop early draws, run longer, and pass the density that made them."
    ]


def _gap(draws: HostArray, others: HostArray, weights: HostArray) -> float:
    """The largest difference in the share below a level that errors do not explain, or 0."""
    levels = np.quantile(draws, _LEVELS)
    by_chain, is_below = (draws[..., None] <= levels).mean(axis=1), others[:, None] <= levels
    drawn, expected = by_chain.mean(axis=0), weights @ is_below
    # The second term stands in where few weighted draws fall on one side.
    noise = np.maximum(
        weights**2 @ (is_below - expected) ** 2, weights @ weights * drawn * (1 - drawn)
    )
    errors = np.sqrt(noise + by_chain.var(axis=0, ddof=1) / len(draws))
    gaps = np.abs(drawn - expected)
    return float(gaps.max(where=gaps > np.maximum(_ERRORS * errors, _LEAST_GAP), initial=0))
