"""PyMC models."""

from typing import Any

from jaxtyping import PRNGKeyArray, PyTree

from blackjax_mfm.base import Scalar, numpy_rng
from blackjax_mfm.checks import check_key, require
from blackjax_mfm.interop.constrained import constrained
from blackjax_mfm.sampling import Result, sample


def sample_pymc(key: PRNGKeyArray, model: Any = None, **options: Any) -> Result:
    """`sample` for `model`, by default that of the enclosing `with`, with its options.

    Draws have the variables' names and constrained scale, deterministics included, and the
    model's dims and coords. `Result.parameters` act on PyMC's transformed variables.
    PyTensor switches JAX to float64 when it first builds a JAX function.
    """
    pymc = require("pymc", extra="pymc")
    bridge = require("pymc.sampling.jax", extra="pymc")
    check_key(key)
    model = pymc.modelcontext(model)
    if model.discrete_value_vars:
        names = ", ".join(variable.name for variable in model.discrete_value_vars)
        raise ValueError(f"{names}: discrete variables have no gradient; marginalise them out")
    inputs = [variable.name for variable in model.value_vars]
    outputs = pymc.util.get_default_varnames(model.unobserved_value_vars, include_transformed=False)
    logp = bridge.get_jaxified_logp(model)
    report = bridge.get_jaxified_graph(inputs=model.value_vars, outputs=outputs)

    def logdensity_fn(position: PyTree) -> Scalar:
        return logp([position[name] for name in inputs])

    def postprocess(position: PyTree) -> PyTree:
        values = report(*(position[name] for name in inputs))
        return {variable.name: value for variable, value in zip(outputs, values, strict=True)}

    start = model.initial_point(int(numpy_rng(key).integers(2**30)))
    result = sample(key, logdensity_fn, {name: start[name] for name in inputs}, **options)
    coords, dims = pymc.backends.arviz.coords_and_dims_for_inferencedata(model)
    return constrained(result, postprocess, coords=coords, dims=dims)
