"""A corner plot for a paper."""

from collections.abc import Mapping, Sequence
from itertools import product
from typing import Any

import jax
import numpy as np
from jaxtyping import PyTree
from scipy.ndimage import gaussian_filter

from blackjax_mfm.base import HostArray
from blackjax_mfm.checks import require
from blackjax_mfm.plots.axes import DRAWS_COLOUR, OTHER_COLOUR, Units, choose, limits
from blackjax_mfm.sampling import Columns, Result, near, rounded

_MOST_PARAMETERS = 12  # past this, panels are too small for a page
_LEVELS, _QUANTILES = (0.68, 0.95), (0.16, 0.5, 0.84)
_BINS, _PANEL, _MARGINS = 60, 2.1, 1.3  # the last two in inches
_BANDWIDTHS = 0.7, 1, 1.4, 2, 2.8  # in bins: from a thin ridge's to a flat panel's
_ARCS, _EMPTY = 24, 0.02  # of a circle; and an arc's draws, as a share of the fullest one's


def corner(
    result: Result, parameters: Sequence[str | int] | None = None, *, truths: PyTree = None
) -> Any:
    """Contours that hold 68% and 95% of the draws, and each median with its 68% interval.

    `parameters` are names or indices, derived values included; by default the first 12 parameters
    that vary. `truths` is a position, a dict with some of the names, or a number for each shown.
    """
    library = require("corner", extra="plot")
    columns, chosen, note = _chosen(result, parameters)
    names, draws = [columns.names[i] for i in chosen], np.concatenate(columns.values[..., chosen])
    marks = _truths(result, truths, names)
    for k, i in enumerate(chosen):
        if np.isfinite(columns.periods[i]):
            centre = _centre(draws[:, k], columns.lower[i], columns.periods[i])
            draws[:, k], marks[k] = (
                near(x[..., k], centre, columns.periods[i]) for x in (draws, marks)
            )
    ranges = _ranges(draws, marks)
    units = [Units.of(name, *ends) for name, ends in zip(names, ranges, strict=True)]
    draws, ranges, marks = (
        np.array([to(x) for to, x in zip(units, rows, strict=True)])
        for rows in (draws.T, ranges, marks)
    )
    figure = library.corner(
        draws.T,
        fig=_contours(library, draws, ranges),
        bins=_BINS,
        range=ranges.tolist(),
        labels=[unit.label for unit in units],
        quantiles=_QUANTILES[::2],
        # The library cannot mark a lone panel.
        truths=[None if np.isnan(x) else x for x in marks] if len(marks) > 1 else None,
        color=DRAWS_COLOUR,
        truth_color=OTHER_COLOUR,
        plot_contours=False,
        plot_density=False,
        plot_datapoints=False,
        max_n_ticks=4,
        label_kwargs={"fontsize": 13},
        quiet=True,
    )
    for k, (unit, values) in enumerate(zip(units, draws, strict=True)):
        figure.axes[k * (len(units) + 1)].set_title(_title(unit.label, values), fontsize=12)
    if len(units) == 1 and not np.isnan(marks[0]):
        figure.axes[0].axvline(marks[0], color=OTHER_COLOUR)
    if len(units) > 1:
        notes = ["contours: 68% and 95%", "titles: median and 68% interval", *note]
        notes += ["titles pool several modes"] * bool(np.ptp(result._owners.get().of_draws))
        notes += ["this run has warnings"] * bool(result.warnings)
        figure.text(0.97, 0.95, "\n".join(notes), ha="right", va="top", fontsize=6 + len(units))
    # Room for a title of two lines.
    figure.subplots_adjust(top=1 - 0.6 / figure.get_figheight())
    return figure


def _chosen(result: Result, parameters: Any) -> tuple[Columns, list[int], list[str]]:
    """Also gives a note, if some are left out unasked."""
    columns = result._columns
    if parameters is None:
        varying = np.flatnonzero(columns.varies).tolist()
        if not varying:
            raise ValueError("no parameter varies among the draws; see result.warnings")
        note = f"the first {_MOST_PARAMETERS} of {len(varying):,} parameters"
        return columns, varying[:_MOST_PARAMETERS], [note] * (len(varying) > _MOST_PARAMETERS)
    if derived := Columns.of_derived(result.derived):
        arrays = (np.concatenate(x, axis=-1) for x in zip(columns[1:], derived[1:], strict=True))
        columns = Columns(columns.names + derived.names, *arrays)
    wanted: list[str | int] = []
    for name in [parameters] if isinstance(parameters, str) else parameters:
        wanted += [entry for entry in columns.names if entry.startswith(f"{name}[")] or [name]
    chosen = choose(columns.names, wanted, "parameters")
    for i in chosen:
        if not (np.isfinite(columns.values[..., i]).all() and columns.varies[i]):
            raise ValueError(f"{columns.names[i]} is constant or not finite, so it has no contours")
    return columns, chosen, []


