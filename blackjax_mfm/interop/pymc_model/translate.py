"""From a PyMC model to a `Translation`."""

from typing import Any

import jax.numpy as jnp
import numpy as np
import pymc as pm
from jaxtyping import PRNGKeyArray
from pymc.backends.arviz import coords_and_dims_for_inferencedata, find_observations

from blackjax_mfm.base import Base, Scalar, numpy_rng
from blackjax_mfm.interop.pymc_model.angles import angles, repetition_notes
from blackjax_mfm.interop.pymc_model.constants import constant_notes, correction
from blackjax_mfm.interop.pymc_model.graphs import to_jax, uncompiled
from blackjax_mfm.interop.pymc_model.prior import prior, transform_notes
from blackjax_mfm.interop.translation import Translation, Variables, find_start


def translate(key: PRNGKeyArray, model: Any) -> Translation:
    _check(model)
    rng, variables = numpy_rng(key), model.free_RVs + model.observed_RVs
    free, observed = slice(len(model.free_RVs)), slice(len(model.free_RVs), len(variables))
    observed_names = [rv.name for rv in model.observed_RVs]
    outputs = pm.util.get_default_varnames(model.unobserved_value_vars, include_transformed=False)
    with uncompiled():
        graphs = model.logp(variables + model.potentials, sum=False)
        for i, variable in enumerate(variables):
            if offset := correction(variable):
                graphs[i] += np.asarray(offset, graphs[i].dtype)
        terms, report = to_jax(model, graphs), to_jax(model, outputs)
        guess = model.initial_point(int(rng.integers(2**30)))
    notes = constant_notes(model) + transform_notes(key, model) + repetition_notes(model)

    def logdensity_fn(position: Variables) -> Scalar:
        return _total(terms(position))

    def postprocess(key: PRNGKeyArray, position: Variables) -> Variables:
        return dict(zip((output.name for output in outputs), report(position), strict=True))

    def log_likelihood(position: Variables, values: Variables) -> Variables:
        return dict(zip(observed_names, terms(position)[observed], strict=True))

    def build_prior() -> Base | None:
        # Each note is of a prior whose draws and density differ.
        return None if notes else prior(key, model, lambda x: _total(terms(x)[free]))

    coords, dims = coords_and_dims_for_inferencedata(model)
    return Translation(
        logdensity_fn=logdensity_fn,
        start=find_start(logdensity_fn, guess, rng),
        postprocess=postprocess,
        log_likelihood=log_likelihood,
        prior=build_prior,
        observed={name: np.array(data) for name, data in find_observations(model).items()},
        free={rv.name: model.rvs_to_values[rv].name for rv in model.free_RVs},
        labels={"coords": coords, "dims": dims},
        notes=notes,
        angles=angles(model),
    )


def _total(terms: list[Any]) -> Any:
    return sum(map(jnp.sum, terms))


def _check(model: Any) -> None:
    if model.discrete_value_vars:
        names = ", ".join(model.values_to_rvs[value].name for value in model.discrete_value_vars)
        raise ValueError(
            f"{names}: discrete variables have no gradient. Marginalise them with pm.Mixture, "
            "pymc_extras.marginalize, or a pm.Potential of the logsumexp over their values. "
            "If they stand for missing data, leave those rows out."
        )
    if not model.free_RVs:
        raise ValueError("the model has no free variable to sample")
