"""Measures of sample quality. They take arrays, and know nothing of the sampler."""

from blackjax_mfm.diagnostics.discrepancy import KSD, ksd, mmd
from blackjax_mfm.diagnostics.importance import effective_fraction

__all__ = ["KSD", "effective_fraction", "ksd", "mmd"]
