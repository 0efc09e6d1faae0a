"""Compile stages on spare cores, ahead of the step that first needs them."""

from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Self

import jax
import numpy as np

from blackjax_mfm.runtime.runners import Carry, Eager
from blackjax_mfm.runtime.settings import own_settings


class Rehearsal:
    """A runner that starts each program's compilation, and answers with zeros.

    The real call finds the program in JAX's cache, or waits for it there. It also raises any
    error of the compiler, so none is collected here.
    """

    def __init__(self, eager: Eager) -> None:
        self.eager = eager
        self.compiler = ThreadPoolExecutor(2)

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self.compiler.shutdown(wait=False)

    def run(self, program: Callable[..., Any], *args: Any) -> Any:
        lowered = self.eager.lower(program, *args)
        self.compiler.submit(_compile, lowered, jax.config.read("jax_enable_x64"))
        return jax.tree.map(lambda leaf: np.zeros(leaf.shape, leaf.dtype), lowered.out_info)

    def when(self, condition: Any, stage: Callable[[Carry], Carry], state: Carry) -> Carry:
        return self.eager.when(condition, stage, state)

    def on_host(self, stage: Callable[[Carry], Carry], state: Carry) -> Carry:
        """There is nothing to compile, and the shapes stay as they are."""
        return state


def _compile(lowered: jax.stages.Lowered, x64: bool) -> None:
    # JAX's cache key holds these settings, which a thread does not inherit from a `with`.
    with jax.enable_x64(x64), own_settings():
        lowered.compile()
