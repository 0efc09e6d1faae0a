"""A traced function, as code that can be compared and the arrays that it takes."""

import functools
from collections.abc import Callable, Hashable, Iterator
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax.extend import core
from jax.sharding import Mesh, NamedSharding

from blackjax_mfm.base import is_typed_key
from blackjax_mfm.problem.callbacks import Host, Relay
from blackjax_mfm.problem.replay import Replay, is_quick_call, uses

_CHEAP_ELEMENTS = 256  # in any array of a density that is not worth optimising
_CHEAP_DATA = 32 * _CHEAP_ELEMENTS
_SPECIAL = "exp", "expm1", "log", "log1p", "sin", "cos", "tanh", "logistic", "pow", "erf", "lgamma"
_SPECIAL_WORK, _PRODUCT_WORK, _CALLBACK_WORK = 10, 0.25, 1e6  # each, in additions
_QUICK_CALL_WORK = 200  # for each word: a batch shares the cost of the call itself
_COSTLY_WORK = 1e7  # some milliseconds, beside which the sampler's own work is nothing
_TURNS = 30  # a guess, for a loop of unknown length
# Replayed code is never differentiated by these rules, and each trace makes them anew.
_RULES = ("jvp_jaxpr_fun", "fwd_jaxpr_thunk", "bwd", "out_trees")


class Code:
    """Equal only to code that computes the same, so that compiled programs can be shared.

    The first `num_data` inputs of `jaxpr` are the arrays that the function closed over.
    """

    def __init__(self, jaxpr: Any, num_data: int, may_raise: bool) -> None:
        self.jaxpr, self.num_data, self.may_raise = jaxpr, num_data, may_raise
        self.tokens = tuple(_tokens(jaxpr))
        self.hash = hash(self.tokens)

    def __hash__(self) -> int:
        return self.hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Code) and (self is other or self.tokens == other.tokens)

    @functools.cached_property
    def largest_array(self) -> int:
        return _largest_intermediate(self.jaxpr, set(self.jaxpr.jaxpr.invars[self.num_data :]))

    @functools.cached_property
    def work(self) -> float:
        """Roughly, additions for one evaluation. Unlike a timing, it is the same in every run."""
        return _work(self.jaxpr)

    @functools.cached_property
    def is_black_box(self) -> bool:
        """Whether it calls a function from `from_numpy`."""
        return any(isinstance(getattr(x, "callback_func", None), Relay) for x in self.tokens)

    @functools.cached_property
    def has_refs(self) -> bool:
        return uses(self.jaxpr, "new_ref", "empty_ref")

    @property
    def is_costly(self) -> bool:
        return self.is_black_box or self.work > _COSTLY_WORK

    @functools.cached_property
    def is_cheap(self) -> bool:
        """Loops and large constants can hide any amount of work."""
        data = sum(aval.size for aval in self.jaxpr.in_avals[: self.num_data])
        is_small = self.largest_array <= _CHEAP_ELEMENTS and data <= _CHEAP_DATA
        return is_small and not uses(self.jaxpr, "while", "scan")


class Program(eqx.Module):
    """Closed-over arrays are leaves: they are never compiled in, and never go stale."""

    data: list[Any]
    handle: Any
    code: Code = eqx.field(static=True)

    @classmethod
    def of(cls, closed: Any, host: Host, place: Callable[[Any], Any]) -> "Program":
        """The first result of `closed` is a log density."""
        may_raise = False

        def replayed(handle: Any, *args: Any) -> list[Any]:
            nonlocal may_raise
            replay = Replay(host, handle, place)
            (value, *rest), raised = replay(closed, args)
            may_raise = replay.may_raise
            return [host.zero_if(handle, raised, value) if may_raise else value, *rest]

        inputs = host.handle, *(np.zeros(aval.shape, aval.dtype) for aval in closed.in_avals)
        plain = jax.make_jaxpr(replayed)(*inputs)
        data = list(plain.consts)
        # A jaxpr may hold its constants, so it is traced once more with those as arguments.
        bare = jax.make_jaxpr(functools.partial(jax.core.eval_jaxpr, plain.jaxpr))(data, *inputs)
        return cls(data, host.handle, Code(bare, len(data), may_raise))

    def __call__(self, *args: Any) -> list[Any]:
        return core.jaxpr_as_fun(self.code.jaxpr)(*self.data, self.handle, *args)


