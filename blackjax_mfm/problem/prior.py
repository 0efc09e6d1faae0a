"""Where a problem says to look: its base, or else its finite bounds."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from blackjax_mfm.base import Base, HostArray, Key
from blackjax_mfm.problem.shared_programs import over_rows, shared_jit
from blackjax_mfm.problem.space import Space
from blackjax_mfm.runtime import users_settings

_BATCH = 512  # of a base's draws, so that one program makes any number


class ModelPrior(Base):
    """A base that a model brings, and that the user did not choose: tempering may do without it."""


def prior_sampler(space: Space, base: Base | None) -> Callable[[np.random.Generator, int], Any]:
    """Gives rows of unconstrained coordinates, which are NaN where there is no prior."""

    def from_box(rng: np.random.Generator, count: int) -> HostArray:
        if space.bounds is None:
            return np.full((count, space.dim), np.nan)
        return space.bounds.of_fractions(rng.random((count, space.dim)))

    def batch(key: Key) -> Any:
        assert base is not None
        key = jax.random.wrap_key_data(key)
        with users_settings():
            draws = over_rows(base[1], jax.random.split(key, _BATCH))
        try:
            flat = space.flatten(draws, (_BATCH,))
        except ValueError as error:
            raise ValueError(
                f"the base's sampler must map a key to one position: {error}"
            ) from error
        return flat if space.bounds is None else jax.vmap(space.bounds.unconstrain)(flat)[0]

    compiled = functools.cache(lambda: shared_jit(batch, np.zeros(2, np.uint32)))

    def from_base(rng: np.random.Generator, count: int) -> HostArray:
        keys = rng.integers(2**32, size=(-(-count // _BATCH), 2), dtype=np.uint32)
        rows = np.concatenate(list(map(compiled(), keys)), dtype=float)
        rows = rows[np.isfinite(rows).all(axis=1)]
        if len(rows) < 2 or not np.ptp(rows, axis=0).all():
            raise ValueError(
                "the base's draws must be finite, inside bounds, and vary with the key"
            )
        return np.resize(rows, (count, space.dim))

    return from_box if base is None else from_base
