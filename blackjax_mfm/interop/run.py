"""Sample a translated model, and restate the result in the model's own variables."""

import dataclasses
import warnings
from typing import Any

import jax
from jaxtyping import PRNGKeyArray

from blackjax_mfm.base import MFMWarning
from blackjax_mfm.interop import circles
from blackjax_mfm.interop.pointwise import Pointwise
from blackjax_mfm.interop.translation import Translation
from blackjax_mfm.problem import ModelPrior
from blackjax_mfm.sampling import Result, sample


def run(key: PRNGKeyArray, model: Translation, log_likelihood: bool, **options: Any) -> Result:
    if not isinstance(log_likelihood, bool):
        raise TypeError(f"log_likelihood must be True or False, got {log_likelihood!r}")
    if log_likelihood and not model.observed:
        raise ValueError("log_likelihood=True needs a model with an observed variable")
    for note in model.notes:
        warnings.warn(note, MFMWarning, stacklevel=3)
    options |= circles.limits(key, model, options.get("bounds"), options.get("periodic"))
    prior = model.prior() if options.get("base") is None else None
    if prior and circles.suits(key, prior, model, options):
        options["base"] = ModelPrior(*prior)
    result = sample(key, model.logdensity_fn, model.start, **options)

    positions = result.samples
    keys = jax.random.split(jax.random.fold_in(key, 1), jax.tree.leaves(positions)[0].shape[:2])
    # A chain at a time, since a deterministic can be as large as the data.
    values = jax.lax.map(lambda chain: jax.vmap(model.postprocess)(*chain), (keys, positions))
    pointwise = Pointwise(model.log_likelihood, positions, values)
    if log_likelihood:
        pointwise()
    return dataclasses.replace(
        result,
        samples=values,
        warnings=model.notes + result.warnings,
        _periods=circles.restated(result._periods, model),
        _labels=model.labels,
        _observed=model.observed,
        _log_likelihood=pointwise,
        _exports_log_likelihood=log_likelihood,
    )
