"""The tables of the `peers` and `flowmc` suites. A run that is not recorded is left out."""

from typing import Any

import numpy as np

from benchmarks.report.markdown import cell, table, tally
from benchmarks.report.tables import finished
from benchmarks.suites.peers import ROWS, is_right
from benchmarks.trials import Run

NAMES = {
    "mfm": "ours",
    "mfm-numpy": "ours, `from_numpy`",
    "nuts": "NUTS",
    "smc": "tempered SMC",
    "nss": "nested slice",
    "nautilus": "nautilus",
    "dynesty": "dynesty",
    "flowmc": "flowMC",
}


def headline() -> str:
    lines = []
    for name, row in ROWS.items():
        ours, theirs = (finished("peers", row=name, method=x) for x in ("mfm", row.peers[0]))
        if row.title and ours and theirs:
            line = [f"{row.title} ({row.dim})", *_brief(ours), NAMES[row.peers[0]], *_brief(theirs)]
            lines.append(line)
    return table(["Problem (parameters)", "We are right", "CPU s", "Peer", "Right", "CPU s"], lines)


def side_by_side() -> str:
    lines = []
    for name, row in ROWS.items():
        for method in ("mfm", *row.peers):
            if runs := finished("peers", row=name, method=method):
                lines.append([f"{name} ({row.dim})", NAMES[method], *_in_full(runs)])
    header = ["Problem", "Sampler", "Outcomes", "Error (limit)", "log Z off by", "Points"]
    return table([*header, "Evaluations", "CPU s"], lines)


def against_flowmc() -> str:
    keys = ("weight_error", "evaluations", "ess")
    lines = [
        [run["target"], NAMES[run["method"]], *map(run.get, keys), run["seconds_to_10k"] or "never"]
        for run in finished("flowmc")
    ]
    header = ["Weight error", "Evaluations", "Effective draws", "Seconds to 10,000"]
    return table(["Target", "Sampler", *header], lines)


def _brief(runs: list[Run]) -> list[str]:
    """A capped run makes the median a lower bound, if it is the median."""
    middle = sorted(runs, key=lambda run: run["seconds"])[len(runs) // 2]
    seconds = "over " * middle["capped"] + f"{middle['seconds']:.0f}"
    return [f"{sum(map(is_right, runs))} of {len(runs)}", seconds]


def _in_full(runs: list[Run]) -> list[Any]:
    outcomes, ended = list(map(_outcome, runs)), [run for run in runs if not run["capped"]]
    error = f"{cell(max(run['error'] for run in ended))} ({ended[0]['tol']})" if ended else None
    offs = [abs(run["log_evidence_off"]) for run in ended if run["log_evidence_off"] is not None]
    points = max(run["live_points"] or 0 for run in runs) or None
    evaluations = int(np.median([run["evaluations"] or 0 for run in runs])) or None
    return [tally(outcomes), error, max(offs, default=None), points, evaluations, _brief(runs)[1]]


def _outcome(run: Run) -> str:
    outcome = "capped" if run["capped"] else "right" if is_right(run) else "wrong"
    return outcome + ", warned" * bool(run["warnings"])
