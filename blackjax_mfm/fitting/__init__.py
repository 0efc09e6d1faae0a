"""Draws go in; a whitening, a mixture or marginals come out. All is NumPy."""

from blackjax_mfm.fitting.cuts import with_least_cuts
from blackjax_mfm.fitting.draws import Draws
from blackjax_mfm.fitting.groups import fit_groups
from blackjax_mfm.fitting.hierarchy import NONCENTRING_MAX_DIM, behind
from blackjax_mfm.fitting.law import Law
from blackjax_mfm.fitting.marginals import standard_marginals
from blackjax_mfm.fitting.mixture_growth import CLOSE_FIT, fit_mixture, is_large, mixture_capacity
from blackjax_mfm.fitting.mixture_matching import match_mixture
from blackjax_mfm.fitting.mixture_updates import expectation_maximisation
from blackjax_mfm.fitting.preconditioner import (
    NUM_STEP_FACTORS,
    refit_preconditioner,
    step_size_factors,
)
from blackjax_mfm.fitting.quick_fit import quick_mixture
from blackjax_mfm.fitting.scales import Scales, clock, local_scales
from blackjax_mfm.fitting.selection import Fit, refit_law
from blackjax_mfm.fitting.warps import fit_warp
