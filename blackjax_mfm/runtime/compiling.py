"""Compile a program once, with no more optimisation than it repays."""

import functools
from collections.abc import Callable
from typing import Any, Literal

import equinox as eqx
import jax
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

from blackjax_mfm.base import Function

Effort = Literal["numpy", "low", "medium", "high", "highest", "costly"]

# XLA spends longer optimising most of a small problem's programs than they will ever run.
_NO_YNN = {"xla_cpu_experimental_ynn_fusion_type": ""}
_QUICK = _NO_YNN | {"xla_cpu_use_fusion_emitters": False}
_WIDE: dict[str, Any] = {"xla_cpu_prefer_vector_width": 512}  # if there are such registers
_CPU_OPTIONS: dict[Effort, dict[str, Any]] = {
    "low": _QUICK | {"xla_backend_optimization_level": 0},
    "medium": _QUICK | {"xla_backend_optimization_level": 1},
    "high": _NO_YNN | _WIDE | {"xla_backend_optimization_level": 1},
    "highest": _WIDE | {"xla_backend_optimization_level": 2},  # halves a field's time
    "costly": _WIDE | {"xla_backend_optimization_level": 1},  # the default's speed on large arrays
}


def effort(level: Effort, calls_density: bool = False) -> Callable[[Function], Function]:
    """Mark how much optimisation a program repays on a small problem; the default is low.

    "numpy" marks one that works on either kind of array, and does not repay compiling at all.
    """

    def mark(program: Function) -> Function:
        program.effort = level, calls_density  # type: ignore[attr-defined]
        return program

    return mark


@functools.cache
def compiled(program: Callable[..., Any], mesh: Mesh | None, level: Effort) -> Callable[..., Any]:
    """`program` under jit, with every result whole on every device.

    Not `eqx.filter_jit`, whose lowered programs do not give their result's shapes.
    """

    def gathered(arrays: list[Any], skeleton: Any) -> Any:
        result = program(*combine(arrays, skeleton))
        if mesh is None:
            return result
        return jax.lax.with_sharding_constraint(result, NamedSharding(mesh, PartitionSpec()))

    options = {name: value for name, value in _CPU_OPTIONS[level].items() if _is_known(name)}
    gathered.__name__ = program.__name__
    return jax.jit(gathered, static_argnums=1, compiler_options=options)


def partition(args: PyTree) -> tuple[list[Any], Any]:
    """The arrays, and a hashable skeleton that holds all else."""
    leaves, treedef = jax.tree.flatten(args)
    arrays = [leaf if eqx.is_array(leaf) else None for leaf in leaves]
    return arrays, (treedef, tuple(None if eqx.is_array(leaf) else leaf for leaf in leaves))


def combine(arrays: list[Any], skeleton: Any) -> PyTree:
    treedef, constants = skeleton
    return treedef.unflatten(eqx.combine(arrays, list(constants)))


@functools.cache
def _is_known(option: str) -> bool:
    """XLA's options come and go between versions."""
    if jax.default_backend() != "cpu":
        return False
    try:
        jax.jit(lambda: None).lower().compile({option: (_CPU_OPTIONS["low"] | _WIDE)[option]})
    except jax.errors.JaxRuntimeError:
        return False
    return True
