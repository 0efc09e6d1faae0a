"""A pytree of draws as named columns. It needs no JAX setting, so float64 stays whole."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, PyTree

from blackjax_mfm.base import HostArray
from blackjax_mfm.problem import Space

Periods = dict[str, tuple[Any, Any]]  # by a leaf's name: lower ends, and periods or NaN


class Columns(NamedTuple):
    names: list[str]
    values: Float[np.ndarray, "chain draw columns"]
    lower: Float[np.ndarray, " columns"]  # of an angle's interval
    periods: Float[np.ndarray, " columns"]  # NaN for what is no angle

    @classmethod
    def of(cls, draws: PyTree, periods: Periods) -> "Columns":
        space, sides = layout(draws), []
        for name, shape in zip(space.leaf_names, space.shapes, strict=True):
            sides.append(
                [np.broadcast_to(x, shape).ravel() for x in periods.get(name, (0, np.nan))]
            )
        lower, lengths = np.concatenate(sides, axis=1)
        return cls(space.coordinate_names, flattened(draws, 2), lower, lengths)

    @classmethod
    def of_derived(cls, derived: PyTree) -> "Columns | None":
        """Those that are real numbers."""
        real = {
            name: x for name, x in by_name(derived, "derived").items() if x.dtype.kind in "biuf"
        }
        return cls.of(real, {}) if any(x.size for x in real.values()) else None

    @property
    def varies(self) -> HostArray:
        """A model's variables can hold constants: data beside imputed values, a matrix's zeros."""
        return (self.values != self.values[0, 0]).any(axis=(0, 1))

    def of_draws(self, is_chosen: HostArray) -> "Columns":
        return self._replace(values=self.values[is_chosen][None])

    def means(self) -> HostArray:
        """Circular for an angle."""
        return circular_mean(self.values, self.lower, self.periods, lambda x: x.mean(axis=(0, 1)))

    def unwrapped(self) -> HostArray:
        """With each angle within half a turn of its circular mean."""
        return near(self.values, self.means(), self.periods)


def layout(draws: PyTree) -> Space:
    """Of one draw."""
    leaves, treedef = jax.tree.flatten(draws)
    return Space(treedef, tuple(x.shape[2:] for x in leaves), ("float64",) * len(leaves))


def flattened(tree: PyTree, num_leading: int) -> HostArray:
    """As floats, with the leading axes kept."""
    leaves = [np.asarray(leaf, float) for leaf in jax.tree.leaves(tree)]
    shapes = [(*x.shape[:num_leading], math.prod(x.shape[num_leading:])) for x in leaves]
    return np.concatenate(list(map(np.reshape, leaves, shapes)), axis=-1)


def by_name(draws: PyTree, root: str = "x") -> dict[str, HostArray]:
    """`root` names what has no name of its own."""
    named = {}
    for path, leaf in jax.tree.leaves_with_path(draws):
        name = jax.tree_util.keystr(path, simple=True, separator=".")
        named[name if name[:1].isidentifier() else f"{root}.{name}".rstrip(".")] = np.asarray(leaf)
    return named


def circular_mean(values: HostArray, lower: Any, periods: Any, average: Callable[..., Any]) -> Any:
    """Of each column, within its interval; or the plain mean, where the period is NaN."""
    means, is_angle = average(values), np.isfinite(periods)
    start, length = lower[is_angle], periods[is_angle]
    turns = np.angle(average(np.exp(2j * np.pi * (values[..., is_angle] - start) / length)))
    means[..., is_angle] = start + length * (turns / (2 * np.pi) % 1)
    return means


def near(values: HostArray, centres: Any, periods: Any) -> HostArray:
    """With whole turns added to each angle, until it is within half a turn of its centre."""
    return values + np.nan_to_num(periods * np.round((centres - values) / periods))


def periods_of(space: Space) -> Periods:
    if (bounds := space.periodic_bounds) is None:
        return {}
    lower, upper = np.asarray(bounds.lower), np.asarray(bounds.upper)
    flat = lower, np.where(np.asarray(bounds.is_periodic), upper - lower, np.nan)
    sides = (jax.tree.leaves(space.unflatten(side)) for side in flat)
    leaves = zip(space.leaf_names, *sides, strict=True)
    return {name: (low, period) for name, low, period in leaves if np.isfinite(period).any()}
