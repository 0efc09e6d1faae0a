"""The log likelihood of every observation at every draw, computed on first use."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax.extend.core import ClosedJaxpr, jaxpr_as_fun
from jaxtyping import PyTree

from blackjax_mfm.base import HostArray

MAX_UNASKED_VALUES = 2**23  # what saving may add to a result unasked: 64 MiB in float64


@dataclass(eq=False)
class Pointwise:
    compute: Callable[[], dict[str, HostArray]] | None
    values: dict[str, HostArray] | None
    size: int

    @classmethod
    def of(cls, function: Callable[..., PyTree], *draws: PyTree) -> "Pointwise":
        """Maps `function` over `draws`. It is traced now, so later changes of data do not count."""
        one = jax.tree.map(lambda x: jax.ShapeDtypeStruct(x.shape[2:], x.dtype), draws)
        traced, shapes = jax.make_jaxpr(function, return_shape=True)(*one)
        constants = [c if isinstance(c, jax.Array) else jnp.array(c) for c in traced.consts]
        leaves, x64 = jax.tree.leaves(draws), jax.config.read("jax_enable_x64")

        def at_chain(constants: list[Any], *chain: Any) -> Any:
            return jax.vmap(jaxpr_as_fun(ClosedJaxpr(traced.jaxpr, constants)))(*chain)

        def compute() -> dict[str, HostArray]:
            out = [np.empty(leaves[0].shape[:2] + a.shape, a.dtype) for a in traced.out_avals]
            compiled = jax.jit(at_chain)
            with jax.enable_x64(x64):
                for i, chain in enumerate(zip(*map(np.asarray, leaves), strict=True)):
                    for whole, part in zip(out, compiled(constants, *chain), strict=True):
                        whole[i] = part
            return jax.tree.unflatten(jax.tree.structure(shapes), out)

        size = math.prod(leaves[0].shape[:2]) * sum(s.size for s in jax.tree.leaves(shapes))
        return cls(compute, None, size)

    def __call__(self) -> dict[str, HostArray]:
        if (compute := self.compute) is not None:
            self.values, self.compute = compute(), None
        if self.values is None:
            raise ValueError(
                f"this result was stored without its log likelihood ({self.size:,} values). "
                "Sample with log_likelihood=True, or export it once before storing it."
            )
        return self.values

    def stored(self) -> dict[str, Any]:
        """A traced program cannot be stored, so a copy holds the values or does without."""
        is_affordable = self.compute is not None and self.size <= MAX_UNASKED_VALUES
        return {"values": self() if is_affordable else self.values, "size": self.size}

    def __getstate__(self) -> dict[str, Any]:
        return {"compute": None, **self.stored()}
