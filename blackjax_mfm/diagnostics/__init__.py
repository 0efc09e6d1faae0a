"""Measures of sample quality. Arrays go in, and figures and warnings come out.

Nothing here knows the sampler. Only `__all__` is public.
"""

from blackjax_mfm.diagnostics.advice import (
    NESTED_RHAT_LIMIT,
    STANDSTILL,
    TRUSTED_ESS,
    WEIGHTED_DRAWS,
    Measurements,
    unfinished_tempering,
    warnings_for,
)
from blackjax_mfm.diagnostics.discrepancy import KSD, ksd, mmd
from blackjax_mfm.diagnostics.importance import (
    bridge_estimate,
    effective_fraction,
    importance_estimate,
    largest_shift,
    mass_beyond_weights,
    weight_spread,
)
from blackjax_mfm.diagnostics.mixing import (
    effective_draws,
    held_chains,
    longest_standstill,
    nested_rhat,
    widest_projection,
)

__all__ = ["KSD", "effective_fraction", "ksd", "mmd"]
