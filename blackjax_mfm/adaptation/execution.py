"""How the stages of a step are run: from a Python loop, or inside a caller's `jit`.

From Python each stage is one compiled program, shared by every phase of a run and compiled
only if it is reached. Traced, the same stages sit under `lax.cond` and host callbacks.
"""

import functools
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, Protocol, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh, NamedSharding, PartitionSpec
from jaxtyping import PyTree

State = TypeVar("State")

Program = TypeVar("Program", bound=Callable[..., Any])
Effort = Literal["low", "medium", "high", "costly"]

# XLA spends longer optimising most of a small problem's programs than they will ever run.
_NO_YNN = {"xla_cpu_experimental_ynn_fusion_type": ""}
_QUICK = _NO_YNN | {"xla_cpu_use_fusion_emitters": False}
_CPU_OPTIONS: dict[Effort, dict[str, Any]] = {
    "low": _QUICK | {"xla_backend_optimization_level": 0},
    "medium": _QUICK | {"xla_backend_optimization_level": 1},
    "high": _NO_YNN | {"xla_backend_optimization_level": 1},
    "costly": {"xla_backend_optimization_level": 1},  # as fast as XLA's default on large arrays
}


def effort(level: Effort, calls_density: bool = False) -> Callable[[Program], Program]:
    """Mark how much optimisation a program repays on a small problem; the default is low."""

    def mark(program: Program) -> Program:
        program.effort = level, calls_density  # type: ignore[attr-defined]
        return program

    return mark


@dataclass(frozen=True)
class Placement:
    """Maps a function over chains: `batch_size` at a time, split across `mesh`."""

    mesh: Mesh | None = None
    batch_size: int | None = None

    @classmethod
    def over(cls, mesh: Mesh | None, batch_size: int | None) -> "Placement":
        """Chains are the only thing to split, so every axis of `mesh` goes to them."""
        return cls(None if mesh is None else Mesh(mesh.devices.ravel(), ("chains",)), batch_size)

    def map(self, fn: Callable[..., PyTree], *batches: PyTree) -> PyTree:
        def map_batch(batch: PyTree) -> PyTree:
            return self.split(jax.vmap(fn)(*self.split(batch)))

        total = len(jax.tree.leaves(batches)[0])
        if self.batch_size is None or self.batch_size >= total:
            return map_batch(batches)
        count = -(-total // self.batch_size)
        size = -(-total // count)
        # Padding with repeats keeps to one batch shape, so `fn` is compiled once.
        indices = np.minimum(np.arange(count * size), total - 1).reshape(count, size)
        results = jax.lax.map(map_batch, jax.tree.map(lambda x: jnp.asarray(x)[indices], batches))
        return jax.tree.map(lambda x: x.reshape(count * size, *x.shape[2:])[:total], results)

    def share(self, array: Any) -> Any:
        return array if self.mesh is None else on_mesh(self.mesh, array)

    def split(self, batch: PyTree) -> PyTree:
        """Share out the leading axis among the devices."""
        if self.mesh is None:
            return batch
        return jax.lax.with_sharding_constraint(
            batch, NamedSharding(self.mesh, PartitionSpec("chains"))
        )


class Runner(Protocol):
    def run(self, program: Callable[..., Any], *args: Any) -> Any: ...

    def when(self, condition: Any, stage: Callable[[State], State], state: State) -> State: ...

    def on_host(self, stage: Callable[[State], State], state: State) -> State: ...


@dataclass(frozen=True)
class Eager:
    """Runs stages from Python. Between stages every process holds the whole state."""

    mesh: Mesh | None = None
    is_small: bool = True
    has_cheap_density: bool = True

    def run(self, program: Callable[..., Any], *args: Any) -> Any:
        if self.mesh is not None:
            args = _map_arrays(functools.partial(on_mesh, self.mesh), args)
        return _map_arrays(_settle, self._jitted(program)(*partition(args)))

    def lower(self, program: Callable[..., Any], *args: Any) -> jax.stages.Lowered:
        return self._jitted(program).lower(*partition(args))

    def _jitted(self, program: Callable[..., Any]) -> Any:
        level, calls_density = getattr(program, "effort", ("low", False))
        if calls_density and not self.has_cheap_density:
            level = "costly"
        elif not self.is_small:
            level = "medium" if level == "low" else "costly"
        return _compiled(program, self.mesh, level)

    def when(self, condition: Any, stage: Callable[[State], State], state: State) -> State:
        return stage(state) if condition else state

    def on_host(self, stage: Callable[[State], State], state: State) -> State:
        return _map_arrays(_settle, _host_stage(stage, state))


def on_mesh(mesh: Mesh, array: Any) -> jax.Array:
    """`array` as it is if it lies on the mesh's devices, or else whole on each of them."""
    whole, sharding = NamedSharding(mesh, PartitionSpec()), getattr(array, "sharding", None)
    if isinstance(sharding, NamedSharding) and list(sharding.mesh.devices.flat) == list(
        mesh.devices.flat
    ):
        return array
    if whole.is_fully_addressable:
        return jax.device_put(array, whole)
    host = np.asarray(array)
    return jax.make_array_from_callback(host.shape, whole, lambda index: host[index])


class Traced:
    """Runs stages as pure JAX."""

    def run(self, program: Callable[..., Any], *args: Any) -> Any:
        return program(*args)

    def when(self, condition: Any, stage: Callable[[State], State], state: State) -> State:
        def same_types(old: State) -> State:
            return jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), stage(old), old)

        return jax.lax.cond(condition, same_types, lambda old: old, state)

    def on_host(self, stage: Callable[[State], State], state: State) -> State:
        return jax.pure_callback(functools.partial(_host_stage, stage), state, state)


@functools.cache
def _compiled(program: Callable[..., Any], mesh: Mesh | None, level: Effort) -> Callable[..., Any]:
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
        jax.jit(lambda: None).lower().compile({option: _CPU_OPTIONS["low"][option]})
    except jax.errors.JaxRuntimeError:
        return False
    return True


def _host_stage(stage: Callable[[State], State], state: State) -> State:
    before = jax.tree.map(np.asarray, state)
    with np.errstate(all="ignore"):
        return jax.tree.map(lambda new, old: np.asarray(new, old.dtype), stage(before), before)


def _map_arrays(fn: Callable[[Any], Any], tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: fn(leaf) if eqx.is_array(leaf) else leaf, tree)


def _settle(array: Any) -> Any:
    """Keep matrices on one device; move the rest to the host, where Python reads them freely."""
    if isinstance(array, jax.Array) and len(array.sharding.device_set) > 1:
        return np.asarray(array if array.is_fully_addressable else array.addressable_data(0))
    if array.ndim < 2:
        return np.asarray(array)
    return array if isinstance(array, jax.Array) else jax.device_put(array)
