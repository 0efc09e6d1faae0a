"""The only place where the user's program is rewritten. Each rewrite keeps its value and gradient.

- Closures: JAX keeps an inner `jit`'s arrays inside the jaxpr. Replayed inline, they become
  arguments, so new data compile nothing and old data are freed.
- Errors: one that would end a whole batch becomes a flag on the point that caused it.
- Sines: see `sines`.

An equation that has no rule here, or that its rule cannot read, is bound as it was written.
"""

import logging
from collections.abc import Callable, Sequence
from typing import Any

import jax
import numpy as np
from jax.extend import core
from jax.interpreters import partial_eval
from jaxtyping import Array

from blackjax_mfm.problem import sines
from blackjax_mfm.problem.black_box import Question
from blackjax_mfm.problem.callbacks import Host
from blackjax_mfm.problem.quick_calls import QuickCall

Replayed = tuple[list[Any], Any]  # the results, and whether the code would have raised

_log = logging.getLogger(__name__)


class Replay:
    """Custom derivatives are dropped, so differentiate first and replay afterwards."""

    def __init__(self, host: Host, handle: Array, place: Callable[[Any], Any]) -> None:
        self.host, self.handle, self.place = host, handle, place
        self.may_raise = False
        # Equinox tests a whole batch for errors; this leads back to each point's own condition.
        self.conditions: dict[int, tuple[Any, Any]] = {}

    def __call__(self, closed: Any, args: Sequence[Any]) -> Replayed:
        # Under `jit`, a check or a callback whose result is unused never runs.
        is_used = [True] * len(closed.out_avals)
        live, _ = partial_eval.dce_jaxpr(closed.jaxpr, is_used, instantiate=True)
        return self._run(live, [*map(self._constant, closed.consts), *args], False)

    def _constant(self, value: Any) -> Any:
        if not isinstance(value, jax.Ref):
            return self.place(value)
        with jax.ensure_compile_time_eval():
            contents = value[...]
        return jax.new_ref(self.place(contents))

    def _inline(self, jaxpr: Any, args: Sequence[Any], raised: Any) -> Replayed:
        if isinstance(jaxpr, core.ClosedJaxpr):
            return self._run(jaxpr.jaxpr, [*map(self._constant, jaxpr.consts), *args], raised)
        return self._run(jaxpr, args, raised)

    def _run(self, jaxpr: Any, inputs: Sequence[Any], raised: Any) -> Replayed:
        values = dict(zip([*jaxpr.constvars, *jaxpr.invars], inputs, strict=True))

        def read(atoms: Sequence[Any]) -> list[Any]:
            return [a.val if isinstance(a, core.Literal) else values[a] for a in atoms]

        for equation in jaxpr.eqns:
            results, raised = self._apply(equation, read(equation.invars), raised)
            values.update(zip(equation.outvars, results, strict=True))
        return read(jaxpr.outvars), raised

    def _apply(self, equation: Any, args: list[Any], raised: Any) -> Replayed:
        if rule := _RULES.get(equation.primitive.name):
            try:
                return rule(self, equation, args, raised)
            except Exception:  # JAX promises nothing about an equation's parameters
                _log.debug("%s runs as written", equation.primitive, exc_info=True)
        return _bind(equation, args), raised

    def _call(self, equation: Any, args: list[Any], raised: Any) -> Replayed:
        params = equation.params
        return self._inline(params.get("jaxpr") or params["call_jaxpr"], args, raised)

    def _placement(self, equation: Any, args: list[Any], raised: Any) -> Replayed:
        return args, raised

    def _sine(self, equation: Any, args: list[Any], raised: Any) -> Replayed:
        if equation.params.get("accuracy") or not sines.is_worthwhile(args[0]):
            return _bind(equation, args), raised
        return [getattr(sines, equation.primitive.name)(args[0])], raised

    def _any_in_batch(self, equation: Any, args: list[Any], raised: Any) -> Replayed:
        (result,) = _bind(equation, args)
        self.conditions[id(result)] = result, jax.numpy.any(args[0])
        return [result], raised

    def _conversion(self, equation: Any, args: list[Any], raised: Any) -> Replayed:
        (result,) = _bind(equation, args)
        if id(args[0]) in self.conditions:
            self.conditions[id(result)] = result, self.conditions[id(args[0])][1]
        return [result], raised

    def _scan(self, equation: Any, args: list[Any], raised: Any) -> Replayed:
        # What is scanned over, or stacked, has one more axis outside the body than inside.
        params, inner = equation.params, equation.params["jaxpr"]
        size = _count_unstacked(equation.outvars, inner.out_avals)
        consts, start, rows = _split(
            args, _count_unstacked(equation.invars, inner.in_avals) - size, size
        )

        def body(carry: Replayed, row: list[Any]) -> tuple[Replayed, list[Any]]:
            results, raised = self._inline(inner, [*consts, *carry[0], *row], carry[1])
            return (results[:size], raised), results[size:]

        settings = {name: params[name] for name in ("length", "reverse", "unroll")}
        (end, raised), stacked = jax.lax.scan(body, (start, raised), rows, **settings)
        return [*end, *stacked], raised

    def _while(self, equation: Any, args: list[Any], raised: Any) -> Replayed:
        params = equation.params
        test, inner = params["cond_jaxpr"], params["body_jaxpr"]
        for_test, for_body, start = _split(args, params["cond_nconsts"], params["body_nconsts"])

        # After a callback has failed, a loop might never end. Equinox's loops are bounded, and
        # their test must stay one for the whole batch.
        is_bounded = uses(test, "unvmap_any", "nonbatchable") or uses(inner, "nonbatchable")
        stops_early = uses(inner, "pure_callback") and not is_bounded

        def goes_on(carry: Replayed) -> Any:
            (answer,), raised = self._inline(test, [*for_test, *carry[0]], carry[1])
            return answer & ~raised if stops_early else answer

        def body(carry: Replayed) -> Replayed:
            return self._inline(inner, [*for_body, *carry[0]], carry[1])

        end, raised = jax.lax.while_loop(goes_on, body, (start, raised))
        if uses(test, "pure_callback"):
            raised = self._inline(test, [*for_test, *end], raised)[1]
        return end, raised

    def _cond(self, equation: Any, args: list[Any], raised: Any) -> Replayed:
        if equation.params.get("branches_platforms"):
            return _bind(equation, args), raised
        (index, *operands), branches = args, equation.params["branches"]
        _, own_condition = self.conditions.get(id(index), (None, None))
        if any(map(_is_equinox_error, branches[-1].eqns)):
            self.may_raise = True
            fails = index != 0 if own_condition is None else own_condition
            return self._inline(branches[0], operands, raised | fails)
        if own_condition is not None and all(map(_only_picks, branches)):
            # With EQX_ON_ERROR=nan, an error only picks NaN, which must not be for the whole batch.
            index = own_condition.astype(index.dtype)

        def branch(jaxpr: Any) -> Callable[[], Replayed]:
            return lambda: self._inline(jaxpr, operands, raised)

        return jax.lax.switch(index, list(map(branch, branches)))

    def _linear_solve(self, equation: Any, args: list[Any], raised: Any) -> Replayed:
        *_, consts, _, vectors = _split(args, *equation.params["const_lengths"])
        return self._inline(equation.params["jaxprs"].solve, [*consts, *vectors], raised)

    def _callback(self, equation: Any, args: list[Any], raised: Any) -> Replayed:
        if isinstance(_function_of(equation), Question):
            return self.host.ask(self.handle, args[0], equation.params), raised
        if is_quick_call(equation):
            return _bind(equation, args), raised
        results, fails = self.host.call(self.handle, args, equation.params)
        self.may_raise = True
        return results, raised | fails


