"""Work that is left until somebody wants its result."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Generic, TypeVar

import jax

from blackjax_mfm.runtime.settings import own_settings

Value = TypeVar("Value")


class Deferred(Generic[Value]):
    """Runs `compute` once, as if at the time and place where this was made."""

    def __init__(self, compute: Callable[[], Value]) -> None:
        self.compute: Callable[[], Value] | None = compute
        self.x64 = jax.config.read("jax_enable_x64")

    def get(self) -> Value:
        if (compute := self.compute) is not None:

            def in_setting() -> Value:
                with jax.enable_x64(self.x64), own_settings():
                    return compute()

            # The first use may be under `jit` or `vmap`, and a new thread is outside them.
            with ThreadPoolExecutor(1) as outside:
                self.value = outside.submit(in_setting).result()
            self.compute = None
        return self.value

    def __getstate__(self) -> dict[str, Any]:
        """A function of the user's may not pickle, so a copy holds the result."""
        return {"value": self.get(), "compute": None}
