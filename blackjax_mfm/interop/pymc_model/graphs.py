"""Running PyTensor graphs: in JAX with their checks kept, or a few times on the host."""

import functools
import threading
from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
import pytensor
from pymc.logprob.utils import CheckParameterValue
from pymc.sampling.jax import get_jaxified_graph
from pytensor.link.jax.dispatch import jax_funcify
from pytensor.raise_op import Assert, CheckAndRaise

from blackjax_mfm.interop.translation import Variables

_DISPATCH_LOCK = threading.Lock()


def to_jax(model: Any, outputs: list[Any]) -> Callable[[Variables], list[Any]]:
    """`outputs` as a function of the position, with today's `pm.Data`.

    PyMC's JAX back end drops every check. Swapping their translation, rather than rewriting the
    graph, also reaches those inside a `scan`.
    """
    kinds = [CheckAndRaise, Assert] + [CheckParameterValue] * bool(model.check_bounds)
    with _DISPATCH_LOCK:
        originals = {kind: jax_funcify.dispatch(kind) for kind in kinds}
        try:
            for kind in kinds:
                jax_funcify.register(kind, _keep_check)
            function = get_jaxified_graph(inputs=model.value_vars, outputs=outputs)
        finally:
            for kind, original in originals.items():
                jax_funcify.register(kind, original)
    names = [variable.name for variable in model.value_vars]
    return lambda position: list(function(*(jnp.asarray(position[name]) for name in names)))


def _keep_check(op: Any, node: Any, **_: Any) -> Callable[..., Any]:
    """A failed check gives -inf where PyMC gives that, and NaN where PyMC raises."""
    if not node.outputs[0].dtype.startswith("float"):
        return lambda value, *conditions: value  # a check of shapes, which must stay static
    failed = -jnp.inf if getattr(op, "can_be_replaced_by_ninf", False) else jnp.nan

    def check(value: Any, *conditions: Any) -> Any:
        return jnp.where(functools.reduce(jnp.logical_and, map(jnp.all, conditions)), value, failed)

    return check


def uncompiled() -> Any:
    """A context for graphs that run too few times to repay a C compiler."""
    return pytensor.config.change_flags(mode="FAST_COMPILE", cxx="")
