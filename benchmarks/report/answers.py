"""The tables that hold runs against right answers: the scorecard's, and that of lost modes."""

from typing import Any

import numpy as np

from benchmarks import results, trials
from benchmarks.accuracy.rows import ROWS as TARGETS
from benchmarks.report.markdown import cell, table, tally
from benchmarks.report.tables import finished
from benchmarks.suites import scorecard
from benchmarks.suites.basins import BUDGETS, SHAPES

Runs = list[dict[str, Any]]

_COSTS = ["CPU s", "Evaluations", "Flow ESS"]


def posteriors() -> str:
    return _scores(scorecard.POSTERIORS)


def hidden_modes() -> str:
    return _scores(scorecard.HIDDEN_MODES)


def coupled() -> str:
    return _scores(scorecard.COUPLED)


def targets() -> str:
    return _scores(TARGETS)


def beside_release() -> str:
    lines = []
    for name in (*scorecard.ROWS, *TARGETS):
        cases = [{"row": name, "seed": 0, "release": x} for x in (False, True)]
        if all(_verdicts(**case) for case in cases):
            lines.append([name])
            for case in cases:
                lines[-1] += [_verdicts(**case), *_costs(finished("scorecard", **case))]
    return table(["Problem", "Verdict", *_COSTS, "0.2.0: verdict", *_COSTS], lines)


def trained_flows() -> str:
    lines = []
    for name in scorecard.FLOWS:
        for run in finished("scorecard", row=name, release=False):
            lines.append([name.removesuffix("-flow"), run["flow_ess"], round(run["cpu_seconds"])])
    return table(["Problem", "Flow ESS", "CPU s"], lines)


def coverage() -> str:
    offsets = np.abs(_offsets(finished("scorecard", release=False)))
    counts = [len(offsets), int(np.sum(offsets < 2)), int(np.sum(offsets > 4))]
    return table(["Runs with an exact log Z", "Within two errors", "Beyond four"], [counts])


def basins() -> str:
    lines = []
    for dim, modes in SHAPES:
        runs = finished("basins", dim=dim, modes=modes)
        if len(runs) == len(BUDGETS):
            lines.append([dim, modes, *(f"{run['lost']} ({run['warned']})" for run in runs)])
    return table(["Dimensions", "Modes", "Defaults", "Spending less"], lines)


def _scores(rows: dict[str, Any]) -> str:
    lines = []
    for name in rows:
        if runs := finished("scorecard", row=name, release=False):
            error = f"{cell(np.max([run['error'] for run in runs]))} ({runs[0]['tol']})"
            offset = max(_offsets(runs), key=abs, default=None)
            offset = None if offset is None else round(10 * offset) / 10  # and never -0
            lines.append([name, _verdicts(row=name, release=False), error, offset, *_costs(runs)])
    return table(["Problem", "Verdicts", "Error (limit)", "log Z, in errors", *_COSTS], lines)


def _verdicts(**conditions: Any) -> str:
    """A run that timed out or crashed has that for its verdict."""
    verdicts = [
        trials.verdict(record["result"]) if record["status"] == "ok" else record["status"]
        for record in results.load("scorecard")
        if conditions.items() <= record["case"].items()
    ]
    return tally(verdicts)


def _offsets(runs: Runs) -> list[float]:
    return [
        (run["log_evidence"] - run["exact_log_evidence"]) / run["log_evidence_error"]
        for run in runs
        if run.get("exact_log_evidence") is not None
    ]


def _costs(runs: Runs) -> list[Any]:
    if not runs:
        return [None] * 3
    seconds, evaluations, ess = (
        np.median([run[key] for run in runs]) for key in ("cpu_seconds", "evaluations", "flow_ess")
    )
    return [round(seconds), int(evaluations), ess]
