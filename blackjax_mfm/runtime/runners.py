"""How the stages of a step are run: from a Python loop, or inside a caller's `jit`.

From Python each stage is one compiled program, shared by every phase of a run and compiled
only if it is reached. Traced, the same stages sit under `lax.cond` and host callbacks.
"""

import functools
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from dataclasses import dataclass
from typing import Any, Protocol, Self, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.sharding import Mesh
from jaxtyping import PyTree

from blackjax_mfm.runtime.compiling import compiled, partition
from blackjax_mfm.runtime.placement import on_mesh
from blackjax_mfm.runtime.settings import for_another_thread

Carry = TypeVar("Carry")

_COMPILERS = 2  # threads: only a few programs are ever rehearsed at once


class Runner(Protocol):
    def run(self, program: Callable[..., Any], *args: Any) -> Any: ...

    def when(self, condition: Any, stage: Callable[[Carry], Carry], state: Carry) -> Carry:
        return stage(state) if condition else state

    def on_host(self, stage: Callable[[Carry], Carry], state: Carry) -> Carry: ...


@dataclass(frozen=True)
class Eager(Runner):
    """Runs stages from Python. Between stages every process holds the whole state."""

    mesh: Mesh | None = None
    is_small: bool = True
    has_cheap_density: bool = True

    def run(self, program: Callable[..., Any], *args: Any) -> Any:
        if self.leaves_to_numpy(program):
            with np.errstate(all="ignore"):
                return _map_arrays(np.asarray, program(*_map_arrays(np.asarray, args)))
        if self.mesh is not None:
            args = _map_arrays(functools.partial(on_mesh, self.mesh), args)
        return _map_arrays(_settle, self._jitted(program)(*partition(args)))

    def leaves_to_numpy(self, program: Callable[..., Any]) -> bool:
        return self.is_small and getattr(program, "effort", ("low",))[0] == "numpy"

    def lower(self, program: Callable[..., Any], *args: Any) -> jax.stages.Lowered:
        return self._jitted(program).lower(*partition(args))

    def _jitted(self, program: Callable[..., Any]) -> Any:
        level, calls_density = getattr(program, "effort", ("low", False))
        if calls_density and not self.has_cheap_density:
            level = "costly"
        elif not self.is_small:
            level = "medium" if level in ("numpy", "low") else "costly"
        return compiled(program, self.mesh, level)

    def on_host(self, stage: Callable[[Carry], Carry], state: Carry) -> Carry:
        return _map_arrays(_settle, _host_stage(stage, state))


class Rehearsal(Runner):
    """A runner that starts each program's compilation on a spare core, and answers with zeros.

    The real call finds the program in JAX's cache, or waits for it there. It also raises any
    error of the compiler, so none is collected here.
    """

    def __init__(self, eager: Eager) -> None:
        self.eager = eager
        self.compiler = ThreadPoolExecutor(_COMPILERS)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.compiler.shutdown(wait=False)

    def run(self, program: Callable[..., Any], *args: Any) -> Any:
        if self.eager.leaves_to_numpy(program):
            return self.eager.run(program, *args)
        lowered = self.eager.lower(program, *args)
        # JAX's cache key holds the settings.
        self.compiler.submit(for_another_thread(lowered.compile))
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), lowered.out_info)

    def on_host(self, stage: Callable[[Carry], Carry], state: Carry) -> Carry:
        """There is nothing to compile, and the shapes stay as they are."""
        return state


class Traced(Runner):
    """Runs stages as pure JAX."""

    def run(self, program: Callable[..., Any], *args: Any) -> Any:
        return program(*args)

    def when(self, condition: Any, stage: Callable[[Carry], Carry], state: Carry) -> Carry:
        def same_types(old: Carry) -> Carry:
            return jax.tree.map(lambda a, b: jnp.asarray(a, b.dtype), stage(old), old)

        return jax.lax.cond(condition, same_types, lambda old: old, state)

    def on_host(self, stage: Callable[[Carry], Carry], state: Carry) -> Carry:
        return jax.pure_callback(functools.partial(_host_stage, stage), state, state)


@dataclass(frozen=True)
class Staged(Traced):
    """The same stages, called from Python, so that only those that are reached compile."""

    eager: Eager

    def run(self, program: Callable[..., Any], *args: Any) -> Any:
        return self.eager.run(program, *args)

    def when(self, condition: Any, stage: Callable[[Carry], Carry], state: Carry) -> Carry:
        return _with_types_of(state, stage(state)) if condition else state

    def on_host(self, stage: Callable[[Carry], Carry], state: Carry) -> Carry:
        return self.eager.on_host(stage, state)


def is_traced(arguments: PyTree) -> bool:
    """Whether a caller's transformation is at work. Under `jit`, even a new array is traced."""
    return any(isinstance(x, jax.core.Tracer) for x in [*jax.tree.leaves(arguments), jnp.add(0, 0)])


def _with_types_of(old: Carry, new: Carry) -> Carry:
    return jax.tree.map(lambda a, b: np.asarray(a, b.dtype), new, old)


def _host_stage(stage: Callable[[Carry], Carry], state: Carry) -> Carry:
    before = jax.tree.map(np.asarray, state)
    with np.errstate(all="ignore"):
        return _with_types_of(before, stage(before))


def _map_arrays(fn: Callable[[Any], Any], tree: PyTree) -> PyTree:
    return jax.tree.map(lambda leaf: fn(leaf) if eqx.is_array(leaf) else leaf, tree)


def _settle(array: Any) -> Any:
    """Keep matrices on one device; move the rest to the host, where Python reads them freely."""
    if isinstance(array, jax.Array) and len(array.sharding.device_set) > 1:
        return np.asarray(array if array.is_fully_addressable else array.addressable_data(0))
    if array.ndim < 2:
        return np.asarray(array)
    return array if isinstance(array, jax.Array) else jax.device_put(array)
