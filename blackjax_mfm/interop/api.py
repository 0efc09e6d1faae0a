"""Translate a model, sample it, and restate the result in the model's own variables."""

import dataclasses
import operator
import warnings
from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from blackjax_mfm.base import MFMWarning
from blackjax_mfm.checks import check_key, require
from blackjax_mfm.interop import circles
from blackjax_mfm.interop.saturation import saturation_warnings
from blackjax_mfm.interop.translation import Translation, Variables
from blackjax_mfm.problem import ModelPrior, shared_jit
from blackjax_mfm.sampling import Best, Pointwise, Result, sample


def sample_numpyro(
    key: PRNGKeyArray,
    model: Callable[..., Any],
    model_args: Sequence[Any] = (),
    model_kwargs: Mapping[str, Any] | None = None,
    *,
    log_likelihood: bool = False,
    **options: Any,
) -> Result:
    """`sample` for `model(*model_args, **model_kwargs)`, with its options.

    Draws have the sites' names and constrained scale, deterministic and enumerated sites
    included, and plates name the ArviZ dimensions. With `log_likelihood`, `to_arviz()` has that
    group. `Result.parameters` act on NumPyro's unconstrained variables.
    """
    require("numpyro.infer.util", extra="numpyro")
    from blackjax_mfm.interop.numpyro_model.translate import translate

    check_key(key)
    if type(model).__name__ == "enum":  # NumPyro's handler, which is applied where it is needed
        model = getattr(model, "fn", model)
    start_key, sample_key = jax.random.split(key)
    translation = translate(start_key, lambda: model(*model_args, **(model_kwargs or {})))
    return _run(sample_key, translation, log_likelihood, **options)


def sample_pymc(
    key: PRNGKeyArray, model: Any = None, *, log_likelihood: bool = False, **options: Any
) -> Result:
    """`sample` for `model`, by default that of the enclosing `with`, with its options.

    Draws have the variables' names and constrained scale, deterministics included, and the
    model's dims and coords. With `log_likelihood`, `to_arviz()` has that group.
    `Result.parameters` act on PyMC's transformed variables.
    PyTensor switches JAX to float64 when it first builds a JAX function.
    """
    pymc = require("pymc", extra="pymc")
    from blackjax_mfm.interop.pymc_model.translate import translate

    check_key(key)
    return _run(key, translate(key, pymc.modelcontext(model)), log_likelihood, **options)


def _run(key: PRNGKeyArray, model: Translation, log_likelihood: bool, **options: Any) -> Result:
    if not isinstance(log_likelihood, bool):
        raise TypeError(f"log_likelihood must be True or False, got {log_likelihood!r}")
    if log_likelihood and not model.observed:
        raise ValueError("log_likelihood=True needs a model with an observed variable")
    if options.get("has_aux"):
        raise TypeError(
            "has_aux is for a log density; a model records derived values as deterministics"
        )
    for note in model.notes:
        warnings.warn(note, MFMWarning, stacklevel=3)
    options |= circles.limits(key, model, options.get("bounds"), options.get("periodic"))
    prior = model.prior() if options.get("base") is None else None
    if prior and circles.suits(key, prior, model, options):
        options["base"] = ModelPrior(*prior)
    result = sample(key, model.logdensity_fn, model.start, **options)

    positions = result.samples
    keys = jax.random.split(jax.random.fold_in(key, 1), jax.tree.leaves(positions)[0].shape[:2])
    values = _by_chain(model.postprocess, keys, positions)
    rounded = saturation_warnings(model.free, values, positions)
    for message in rounded:
        warnings.warn(message, MFMWarning, stacklevel=3)
    pointwise = Pointwise.of(model.log_likelihood, positions, values)
    if log_likelihood:
        pointwise()
    peaks = _at_peaks(model.postprocess, jax.random.fold_in(key, 2), result._peaks.positions)
    return dataclasses.replace(
        result,
        samples=values,
        # The last of the peaks is the best point.
        best=Best(jax.tree.map(lambda leaf: leaf[-1], peaks), result.best.logdensity),
        _peaks=result._peaks._replace(positions=peaks),
        warnings=model.notes + rounded + result.warnings,
        _periods=circles.restated(result._periods, model),
        _labels=model.labels,
        _observed=model.observed,
        _log_likelihood=pointwise,
        _exports_log_likelihood=log_likelihood,
    )


def _by_chain(postprocess: Callable[..., Variables], keys: Any, positions: Variables) -> Variables:
    def mapped(*draws: Any) -> Variables:
        # A chain at a time, since a deterministic can be as large as the data.
        return jax.lax.map(lambda chain: jax.vmap(postprocess)(*chain), draws)

    return shared_jit(mapped, keys, positions)(keys, positions)


def _at_peaks(postprocess: Callable[..., Variables], key: Any, peaks: Variables) -> Variables:
    """One at a time, since their number differs from fit to fit."""
    count = len(jax.tree.leaves(peaks)[0])
    rows = [jax.tree.map(operator.itemgetter(index), peaks) for index in range(count)]
    restate = shared_jit(postprocess, key, rows[0])
    return jax.tree.map(lambda *leaves: np.stack(leaves), *(restate(key, row) for row in rows))
