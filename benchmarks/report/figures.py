"""Plots from the recorded runs."""

from typing import Any

import numpy as np

from benchmarks import results
from benchmarks.report.tables import METHOD_NAMES, finished, scaling_target
from benchmarks.suites import peers as peers_suite

_STYLES = {
    "mfm": ("#2a78d6", "o"),
    "mfm_ess": ("#7a4fc9", "D"),
    "flowmc": ("#eb6834", "s"),
    "smc": ("#1baf7a", "^"),
}


def peers() -> Any:
    figure, axis = _axes((7, 3.6))
    summary, targets = peers_suite.summarise(results.load("peers")), peers_suite.TARGETS
    for method, (colour, marker) in _STYLES.items():
        seconds = [summary.get((t, method), {}).get("seconds_to_10k") or np.nan for t in targets]
        axis.plot(seconds, targets, marker, color=colour, markersize=8, label=METHOD_NAMES[method])
    axis.set(xscale="log", xlabel="seconds to 10,000 effective draws (no mark: never)")
    axis.invert_yaxis()
    figure.legend(loc="outside upper center", ncols=len(_STYLES), frameon=False)
    return figure


def dimension() -> Any:
    figure, axis = _axes((7, 3.4))
    runs = [run for run in finished("scaling", kind="sample") if scaling_target(run) == "chain"]
    points = sorted((run["dim"], run["seconds"]) for run in runs)
    axis.plot(*np.reshape(points, (-1, 2)).T, "o-", color="#2a78d6", label="skewed Gaussian chain")
    pines = [run["seconds"] for run in finished("paper", target="cox", method="default")]
    axis.plot([1600] * len(pines), pines, "s", color="#eb6834", label="pines")
    axis.set(xscale="log", yscale="log", xlabel="dimension", ylabel="seconds for a default run")
    axis.legend(frameon=False)
    return figure


def _axes(size: tuple[float, float]) -> tuple[Any, Any]:
    from matplotlib.figure import Figure

    figure = Figure(size, layout="constrained")
    axis = figure.subplots()
    axis.spines[["top", "right"]].set_visible(False)
    axis.grid(color="0.9")
    return figure, axis
