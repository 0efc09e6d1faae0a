"""Keep a run and its caller out of each other's settings."""

import contextlib
import contextvars
import functools
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jax.sharding import Mesh

from blackjax_mfm.base import Function, is_typed_key

_callers_mesh: contextvars.ContextVar[Mesh | None] = contextvars.ContextVar("mesh", default=None)
_callers_prng: contextvars.ContextVar[str | None] = contextvars.ContextVar("prng", default=None)


@contextlib.contextmanager
def usual_promotion() -> Iterator[None]:
    """The package mixes types and ranks as JAX does by default."""
    with jax.numpy_dtype_promotion("standard"), jax.numpy_rank_promotion("allow"):
        yield


@contextlib.contextmanager
def own_settings() -> Iterator[None]:
    """For work driven from Python, where NaN marks zero density and keys are raw arrays."""
    with contextlib.ExitStack() as stack:
        stack.enter_context(usual_promotion())
        stack.enter_context(np.errstate(all="ignore"))
        stack.enter_context(jax.debug_nans(False))
        stack.enter_context(jax.debug_infs(False))
        prng = _callers_prng.get() or jax.config.values["jax_default_prng_impl"]
        stack.callback(_callers_prng.reset, _callers_prng.set(prng))
        stack.enter_context(jax.default_prng_impl("threefry2x32"))
        with contextlib.suppress(ValueError):  # under `jit` the mesh cannot be read or changed
            if not (mesh := jax.sharding.get_mesh()).empty:
                stack.enter_context(jax.set_mesh(None))
                stack.callback(_callers_mesh.reset, _callers_mesh.set(mesh))
        yield


def for_another_thread(work: Callable[[], Any]) -> Callable[[], Any]:
    """`work` with our settings and the present x64, which no thread inherits from a `with`."""
    x64 = jax.config.read("jax_enable_x64")

    def in_setting() -> Any:
        with jax.enable_x64(x64), own_settings():
            return work()

    return in_setting


@contextlib.contextmanager
def users_settings() -> Iterator[None]:
    """Those that `own_settings` put aside, and that change what the user's code computes."""
    with contextlib.ExitStack() as stack:
        if (mesh := _callers_mesh.get()) is not None:
            stack.enter_context(jax.set_mesh(mesh))
        if (prng := _callers_prng.get()) is not None:
            stack.enter_context(jax.default_prng_impl(prng))
        yield


def with_typed_key(step: Function) -> Function:
    """A raw key means what the caller's default generator says, so it is read before that."""

    @functools.wraps(step)
    def typed(rng_key: Any, *args: Any, **kwargs: Any) -> Any:
        if not is_typed_key(rng_key):
            rng_key = jax.random.wrap_key_data(rng_key)
        return step(rng_key, *args, **kwargs)

    return typed  # type: ignore[return-value]
