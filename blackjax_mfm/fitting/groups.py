"""Marginals for each of several groups, from the density on lines through them."""

from dataclasses import replace

import numpy as np
from jaxtyping import Float

from blackjax_mfm.base import HostArray
from blackjax_mfm.fitting.law import Law
from blackjax_mfm.fitting.marginals import histograms, maximum_likelihood
from blackjax_mfm.flows import GroupedMarginals, Whitening

_COMPONENTS, _ROUNDS = 12, 60  # a line has no noise to overfit, and shows tails over many scales
_DRAWS = 1e7  # that a line counts for, so that no prior blurs its far tails

Lines = Float[np.ndarray, "groups dim cells"]


def fit_groups(
    like: Whitening, weights: HostArray, anchors: HostArray, widths: HostArray, *cells: Lines
) -> Law:
    """`cells` are offsets from the `anchors`, in `widths`, and their masses.

    The whitening has the arrays of `like`, and turns nothing.
    """
    offsets, masses = (x.reshape(anchors.size, -1) for x in cells)
    fit = maximum_likelihood(*histograms(offsets, _DRAWS * masses), _COMPONENTS, _ROUNDS)
    mean = weights @ anchors
    scale = np.sqrt(weights @ ((anchors - mean) ** 2 + widths**2))
    centres, units = ((anchors - mean) / scale).ravel(), (widths / scale).ravel()
    white = centres + units * fit.means, fit.log_scales + np.log(units)
    law = GroupedMarginals(fit.log_weights, *white, group_log_weights=np.log(weights))
    mean, log_scale = (x.astype(like.mean.dtype) for x in (mean, np.log(scale)))
    return Law.of(replace(like, mean=mean, log_scale=log_scale), law.astype(float))
