"""Compile a function once for all that differ from it only in the arrays that they close over."""

import functools
from collections.abc import Callable
from typing import Any

import jax
from jax.extend import core
from jaxtyping import PyTree

from blackjax_mfm.problem.code import Code
from blackjax_mfm.runtime import Placement

# Two large batches of LAPACK calls can each wait for the other's thread in jaxlib, for ever.
_SAFE_BATCH = 256


def shared_jit(fn: Callable[..., PyTree], *examples: PyTree) -> Callable[..., PyTree]:
    """Like `jit(fn)`, for arguments shaped like `examples`."""
    closed, shapes = jax.make_jaxpr(fn, return_shape=True)(*examples)
    data, evaluate = list(closed.consts), functools.partial(jax.core.eval_jaxpr, closed.jaxpr)
    code = Code(jax.make_jaxpr(evaluate)(data, *jax.tree.leaves(examples)), len(data), False)
    structure = jax.tree.structure(shapes)
    return lambda *args: jax.tree.unflatten(structure, _run(code, *data, *jax.tree.leaves(args)))


def over_rows(fn: Callable[..., PyTree], *rows: PyTree) -> PyTree:
    """Like `vmap(fn)(*rows)`, for any number of rows."""
    return Placement(None, _SAFE_BATCH).map(fn, *rows)


def map_rows(fn: Callable[..., PyTree], *rows: PyTree) -> PyTree:
    """The same, compiled."""
    return shared_jit(functools.partial(over_rows, fn), *rows)(*rows)


@functools.partial(jax.jit, static_argnums=0)
def _run(code: Code, *args: Any) -> list[Any]:
    return core.jaxpr_as_fun(code.jaxpr)(*args)
