"""Effective draws of a mode indicator, measured against the exact mode weights.

Autocorrelation cannot see a mode that a chain never visits. The error against the right answer
can: n independent draws estimate a weight p with mean squared error p(1 - p) / n.
"""

from typing import Any

import numpy as np
from jaxtyping import Bool, Float

EFFECTIVE_DRAWS = 10_000

Weights = Float[np.ndarray, " modes"]
Indicators = Bool[np.ndarray, "chain draw modes"]


def weight_errors(indicators: Indicators, exact: Weights) -> dict[str, Any]:
    weights = indicators.mean((0, 1))
    errors = np.abs(weights - exact)
    is_one_hot = len(exact) > 1 and (indicators.sum(-1) == 1).all()
    return {
        "weights": weights.tolist(),
        "exact_weights": exact.tolist(),
        "weight_error": float(errors.max()),
        "total_variation": float(errors.sum() / 2) if is_one_hot else None,
    }


def replicate_ess(estimates: Float[np.ndarray, "replicate modes"], exact: Weights) -> Weights:
    """Effective draws in one chain, for each indicator."""
    squared_error = np.mean((estimates - exact) ** 2, axis=0)
    ess = exact * (1 - exact) / np.maximum(squared_error, 1e-30)
    # Missing a rare mode altogether gives a small error, but is worth nothing.
    return np.where(estimates.any(0), ess, 0.0)


def chain_ess(indicators: Indicators, exact: Weights) -> float:
    """Median over indicators of the effective draws in all chains, at most the number of draws."""
    num_chains, num_draws, _ = indicators.shape
    per_chain = np.median(replicate_ess(indicators.mean(1), exact))
    return float(num_chains * min(per_chain, num_draws))


def chain_efficiency(indicators: Indicators, exact: Weights) -> dict[str, Any]:
    """The ESS, and whether running longer would raise it."""
    ess = chain_ess(indicators, exact)
    # Four times the draws give four times the ESS if chains mix, and no more if they are stuck
    # or biased. Halfway between, on a log scale, decides.
    early_ess = chain_ess(indicators[:, : max(indicators.shape[1] // 4, 1)], exact)
    crossed = (indicators != indicators[:, :1]).any((1, 2))
    return {
        "ess": ess,
        "first_quarter_ess": early_ess,
        "chains_crossing": float(crossed.mean()),
        "is_mixing": bool(crossed.any() and (ess >= EFFECTIVE_DRAWS or ess > 2 * early_ess)),
    }


def cost_to_effective_draws(costs: dict[str, Any], ess: float, is_mixing: bool) -> dict[str, Any]:
    """All of setup, plus production scaled to `EFFECTIVE_DRAWS`; `None` if it never gets there."""

    def total(unit: str) -> float | None:
        if not is_mixing or ess == 0:
            return None
        return costs[f"setup_{unit}"] + costs[f"production_{unit}"] * EFFECTIVE_DRAWS / ess

    return {
        "seconds_to_10k": total("seconds"),
        "evaluations_to_10k": total("evaluations"),
    }
