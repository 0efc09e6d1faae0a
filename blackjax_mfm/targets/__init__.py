"""Example densities, with exact answers where they exist."""

from collections.abc import Callable

from blackjax_mfm.targets.cox import log_gaussian_cox
from blackjax_mfm.targets.field import allen_cahn
from blackjax_mfm.targets.mixtures import (
    four_modes,
    gaussian_mixture,
    gmm40,
    sixteen_modes,
    two_unequal_modes,
)
from blackjax_mfm.targets.neal import funnel
from blackjax_mfm.targets.target import Target
from blackjax_mfm.targets.wells import many_well

BY_NAME: dict[str, Callable[[], Target]] = {
    "4-mode": four_modes,
    "16-mode": sixteen_modes,
    "gmm-40": gmm40,
    "two-modes": two_unequal_modes,
    "many-well": many_well,
    "allen-cahn": allen_cahn,
    "funnel": funnel,
    "cox": log_gaussian_cox,
}

__all__ = [
    "BY_NAME",
    "Target",
    "allen_cahn",
    "four_modes",
    "funnel",
    "gaussian_mixture",
    "gmm40",
    "log_gaussian_cox",
    "many_well",
    "sixteen_modes",
    "two_unequal_modes",
]
