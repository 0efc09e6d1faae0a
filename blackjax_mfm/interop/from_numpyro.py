"""NumPyro models."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any

import jax
from jaxtyping import PRNGKeyArray

from blackjax_mfm.checks import check_key, require
from blackjax_mfm.interop.run import run
from blackjax_mfm.sampling import Result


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
    return run(sample_key, translation, log_likelihood, **options)