def _truths(result: Result, truths: PyTree, names: list[str]) -> HostArray:
    """NaN where there is none."""
    if truths is None:
        return np.full(len(names), np.nan)
    is_numbers = not isinstance(truths, Mapping) and not hasattr(truths, "_fields")
    is_numbers &= isinstance(truths, Sequence | np.ndarray | jax.Array)
    if is_numbers and np.shape(np.array(truths, object)) == (len(names),):
        return np.array(truths, float)

    def as_draws(leaf: Any) -> HostArray:
        return np.array(leaf, float)[None, None]

    given = Columns.of(jax.tree.map(as_draws, truths, is_leaf=lambda x: isinstance(x, list)), {})
    derived = Columns.of_derived(result.derived)
    known = result._columns.names + (derived.names if derived else [])
    if unknown := [name for name in given.names if name not in known]:
        raise ValueError(
            f"truths must be a position, a dict by name, or {len(names)} numbers; there is no "
            f"parameter {unknown[0]!r}"
        )
    values = dict(zip(given.names, given.values[0, 0], strict=True))
    return np.array([values.get(name, np.nan) for name in names])


def _centre(angles: HostArray, lower: float, period: float) -> float:
    """Of the turn to show: the interval itself, unless its ends cut through the mass."""
    counts = np.histogram(angles, _ARCS, (lower, lower + period))[0]
    at_cuts = counts + np.roll(counts, 1)
    if at_cuts[0] <= 2 * at_cuts.min() + _EMPTY * at_cuts.max():
        return lower + period / 2
    cut = at_cuts.argmin()
    # The larger part of the draws keeps its values.
    turn = -0.5 if counts[:cut].sum() > counts[cut:].sum() else 0.5
    return lower + period * (cut / _ARCS + turn)


def _ranges(draws: HostArray, marks: HostArray) -> HostArray:
    """Up to the last draw at a hard edge, and far enough to show each truth."""
    ranges = limits(draws).clip(draws.min(axis=0)[:, None], draws.max(axis=0)[:, None])
    is_stuck = ranges[:, 0] == ranges[:, 1]
    ranges[is_stuck] = np.column_stack([draws.min(axis=0), draws.max(axis=0)])[is_stuck]
    margins = (ranges[:, 1] - ranges[:, 0]) / _BINS
    lows, highs = np.fmin(ranges[:, 0], marks - margins), np.fmax(ranges[:, 1], marks + margins)
    return np.column_stack([lows, highs])


def _contours(library: Any, draws: HostArray, ranges: HostArray) -> Any:
    """A figure with the panels of pairs, which the library would all smooth alike."""
    size, pyplot = len(draws), require("matplotlib.pyplot", extra="plot")
    figure, axes = pyplot.subplots(size, size, figsize=[_PANEL * size + _MARGINS] * 2)
    for row, column in zip(*np.tril_indices(size, -1), strict=True):
        pair = [column, row]
        library.hist2d(
            *draws[pair],
            ax=axes[row, column],
            bins=_BINS,
            range=ranges[pair].tolist(),
            smooth=_bandwidths(draws[pair], ranges[pair]),
            levels=_LEVELS,
            color=DRAWS_COLOUR,
            fill_contours=True,
            plot_datapoints=False,
            quiet=True,
        )
    return figure


def _bandwidths(pair: HostArray, ranges: HostArray) -> tuple[float, ...]:
    """By cross-validation between halves of the chains, so that noise goes and ridges stay thin."""
    halves = np.array_split(pair, 2, axis=1)
    first, second = (np.histogram2d(half[0], half[1], _BINS, ranges)[0] for half in halves)
    tried = product(_BANDWIDTHS, repeat=2)
    return min(tried, key=lambda widths: np.square(gaussian_filter(first, widths) - second).sum())


def _title(label: str, values: HostArray) -> str:
    low, median, high = np.quantile(values, _QUANTILES)
    scale = min(median - low, high - median) or high - low
    middle, above, below = (rounded(x, scale, 2) for x in (median, high - median, median - low))
    return f"{label}\n${middle}^{{+{above}}}_{{-{below}}}$"
