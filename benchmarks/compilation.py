"""Count the seconds that JAX spends getting programs ready."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax

_STAGES = {
    "/jax/core/compile/jaxpr_trace_duration": "trace_seconds",
    "/jax/core/compile/jaxpr_to_mlir_module_duration": "lower_seconds",
    "/jax/core/compile/backend_compile_duration": "compile_seconds",
}


@contextlib.contextmanager
def compilation_seconds() -> Iterator[dict[str, float]]:
    totals = dict.fromkeys(_STAGES.values(), 0.0)

    def listen(event: str, duration: float, **_: Any) -> None:
        if event in _STAGES:
            totals[_STAGES[event]] += duration

    jax.monitoring.register_event_duration_secs_listener(listen)
    try:
        yield totals
    finally:
        jax.monitoring.unregister_event_duration_listener(listen)
