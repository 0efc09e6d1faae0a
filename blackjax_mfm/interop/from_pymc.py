"""PyMC models."""

from typing import Any

from jaxtyping import PRNGKeyArray

from blackjax_mfm.checks import check_key, require
from blackjax_mfm.interop.run import run
from blackjax_mfm.sampling import Result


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
    return run(key, translate(key, pymc.modelcontext(model)), log_likelihood, **options)
