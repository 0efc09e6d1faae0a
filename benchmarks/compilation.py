"""Count the seconds that JAX spends getting programs ready."""

import contextlib
import math
from collections.abc import Iterator
from typing import Any

import jax

_STAGES = {
    "/jax/core/compile/jaxpr_trace_duration": "trace_seconds",
    "/jax/core/compile/jaxpr_to_mlir_module_duration": "lower_seconds",
    "/jax/core/compile/backend_compile_duration": "compile_seconds",
}

Span = tuple[float, float]


@contextlib.contextmanager
def compilation_seconds() -> Iterator[dict[str, float]]:
    """On exit, the wall time in which each stage was under way, and in which any of them was."""
    spans: dict[str, list[Span]] = {name: [] for name in _STAGES.values()}
    totals: dict[str, float] = {}

    def listen(event: str, start: float, end: float, **_: Any) -> None:
        if event in _STAGES:
            spans[_STAGES[event]].append((start, end))

    jax.monitoring.register_event_time_span_listener(listen)
    try:
        yield totals
    finally:
        jax.monitoring.unregister_event_time_span_listener(listen)
        spans["preparing_seconds"] = [span for stage in spans.values() for span in stage]
        totals.update({name: _covered(stage) for name, stage in spans.items()})


def _covered(spans: list[Span]) -> float:
    """Traces nest and compilations overlap, so a plain sum would count some seconds twice."""
    total, reached = 0.0, -math.inf
    for start, end in sorted(spans):
        total += max(end - max(start, reached), 0)
        reached = max(reached, end)
    return total
