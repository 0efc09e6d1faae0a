"""Where a few Gaussians fit poorly and splitting them gains nothing, warp the coordinates."""

from dataclasses import replace

import jax

from blackjax_mfm.adaptation.job import Job
from blackjax_mfm.adaptation.shaping import draws_to_fit, reshaped
from blackjax_mfm.adaptation.state import Warmup
from blackjax_mfm.fitting import behind, fit_warp

_MOST_COMPONENTS = 12  # more overlap, and then have skews of their own that the target lacks
_POOR_FIT, _CLEAR_GAIN = 1.0, 0.7  # a misfit, and the share of it that a warp may leave


def warp(run: Warmup, job: Job) -> Warmup:
    """Once, after the last refit. It takes the place of a non-centring layer that is not used."""
    model, law = run.state.model, run.state.model.law()
    is_short = law.mixture.size <= _MOST_COMPONENTS and not law.mixture.is_marginals
    if not (is_short and model.whitening.noncentring and not law.layer):
        return run
    draws = draws_to_fit(run.state)
    if not (misfit := draws.misfit(law.log_prob(draws.positions))) > _POOR_FIT:
        return run
    layer = fit_warp(draws, law.mixture.assign(law.white_points(draws.positions))[1])
    if (layer := jax.tree.map(job.space.cast, layer)) is None:
        return run
    start = law.mixture.carried(lambda white: law.white_points(layer.inward(law.points(white))[0]))
    bare = replace(model, whitening=replace(model.whitening, noncentring=None)).with_mixture(start)
    model, fit = reshaped(bare, behind(draws, layer)[0], job.options, (law.factor, law.inverse))
    if not fit.misfit < _CLEAR_GAIN * misfit:
        return run
    path, whitening = jax.tree.map(job.space.cast, model.path), replace(model.whitening, warp=layer)
    model = replace(model, path=path, whitening=whitening).with_mixture(fit.law.mixture)
    return run.with_state(model=model, scales=jax.tree.map(job.space.cast, fit.scales))
