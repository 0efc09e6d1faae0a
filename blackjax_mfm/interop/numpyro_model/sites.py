"""The kinds of site in a trace, and the distributions inside one."""

from collections.abc import Callable, Iterator
from typing import Any

from numpyro import distributions as dist

Model = Callable[[], Any]  # with its arguments bound
Site = dict[str, Any]
Trace = dict[str, Site]

# An enumerated `scan` unrolls its first steps. Their sites get this prefix once a step back.
UNROLLED = "_PREV_"


def latent(trace: Trace) -> Trace:
    return {k: s for k, s in trace.items() if s["type"] == "sample" and not s["is_observed"]}


def discrete(trace: Trace) -> Trace:
    return {k: s for k, s in latent(trace).items() if s["fn"].support.is_discrete}


def observed(trace: Trace) -> Trace:
    """Sites with data, which a `factor` is not."""
    sites = {k: s for k, s in trace.items() if s["type"] == "sample" and s["is_observed"]}
    return {k: s for k, s in sites.items() if not has_layer(s["fn"], dist.Unit)}


def children(fn: Any) -> Iterator[Any]:
    for value in vars(fn).values():
        for item in value if isinstance(value, list | tuple) else [value]:
            if isinstance(item, dist.Distribution):
                yield item


def layers(fn: Any) -> Iterator[Any]:
    yield fn
    for child in children(fn):
        yield from layers(child)


def has_layer(fn: Any, kind: Any) -> bool:
    return any(isinstance(layer, kind) for layer in layers(fn))
