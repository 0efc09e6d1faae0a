"""Python code inside a density. Programs reach it through a handle, so they hold none of it."""

import itertools
import weakref
from dataclasses import dataclass, field
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, Bool

from blackjax_mfm.base import HostArray, Scalar
from blackjax_mfm.problem.black_box import Answers
from blackjax_mfm.problem.highest import Highest
from blackjax_mfm.problem.journal import Journal
from blackjax_mfm.problem.meter import Meter
from blackjax_mfm.runtime import users_numerics

_HOSTS: "weakref.WeakValueDictionary[int, Host]" = weakref.WeakValueDictionary()
_HANDLES = itertools.count()


class Host:
    """One density's callbacks, and a count of the points that raised.

    Whoever runs the density keeps this alive, unless it `is_pinned`: then the programs do.
    """

    def __init__(self, is_pinned: bool = False, meter: Meter | None = None) -> None:
        self.handle = np.int32(next(_HANDLES))
        self.functions: list[Any] = []  # callbacks, and the questions of `from_numpy`
        self.meter = meter or Meter()
        self.answers = Answers(self.meter)
        self.num_raised = 0
        self.num_blind_climbs = 0  # of the search, from starts that owe nothing to known modes
        self.infinite_points: list[HostArray] = []  # some flat positions whose value was +inf
        self.highest = Highest()
        self.journal: Journal | None = None
        self._pin = self if is_pinned else None
        _HOSTS[int(self.handle)] = self

    def call(self, handle: Array, args: list[Any], params: dict[str, Any]) -> tuple[list, Any]:
        """The results of a `pure_callback` with these `params`, and whether it raised."""
        self.functions.append(params["callback"])
        results = tuple((aval.shape, aval.dtype) for aval in params["result_avals"])
        ranks = tuple(map(np.ndim, args))
        dispatch = _Dispatch(len(self.functions) - 1, ranks, results, self._pin)
        shapes = [jax.ShapeDtypeStruct(*result) for result in (*results, ((), bool))]
        method = params["vmap_method"] or "sequential"
        *outputs, raised = jax.pure_callback(dispatch, shapes, handle, *args, vmap_method=method)
        return outputs, raised

    def ask(self, handle: Array, words: Array, params: dict[str, Any]) -> list[Any]:
        """The same for a call of `from_numpy`, which is counted, and whose errors end the run."""
        self.functions.append(params["callback"].callback_func)
        shapes = [jax.ShapeDtypeStruct(aval.shape, aval.dtype) for aval in params["result_avals"]]
        relay = Relay(len(self.functions) - 1, self._pin)
        return jax.pure_callback(relay, shapes, handle, words, vmap_method="broadcast_all")

    def zero_if(self, handle: Array, raised: Bool[Array, ""], value: Scalar) -> Scalar:
        """NaN, which is zero density, in place of the log density at a point that raised."""
        # Only flags cross over: the callback's thread may not share a setting of x64.
        flag, count = jax.ShapeDtypeStruct((), bool), _Count(self._pin)
        raised = jax.pure_callback(count, flag, handle, raised, vmap_method="broadcast_all")
        return jax.numpy.where(raised, np.nan, value)


def _host_of(handle: Any) -> Host:
    return _HOSTS[np.asarray(handle).item(0)]


@dataclass(frozen=True)
class Relay:
    index: int
    pin: Host | None = field(repr=False)

    def __call__(self, handle: Any, words: Any) -> list[Any]:
        host = _host_of(handle)
        return [host.answers.to(host.functions[self.index], words)]


@dataclass(frozen=True)
class _Count:
    pin: Host | None = field(repr=False)

    def __call__(self, handle: Any, raised: Any) -> Any:
        _host_of(handle).num_raised += int(np.count_nonzero(np.asarray(raised)))
        return np.asarray(raised)


@dataclass(frozen=True)
class _Dispatch:
    index: int
    ranks: tuple[int, ...]
    results: tuple[tuple[tuple[int, ...], Any], ...]
    pin: Host | None = field(repr=False)

    @users_numerics()
    def __call__(self, handle: Any, *args: Any) -> list[Any]:
        function, arrays = _host_of(handle).functions[self.index], list(map(np.asarray, args))
        leads = [x.shape[: x.ndim - rank] for x, rank in zip(arrays, self.ranks, strict=True)]
        raised = np.zeros(np.broadcast_shapes(np.shape(handle), *leads), bool)
        try:
            return [*function(*args), raised]
        except Exception:
            outputs = [np.zeros(raised.shape + shape, dtype) for shape, dtype in self.results]
        # One bad point must not take the rest of its batch with it.
        for row in np.ndindex(raised.shape):
            alone = (x[_keeping_axes(row, lead)] for x, lead in zip(arrays, leads, strict=True))
            try:
                values = function(*alone)
            except Exception:
                raised[row] = True
                continue
            for output, value in zip(outputs, values, strict=True):
                output[row] = np.reshape(value, output[row].shape)
        return [*outputs, raised]


def _keeping_axes(row: tuple[int, ...], lead: tuple[int, ...]) -> tuple[slice, ...]:
    return tuple(slice(i % n, i % n + 1) for i, n in zip(row, lead, strict=False))
