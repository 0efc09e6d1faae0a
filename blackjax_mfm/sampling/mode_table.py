"""The modes of a result, as its draws weigh them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from blackjax_mfm.base import HostArray
from blackjax_mfm.problem import Space

MOST_ROWS = 1024  # past this, the lightest modes are one row
_FEWEST_GROUPS = 16  # chains, or else stretches of them, whose spread gives an error

Periods = dict[str, tuple[Any, Any]]  # by a leaf's name: lower ends, and periods or NaN


class ModeTable(NamedTuple):
    """Heaviest first. If `has_rest`, the last row holds all the modes that have no row."""

    weights: Float[np.ndarray, " modes"]
    weight_errors: Float[np.ndarray, " modes"]
    log_evidences: Float[np.ndarray, " modes"]
    means: PyTree
    labels: Int[np.ndarray, "chain draw"]
    has_rest: bool


def mode_table(
    samples: PyTree, owners: HostArray, log_evidence: float, periods: Periods
) -> ModeTable:
    found, counts = np.unique(owners[owners >= 0], return_counts=True)
    listed = found[np.argsort(-counts, kind="stable")][:MOST_ROWS]
    rows = np.full(owners.max() + 2, len(listed))
    rows[listed] = np.arange(len(listed))
    labels = rows[owners]
    size = int(labels.max()) + 1
    pieces = min(-(-_FEWEST_GROUPS // len(labels)), labels.shape[1])
    groups = [piece for chain in labels for piece in np.array_split(chain, pieces)]
    shares = np.array([np.bincount(group, minlength=size) / len(group) for group in groups])
    weights = np.bincount(labels.ravel()) / labels.size
    errors = shares.std(axis=0) / np.sqrt(len(groups) - 1) if len(groups) > 1 else weights * np.nan
    order = np.argsort(labels.ravel(), kind="stable")
    starts = np.searchsorted(labels.ravel()[order], np.arange(size))

    def means(name: str, leaf: Any) -> HostArray:
        def average(values: HostArray) -> HostArray:
            return (np.add.reduceat(values[order], starts).T / (weights * labels.size)).T

        values = np.asarray(leaf, float).reshape(labels.size, *leaf.shape[2:])
        return (
            circular_mean(values, *periods[name], average) if name in periods else average(values)
        )

    leaves, treedef = jax.tree.flatten(samples)
    names = Space.of(jax.tree.map(lambda leaf: np.zeros(leaf.shape[2:]), samples)).leaf_names
    centres = jax.tree.unflatten(treedef, list(map(means, names, leaves)))
    log_evidences = log_evidence + np.log(weights)
    return ModeTable(weights, errors, log_evidences, centres, labels, bool(size > len(listed)))


def separation(draws: HostArray, labels: HostArray, periods: HostArray) -> HostArray:
    """The share of each coordinate's variance that lies between modes; NaN for a constant.

    An angle counts as its point on the circle, since the circular mean of a flat one is noise.
    """
    labels, shares = labels.ravel(), np.full(len(periods), np.nan)
    counts = np.bincount(labels)
    for i, period in enumerate(periods):
        x = draws[..., i].ravel().astype(float)
        if np.isfinite(x).all() and np.ptp(x):
            z = x if np.isnan(period) else np.exp(2j * np.pi * x / period)
            z = z - z.mean()
            squares = np.bincount(labels, z.real) ** 2 + np.bincount(labels, z.imag) ** 2
            shares[i] = (squares / counts).sum() / np.square(np.abs(z)).sum()
    return shares


def circular_mean(values: HostArray, lower: Any, period: Any, average: Callable[..., Any]) -> Any:
    """Within the interval; or the plain mean, where `period` is NaN."""
    with np.errstate(invalid="ignore"):
        turns = np.angle(average(np.exp(2j * np.pi * (values - lower) / period))) / (2 * np.pi)
    return np.where(np.isnan(period), average(values), lower + period * (turns % 1))


def unwrapped(draws: HostArray, lower: Any, period: Any) -> HostArray:
    """Angles shaped (chain, draw, ...), each within half a turn of their circular mean."""
    mean = circular_mean(draws, lower, period, lambda x: x.mean(axis=(0, 1)))
    return np.where(
        np.isnan(period), draws, mean + (draws - mean + period / 2) % period - period / 2
    )


def periods_of(space: Space) -> Periods:
    if (bounds := space.periodic_bounds) is None:
        return {}
    lower, upper = np.asarray(bounds.lower), np.asarray(bounds.upper)
    flat = lower, np.where(np.asarray(bounds.is_periodic), upper - lower, np.nan)
    sides = (jax.tree.leaves(space.unflatten(side)) for side in flat)
    leaves = zip(space.leaf_names, *sides, strict=True)
    return {name: (low, period) for name, low, period in leaves if np.isfinite(period).any()}
