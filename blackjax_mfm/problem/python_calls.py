"""Call a user's Python function on rows of points: one by one, vectorised, or through a pool."""

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree

from blackjax_mfm.base import HostArray
from blackjax_mfm.problem.meter import Meter, OutOfBudget
from blackjax_mfm.problem.pools import Pool, PoolError
from blackjax_mfm.problem.space import Space, is_number_list

_CHUNKS = 32  # of a vectorised batch for a pool, whose size `map` does not tell
_AUX_HINT = "If the second of its pair holds derived values, pass has_aux=True."


def _itself(position: PyTree) -> PyTree:
    return position


@dataclass(frozen=True, eq=False)
class PythonFunction:
    fn: Any
    vectorized: bool
    pool: Pool | None
    has_aux: bool = False
    argument_of: Callable[[PyTree], Any] = _itself  # never runs in the pool

    def at_rows(self, space: Space, rows: HostArray, meter: Meter) -> HostArray:
        batches = self._batches(space, rows, meter)
        return np.concatenate([self._checked(returned, count) for returned, count in batches])

    def derived_at(self, space: Space, rows: HostArray, meter: Meter) -> PyTree:
        """With a leading axis of rows."""
        trees = [pair[1] for returned, _ in self._batches(space, rows, meter) for pair in returned]
        join = np.concatenate if self.vectorized else np.stack
        derived = jax.tree.map(lambda *leaves: join(leaves), *trees, is_leaf=is_number_list)
        for path, leaf in jax.tree.leaves_with_path(derived):
            if leaf.dtype == object or len(leaf) != len(rows):
                name = f"derived{jax.tree_util.keystr(path)}"
                raise ValueError(f"{name} must be numbers or text, with one entry a position")
        return derived

    def _batches(self, space: Space, rows: HostArray, meter: Meter) -> Iterator[tuple[Any, int]]:
        """What the calls returned, and for how many rows."""
        meter.require(len(rows))
        # Alone, each call can be the last before a deadline.
        is_serial = self.pool is None and not self.vectorized
        for batch in rows[:, None] if is_serial else [rows]:
            meter.charge(len(batch))
            try:
                returned = self._call(space, batch, meter)
            except (OutOfBudget, PoolError):
                raise
            except Exception as error:
                raise self._blame(space, batch, error, meter) from error
            yield returned, len(batch)

    def _call(self, space: Space, rows: HostArray, meter: Meter) -> list[Any]:
        pieces = 1 if self.pool is None else min(_CHUNKS, len(rows))
        parts = np.array_split(rows, pieces) if self.vectorized else rows
        positions = [self.argument_of(_position(space, part)) for part in parts]
        if self.pool is None:
            return list(map(self.fn, positions))
        # The user's function goes as it is, so that no worker has to import JAX.
        return self.pool.map(self.fn, positions, meter)

    def _checked(self, returned: list[Any], count: int) -> HostArray:
        returned = list(map(_without_aux, returned)) if self.has_aux else returned
        if any(isinstance(x, tuple) and len(x) == 2 and not self.vectorized for x in returned):
            raise ValueError(f"the function in from_numpy must return one number. {_AUX_HINT}")
        arrays = list(map(_unmasked, returned))
        for value, array in zip(returned, arrays, strict=True):
            if array.dtype.kind not in "fiu" or array.ndim != self.vectorized:
                wanted = "one number for each row" if self.vectorized else "one number"
                got = f"{array.dtype} of shape {array.shape}" if array.ndim else repr(value)
                raise ValueError(f"the function in from_numpy must return {wanted}, got {got}")
        if len(values := np.hstack(arrays).astype(float)) != count:
            raise ValueError(
                f"the function in from_numpy gave {len(values)} values for {count} positions"
            )
        return values

    def _blame(self, space: Space, rows: HostArray, error: Exception, meter: Meter) -> Exception:
        """A batch does not say which row raised, so halve it until one does so alone."""
        if self.pool is not None:
            self.pool.check_health(meter)
        while len(rows) > 1:
            for half in np.array_split(rows, 2):
                if meter.evaluations + len(half) > meter.limit:
                    continue
                meter.record(len(half))
                try:
                    self._call(space, half, meter)
                except (OutOfBudget, PoolError):
                    raise
                except Exception as again:
                    rows, error = half, again
                    break
            else:
                break
        where = "position" if len(rows) == 1 else f"one of {len(rows)} positions, the first being"
        return RuntimeError(
            f"the log density raised at {where} {space.shown(rows[0])}: {type(error).__name__}: "
            f"{error}. Return -inf where the density is zero, or pass bounds."
        )


def _without_aux(returned: Any) -> Any:
    """A position of zero density is never a draw, so it needs no derived values."""
    if isinstance(returned, tuple) and len(returned) == 2:
        return returned[0]
    if isinstance(returned, float) and returned == -np.inf:
        return returned
    raise ValueError(
        "with has_aux=True, the function in from_numpy must return a tuple of the value and a "
        f"pytree of derived values. It returned {type(returned).__name__}."
    )


def _unmasked(value: Any) -> HostArray:
    """A masked value is undefined, like NaN. `np.asarray` would give whatever lies under it."""
    if isinstance(value, list | tuple):
        return np.asarray(list(map(_unmasked, value)))
    if np.ma.is_masked(value) and value.dtype.kind in "fiu":
        return value.astype(float).filled(-np.inf)
    return np.asarray(value)


def _position(space: Space, flat: HostArray) -> PyTree:
    """In float64, and copied, since the function may write to it."""
    return jax.tree.map(lambda leaf: leaf[()], space.unflatten(flat, float))
