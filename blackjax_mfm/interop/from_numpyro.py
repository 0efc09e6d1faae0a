"""NumPyro models."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
from jaxtyping import PRNGKeyArray, PyTree

from blackjax_mfm.base import Scalar
from blackjax_mfm.checks import check_key, require
from blackjax_mfm.interop.constrained import constrained
from blackjax_mfm.sampling import Result, sample


def sample_numpyro(
    key: PRNGKeyArray,
    model: Callable[..., Any],
    model_args: Sequence[Any] = (),
    model_kwargs: Mapping[str, Any] | None = None,
    **options: Any,
) -> Result:
    """`sample` for `model(*model_args, **model_kwargs)`, with its options.

    Draws have the sites' names and constrained scale, deterministic sites included, and plates
    name the ArviZ dimensions. `Result.parameters` act on NumPyro's unconstrained variables.
    """
    util = require("numpyro.infer.util", extra="numpyro")
    check_key(key)
    start_key, sample_key = jax.random.split(key)
    info = util.initialize_model(
        start_key, model, model_args=tuple(model_args), model_kwargs=dict(model_kwargs or {})
    )
    for name, site in info.model_trace.items():
        if site["type"] == "sample" and not site["is_observed"] and site["fn"].support.is_discrete:
            if not site["fn"].has_enumerate_support:
                raise ValueError(f"site {name!r} is discrete; marginalise it out")

    def logdensity_fn(position: PyTree) -> Scalar:
        return -info.potential_fn(position)

    result = sample(sample_key, logdensity_fn, info.param_info.z, **options)
    names = jax.eval_shape(info.postprocess_fn, info.param_info.z)
    dims = {name: _dimensions(name, info.model_trace[name]) for name in names}
    return constrained(result, info.postprocess_fn, dims=dims)


def _dimensions(name: str, site: dict[str, Any]) -> list[str]:
    shape = jax.numpy.shape(site["value"])
    dims = [f"{name}_dim_{axis}" for axis in range(len(shape))]
    batch_axes = len(shape) - (site["fn"].event_dim if site["type"] == "sample" else 0)
    for plate in site["cond_indep_stack"]:
        axis = batch_axes + plate.dim
        if axis >= 0 and shape[axis] == plate.size and plate.name != name:
            dims[axis] = plate.name
    return dims
