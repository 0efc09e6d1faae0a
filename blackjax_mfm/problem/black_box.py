"""`from_numpy`: a log density that JAX cannot trace, and its gradient by forward differences."""

import itertools
import threading
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import PyTree

from blackjax_mfm.base import HostArray, Scalar, Vector
from blackjax_mfm.problem.difference_steps import DifferenceSteps
from blackjax_mfm.problem.meter import Meter
from blackjax_mfm.problem.pools import Pool
from blackjax_mfm.problem.python_calls import PythonFunction
from blackjax_mfm.problem.quick_calls import call_with_words, rows_of, words_of
from blackjax_mfm.problem.space import Space
from blackjax_mfm.runtime import users_numerics

_REMEMBERED, _REMEMBERED_VALUES = 2**18, 2**23  # points, and their coordinates: about 100 MB


def from_numpy(
    fn: Callable[[PyTree], Any],
    *,
    vectorized: bool = False,
    pool: Any = None,
    has_aux: bool = False,
) -> "PythonDensity":
    """A log density for any entry point, from a Python function of float64 NumPy positions.

    If `vectorized`, every leaf has a leading axis of points, and `fn` gives a value for each.
    `pool` is anything with `map(fn, positions)`, which gives values or futures.
    With `has_aux`, `fn` returns a pair: the value, and a pytree that `sample` keeps as `derived`.
    """
    if not callable(fn):
        raise TypeError(f"fn must be a function of the position, got {fn!r}")
    for name, flag in (("vectorized", vectorized), ("has_aux", has_aux)):
        if not isinstance(flag, bool):
            raise TypeError(f"{name} must be True or False, got {flag!r}")
    if pool is not None and not callable(getattr(pool, "map", None)):
        raise TypeError(f"pool must have a map method, as multiprocessing.Pool does; got {pool!r}")
    return PythonDensity(
        PythonFunction(fn, vectorized, None if pool is None else Pool(pool), has_aux)
    )


def _no_prior(position: PyTree) -> tuple[PyTree, Any]:
    return position, 0


@dataclass(frozen=True, eq=False)
class PythonDensity:
    function: PythonFunction
    # From a position to the function's argument, and a log density to add. It runs in JAX.
    prior: Callable[[PyTree], tuple[PyTree, Any]] = _no_prior

    def __call__(self, position: PyTree) -> Scalar:
        position, log_prior = self.prior(position)
        function, space = self.function, Space.of(position)

        @jax.custom_jvp
        def value(flat: Vector) -> Scalar:
            return _ask(Question(function, space, False), flat)[0]

        @value.defjvp
        def rule(primals: tuple, tangents: tuple) -> tuple[Scalar, Scalar]:
            answer = _ask(Question(function, space, True), *primals)
            return answer[0], jnp.sum(answer[1:] * tangents[0])

        return value(jnp.asarray(space.flatten(position))) + log_prior


@dataclass(frozen=True)
class Question:
    """A callback from points to their values, each followed by its gradient if that is wanted."""

    function: PythonFunction
    space: Space
    wants_gradient: bool

    def __call__(self, words: Any) -> HostArray:
        return Answers(Meter()).to(self, words)


def _ask(question: Question, flat: Vector) -> Vector:
    return call_with_words(question, flat, 1 + question.wants_gradient * len(flat))


class Answers:
    """One run's calls of Python code. It remembers them, so padding and repeats cost nothing."""

    def __init__(self, meter: Meter) -> None:
        self.meter = meter
        self.bounds: HostArray | None = None  # lower and upper, which no difference steps over
        self.fits_steps = False  # at the first point, which must then be the same in every call
        self.steps: dict[Any, DifferenceSteps] = {}
        self.known: dict[Any, dict[bytes, float]] = {}
        self.lock = threading.Lock()  # several devices call at once

    def to(self, question: Question, words: Any) -> HostArray:
        meter, space = self.meter, question.space
        rows = rows_of(words, space.dtype, space.dim)
        answer = np.full((len(rows), 1 + question.wants_gradient * space.dim), np.nan)
        with self.lock, users_numerics():
            try:
                if meter.failure is None:
                    answer[:, 0] = self._values(question, rows)[0]
                    if question.wants_gradient:
                        answer[:, 1:] = self._gradients(question, rows, answer[:, 0])
            except BaseException as error:
                if not meter.is_watched:
                    raise
                # JAX would turn it into text. The program runs out on NaN, and is thrown away.
                meter.failure = error
        return words_of(answer, space.dtype, words)

    def _values(self, question: Question, rows: HostArray) -> tuple[HostArray, HostArray]:
        """Also says which rows took a call. One that is not finite has zero density."""
        known = self.known.setdefault((question.function, question.space), {})
        surplus = len(known) - min(_REMEMBERED, _REMEMBERED_VALUES // rows.shape[1])
        for key in list(itertools.islice(known, len(known) // 2 * (surplus > 0))):
            del known[key]
        keys, is_new = [row.tobytes() for row in rows], np.zeros(len(rows), bool)
        usable = np.flatnonzero(np.isfinite(rows).all(axis=1))
        if new := {keys[i]: i for i in usable if keys[i] not in known}:
            chosen = list(new.values())
            values = question.function.at_rows(question.space, rows[chosen], self.meter)
            known.update(zip(new, values.tolist(), strict=True))
            is_new[chosen] = True
        return np.array([known.get(key, -np.inf) for key in keys]), is_new

    def _gradients(self, question: Question, rows: HostArray, values: HostArray) -> HostArray:
        """Forward, or backward beside a wall. Their error slows MALA, but cannot bias it."""
        steps = self._steps(question, rows[0], values[0]).at(rows)
        gradients, took_calls = np.zeros_like(rows), np.zeros(len(rows), bool)
        wanted = np.isfinite(values)[:, None] & (rows + steps != rows)
        for side in (1, -1):
            points, axes = np.nonzero(wanted)
            beside, entries = rows[points], (np.arange(len(points)), axes)
            beside[entries] += side * steps[wanted]
            reached, is_new = self._values(question, beside)
            is_inside = np.isfinite(reached)
            rises = np.where(is_inside, reached - values[points], 0)
            gradients[wanted] = rises / (beside[entries] - rows[wanted])
            wanted[points[is_inside], axes[is_inside]] = False
            took_calls[points[is_new]] = True
        self.meter.gradients += int(took_calls.sum())
        return gradients

    def _steps(self, question: Question, point: HostArray, value: float) -> DifferenceSteps:
        """Fixed once they are chosen, since MALA needs the same gradient whenever it asks."""
        if (key := (question.function, question.space)) not in self.steps:
            is_bounded = self.bounds is not None and self.bounds.shape[1] == len(point)
            steps = DifferenceSteps(self.bounds if is_bounded else None)
            if self.fits_steps and np.isfinite(value):
                steps = steps.fitted(lambda rows: self._values(question, rows)[0], point, value)
            self.steps[key] = steps
        return self.steps[key]