class Placer:
    """Moves each array once, however many programs take it."""

    def __init__(self, move: Callable[[Any], Any]) -> None:
        self.move = move
        self.placed: dict[int, tuple[Any, Any]] = {}

    def __call__(self, array: Any) -> Any:
        if id(array) not in self.placed:
            with jax.ensure_compile_time_eval():
                self.placed[id(array)] = array, self.move(array)
        return self.placed[id(array)][1]


def on_device(array: Any) -> Any:
    """An array that is on devices already stays there, and is not copied."""
    if not isinstance(array, jax.Array):
        # A copy, or the caller could change it during the run.
        return jax.device_put(np.array(array)) if hasattr(array, "__array__") else array
    sharding = None if isinstance(array, jax.core.Tracer) else array.sharding
    if isinstance(sharding, NamedSharding) and not sharding.mesh.are_all_axes_auto:
        mesh = Mesh(sharding.mesh.devices, sharding.mesh.axis_names)
        return jax.device_put(array, NamedSharding(mesh, sharding.spec))
    return array


def _tokens(node: Any) -> Iterator[Any]:
    """All that decides the result. A printed jaxpr leaves out constants, and objects' contents."""
    if isinstance(node, core.ClosedJaxpr):
        yield from _tokens(node.consts)
        yield from _jaxpr_tokens(node.jaxpr)
    elif isinstance(node, core.Jaxpr):
        yield from _jaxpr_tokens(node)
    elif isinstance(node, tuple | list):
        yield len(node)
        for item in node:
            yield from _tokens(item)
    elif isinstance(node, jax.core.Tracer):
        yield object()
    elif eqx.is_array(node):
        data = np.asarray(jax.random.key_data(node) if is_typed_key(node) else node)
        yield node.shape, node.dtype, data.tobytes()
    else:
        yield node if isinstance(node, Hashable) else object()


def _jaxpr_tokens(jaxpr: Any) -> Iterator[Any]:
    numbers: dict[Any, int] = {}

    def named(atom: Any) -> Any:
        if isinstance(atom, core.Literal):
            return atom.aval, np.asarray(atom.val).tobytes()
        return atom.aval, numbers.setdefault(atom, len(numbers))

    yield len(jaxpr.constvars), *map(named, [*jaxpr.constvars, *jaxpr.invars])
    for equation in jaxpr.eqns:
        yield equation.primitive, equation.ctx, *map(named, [*equation.invars, *equation.outvars])
        yield from _tokens([item for item in equation.params.items() if item[0] not in _RULES])
    yield tuple(map(named, jaxpr.outvars))


def _largest_intermediate(jaxpr: Any, varying: set[Any] | None = None) -> int:
    """Work that depends on no `varying` input is shared by a batch, and does not count."""
    largest = 1
    for equation in jaxpr.eqns:
        if varying is not None:
            if not any(isinstance(v, core.Var) and v in varying for v in equation.invars):
                continue
            varying.update(equation.outvars)
        inner = map(_largest_intermediate, core.jaxprs_in_params(equation.params))
        largest = max(largest, *inner, *(getattr(v.aval, "size", 1) for v in equation.outvars), 1)
    return largest


def _work(jaxpr: Any) -> float:
    total = 0.0
    for equation in jaxpr.eqns:
        name, params = equation.primitive.name, equation.params
        size = max((getattr(v.aval, "size", 1) for v in equation.outvars), default=1)
        if name in _SPECIAL or params.get("name") in _SPECIAL:
            total += size * _SPECIAL_WORK
        elif inner := sum(map(_work, core.jaxprs_in_params(params))):
            total += inner * (_TURNS if name == "while" else params.get("length", 1))
        elif name == "dot_general":
            summed = [equation.invars[0].aval.shape[i] for i in params["dimension_numbers"][0][0]]
            total += _PRODUCT_WORK * size * float(np.prod(summed))
        elif name == "pure_callback":
            total += _QUICK_CALL_WORK * size if is_quick_call(equation) else _CALLBACK_WORK
        else:
            total += size
    return total
