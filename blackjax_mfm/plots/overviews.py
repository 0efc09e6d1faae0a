"""How a run went: its history, its modes, and its flow beside its draws."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from blackjax_mfm.adaptation import AdaptationInfo
from blackjax_mfm.base import Points, Scalar, Vector
from blackjax_mfm.checks import check_count, require
from blackjax_mfm.flows import Field, Flow
from blackjax_mfm.plots.axes import DRAWS_COLOUR, OTHER_COLOUR, choose, in_units, limits
from blackjax_mfm.sampling import Result, flattened, telling_columns

_MAX_POINTS, _BIN_EDGES = 3000, 60  # more would only blot a small panel
_MODES_SHOWN, _REST_COLOUR = 10, "#c8c8c8"  # as many as Matplotlib has colours


def history(run: Result | AdaptationInfo) -> Any:
    """Temperature, loss and acceptance rates over the steps of adaptation."""
    info = run.history if isinstance(run, Result) else run
    figure, (heat, loss, acceptance) = _subplots(3, 1, figsize=(7, 6), sharex=True)
    steps = np.arange(1, len(info.temperature) + 1)

    def line(axis: Any, values: Any, **style: Any) -> None:
        done = np.isfinite(values)
        axis.plot(steps[done], np.asarray(values)[done], **{"color": DRAWS_COLOUR, **style})

    line(heat, info.temperature)
    heat.set(ylabel="temperature", yscale="log")
    line(loss, info.loss)
    loss.set(ylabel="flow-matching loss")
    if not np.isfinite(info.loss).any():
        loss.text(0.5, 0.5, "the network was not trained", ha="center", transform=loss.transAxes)
        loss.set(yticks=[])
    line(acceptance, info.local_acceptance_rate, label="local")
    line(acceptance, info.flow_acceptance_rate, label="flow", color=OTHER_COLOUR)
    acceptance.set(xlabel="step", ylabel="acceptance rate", ylim=(0, 1.02))
    acceptance.legend(loc="lower right")
    return figure


def modes(result: Result, coordinates: Sequence[str | int] | None = None) -> Any:
    """The weights of the heaviest modes, and their draws in one or two `coordinates`.

    By default these are the two that best tell the modes apart.
    """
    table, columns = result.modes, result._columns
    labels = table.labels.ravel()
    if coordinates is None:
        coordinates = sorted(telling_columns(columns, labels)[:2].tolist())
    chosen = choose(columns.names, coordinates)
    if len(chosen) > 2:
        raise ValueError(f"modes draws one or two coordinates, got {list(coordinates)}")
    names = [columns.names[i] for i in chosen]
    names, (draws,) = in_units(names, np.concatenate(columns.values[..., chosen]))
    count = min(len(table.weights) - table.has_rest, _MODES_SHOWN)
    colours = np.array([f"C{k}" for k in range(count)] + [_REST_COLOUR])

    figure, (bars, cloud) = _subplots(1, 2, figsize=(9, 3.8), width_ratios=(2, 3))
    bars.bar(range(count), table.weights[:count], yerr=table.weight_errors[:count], color=colours)
    if count < len(table.weights):
        bars.bar(count, table.weights[count:].sum(), color=_REST_COLOUR)
    ticks = [*map(str, range(count)), "rest"][: len(table.weights)]
    bars.set(xticks=range(len(ticks)), xticklabels=ticks, xlabel="mode", ylabel="weight")
    rows = np.random.default_rng(0).permutation(len(draws))[:_MAX_POINTS]
    up = draws[rows, 1] if len(chosen) > 1 else np.ravel(result.sample_stats["lp"])[rows]
    cloud.scatter(draws[rows, 0], up, s=5, c=colours[labels[rows].clip(max=count)], lw=0)
    cloud.set(xlabel=names[0], ylabel=[*names, "log density"][1])
    return figure


def pairs(key: PRNGKeyArray, result: Result, coordinates: Sequence[str | int] | None = None) -> Any:
    """The draws against raw draws of the flow, for `coordinates` (by default the first four).

    Both are in the flow's variables, which for NumPyro and PyMC are the unconstrained ones.
    """
    flow = result.parameters["flow"]
    names = flow.space.coordinate_names
    chosen = choose(names, range(min(flow.dim, 4)) if coordinates is None else coordinates)
    draws = np.concatenate(flattened(result._positions, 2))[:, chosen]
    raw = flattened(flow.sample(key, _MAX_POINTS), 1)[:, chosen]
    names, (draws, raw) = in_units([names[i] for i in chosen], draws, raw)
    some = draws[np.random.default_rng(0).permutation(len(draws))[:_MAX_POINTS]]
    ranges, size = limits(draws), len(chosen)

    figure, axes = _subplots(size, size, figsize=(2 * size + 2,) * 2, squeeze=False, sharex="col")
    for (row, column), axis in np.ndenumerate(axes):
        if column > row:
            axis.set_visible(False)
        elif column == row:
            edges = np.linspace(ranges[row, 0], ranges[row, 1], _BIN_EDGES)
            bins = {"bins": edges, "density": True}
            axis.hist(draws[:, row], color=DRAWS_COLOUR, alpha=0.5, label="draws", **bins)
            axis.hist(raw[:, row], color=OTHER_COLOUR, histtype="step", label="raw flow", **bins)
            axis.set(yticks=[])
        else:
            for points, colour in ((raw, OTHER_COLOUR), (some, DRAWS_COLOUR)):
                axis.scatter(points[:, column], points[:, row], s=3, c=colour, alpha=0.4, lw=0)
            axis.set(ylim=ranges[row], ylabel=names[row] if column == 0 else None)
        axis.set(xlim=ranges[column], xlabel=names[column] if row == size - 1 else None)
    figure.legend(*axes[0, 0].get_legend_handles_labels(), loc="upper right")
    return figure


def transport(
    key: PRNGKeyArray, flow: Flow, coordinates: Sequence[str | int] = (0, 1), num_panels: int = 4
) -> Any:
    """Reference draws on their way to the target, in two coordinates, coloured by their start."""
    check_count("num_panels", num_panels, minimum=2)
    if flow.dim < 2 or len(coordinates) != 2:
        raise ValueError("transport draws two coordinates, and needs a flow that has two")
    chosen = choose(flow.space.coordinate_names, coordinates)
    references = jax.random.normal(key, (_MAX_POINTS, flow.dim), flow.space.dtype)
    times = np.linspace(0, 1, num_panels, dtype=flow.space.dtype)
    clouds = np.stack([_stopped_at(flow, np.asarray(t), references)[:, chosen] for t in times])
    across, up = np.asarray(references)[:, chosen].T
    names = [flow.space.coordinate_names[i] for i in chosen]
    names, (points, clouds) = in_units(names, np.concatenate(clouds), clouds)
    ranges = limits(points)

    figure, axes = _subplots(1, num_panels, figsize=(2.8 * num_panels, 3.1), sharey=True)
    for axis, time, cloud in zip(axes, times, clouds, strict=True):
        axis.scatter(*cloud.T, s=4, c=np.arctan2(up, across), cmap="hsv", alpha=0.7, lw=0)
        axis.set(title=f"t = {time:.2g}", xlabel=names[0], xlim=ranges[0], ylim=ranges[1])
    axes[0].set(ylabel=names[1])
    return figure


class _Shortened(eqx.Module):
    """A field that covers only the times up to `end`."""

    field: Field
    end: Scalar

    def __call__(self, time: Scalar, x: Vector) -> Vector:
        return self.end * self.field(self.end * time, x)


@eqx.filter_jit
def _stopped_at(flow: Flow, time: Any, references: Points) -> Float[Array, "points dim"]:
    partway = dataclasses.replace(flow, fields=tuple(_Shortened(f, time) for f in flow.fields))
    return jax.vmap(lambda z: flow.space.flatten(partway.forward(z)[0]))(references)


def _subplots(*shape: int, **options: Any) -> tuple[Any, Any]:
    pyplot = require("matplotlib.pyplot", extra="plot")
    return pyplot.subplots(*shape, layout="constrained", **options)
