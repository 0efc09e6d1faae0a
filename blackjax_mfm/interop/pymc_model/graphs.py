"""Running PyTensor graphs: in JAX with their checks kept, or a few times on the host."""

import functools
import threading
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import pytensor
from jax.scipy import special
from pymc.distributions.dist_math import SplineWrapper
from pymc.logprob.utils import CheckParameterValue
from pymc.sampling.jax import get_jaxified_graph
from pytensor.link.jax.dispatch import jax_funcify
from pytensor.raise_op import Assert, CheckAndRaise
from pytensor.scalar.math import Erfcx

from blackjax_mfm.interop.translation import Variables

_DISPATCH_LOCK = threading.Lock()


def to_jax(model: Any, outputs: list[Any]) -> Callable[[Variables], list[Any]]:
    """`outputs` as a function of the position, with today's `pm.Data`.

    PyMC's JAX back end drops every check. Swapping their translation, rather than rewriting the
    graph, also reaches those inside a `scan`. The back end also lacks `erfcx`, which truncated and
    censored normals need, and the spline of `Interpolated`.
    """
    checks = [CheckAndRaise, Assert] + [CheckParameterValue] * bool(model.check_bounds)
    kinds: dict[type, Any] = dict.fromkeys(checks, _keep_check)
    kinds |= {Erfcx: lambda op, **_: special.erfcx, SplineWrapper: _interpolate}
    with _DISPATCH_LOCK:
        originals = {kind: jax_funcify.dispatch(kind) for kind in kinds}
        try:
            for kind, translation in kinds.items():
                jax_funcify.register(kind, translation)
            function = get_jaxified_graph(inputs=model.value_vars, outputs=outputs)
        finally:
            for kind, original in originals.items():
                jax_funcify.register(kind, original)
    names = [variable.name for variable in model.value_vars]

    def evaluate(position: Variables) -> list[Any]:
        inputs = [jnp.asarray(position[name]) for name in names]
        try:
            return list(function(*inputs))
        except TypeError:  # a shape that is worked out from constants, as in GARCH11
            with jax.ensure_compile_time_eval():
                return list(function(*inputs))

    return evaluate


def _keep_check(op: Any, node: Any, **_: Any) -> Callable[..., Any]:
    """A failed check gives -inf where PyMC gives that, and NaN where PyMC raises."""
    if not node.outputs[0].dtype.startswith("float"):
        return lambda value, *conditions: value  # a check of shapes, which must stay static
    failed = -jnp.inf if getattr(op, "can_be_replaced_by_ninf", False) else jnp.nan

    def check(value: Any, *conditions: Any) -> Any:
        return jnp.where(functools.reduce(jnp.logical_and, map(jnp.all, conditions)), value, failed)

    return check


def _interpolate(op: Any, **_: Any) -> Callable[..., Any]:
    knots, heights = op.spline.get_knots(), op.spline.get_coeffs()
    if len(knots) != len(heights) or op.spline.ext != 1:
        raise NotImplementedError("only a linear spline that is zero outside its knots runs in JAX")
    return lambda x: jnp.interp(x, knots, heights, left=0.0, right=0.0)


def uncompiled() -> Any:
    """A context for graphs that run too few times to repay a C compiler."""
    return pytensor.config.change_flags(mode="FAST_COMPILE", cxx="")