_RULES: dict[str, Callable[..., Replayed]] = {
    "jit": Replay._call,
    "closed_call": Replay._call,
    "remat2": Replay._call,
    "custom_jvp_call": Replay._call,
    "custom_vjp_call": Replay._call,
    "reshard": Replay._placement,
    "sharding_constraint": Replay._placement,
    "sin": Replay._sine,
    "cos": Replay._sine,
    "unvmap_any": Replay._any_in_batch,
    "convert_element_type": Replay._conversion,
    "scan": Replay._scan,
    "while": Replay._while,
    "cond": Replay._cond,
    "custom_linear_solve": Replay._linear_solve,
    "pure_callback": Replay._callback,
}


def uses(jaxpr: Any, *primitives: str) -> bool:
    """Whether any of `primitives` occurs, at any depth."""
    return any(
        equation.primitive.name in primitives
        or any(uses(inner, *primitives) for inner in core.jaxprs_in_params(equation.params))
        for equation in jaxpr.eqns
    )


def is_quick_call(equation: Any) -> bool:
    return isinstance(_function_of(equation), QuickCall)


def _bind(equation: Any, args: list[Any]) -> list[Any]:
    """With the settings that it was traced under, but for the mesh.

    Explicit shardings belong to the user's mesh; the compiler finds them again from the data.
    """
    primitive, params, mesh = equation.primitive, equation.params, jax.sharding.get_abstract_mesh()
    params = params | {name: None for name in ("sharding", "out_sharding") if name in params}
    with equation.ctx.manager, jax.sharding.use_abstract_mesh(mesh):
        results = primitive.bind(*args, **primitive.get_bind_params(params))
    return results if primitive.multiple_results else [results]


def _function_of(equation: Any) -> Any:
    return getattr(equation.params.get("callback"), "callback_func", None)


def _is_equinox_error(equation: Any) -> bool:
    return getattr(_function_of(equation), "__module__", None) == "equinox._errors"


def _only_picks(branch: Any) -> bool:
    return all(equation.primitive.name == "broadcast_in_dim" for equation in branch.eqns)


def _count_unstacked(outer: Sequence[Any], inner: Sequence[Any]) -> int:
    return sum(atom.aval.ndim == aval.ndim for atom, aval in zip(outer, inner, strict=True))


def _split(items: list[Any], *sizes: int) -> list[list[Any]]:
    ends = np.cumsum(sizes).tolist()
    return [items[start:stop] for start, stop in zip([0, *ends], [*ends, None], strict=True)]
