"""The tables of the `nested` suite. A run that is not recorded is left out, or shown as a dash."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from benchmarks import results
from benchmarks.report.markdown import cell, table
from benchmarks.report.tables import finished
from benchmarks.suites.nested import CASES, ROWS, is_right, needs_more_live_points
from benchmarks.trials import LOG_EVIDENCE_LIMIT, Run

NAMES = {
    "mfm": "blackjax_mfm",
    "mfm-numpy": "`from_numpy`",
    "nautilus": "nautilus",
    "nss": "nss",
    "dynesty": "dynesty",
}
PEERS = ("nautilus", "nss", "dynesty")
HEADLINE = {
    "planets-1": "A planet in radial velocities",
    "lotka-volterra": "Lotka-Volterra ODE",
    "tones-2": "Two aliased tones",
    "labels-4": "Mixture with label switching",
    "eggbox": "Eggbox",
    "rotors": "Torsion angles",
    "spin-glass": "Spin glass",
}


class _Goal(NamedTuple):
    label: str
    peer: str
    ours: str
    cost: str
    target: str
    counts: Callable[[Run], bool] = is_right  # which of the peer's runs
    peer_cost: str | None = None


def _is_right_or_capped(run: Run) -> bool:
    return run["capped"] or is_right(run)


_GOALS = (
    _Goal("nautilus, evaluations", "nautilus", "mfm", "evaluations", "2"),
    _Goal(
        "the same, if it keeps its exploration",
        *("nautilus", "mfm", "evaluations", ""),
        peer_cost="evaluations_keeping_exploration",
    ),
    _Goal("nautilus, evaluations, `from_numpy`", "nautilus", "mfm-numpy", "evaluations", "0.5"),
    _Goal("nautilus, seconds", "nautilus", "mfm", "seconds", "10"),
    _Goal("the same, with its capped runs", "nautilus", "mfm", "seconds", "", _is_right_or_capped),
    _Goal("nss, seconds", "nss", "mfm", "seconds", "5, and 1 on each", lambda _: True),
    _Goal("the same, where it is right", "nss", "mfm", "seconds", ""),
    _Goal("dynesty, evaluations", "dynesty", "mfm", "evaluations", ""),
    _Goal("dynesty, seconds", "dynesty", "mfm", "seconds", ""),
)


def nested_runs() -> str:
    header = ["Problem", "Method", "Outcome", "Error (limit)", "log Z error", "Evaluations"]
    header += ["With gradient", "ESS", "Seconds", "Peak MB", "Trained"]
    lines = []
    for (name, method), run in _runs().items():
        label = NAMES[method] + (f", {run['live_points']:,} live" if run["live_points"] else "")
        error = None if run["capped"] else f"{cell(run['error'])} ({run['tol']})"
        line = [f"{name} ({ROWS[name].dim})", label, _outcome(run), error, _off(run)]
        line += [run["evaluations"], run["gradients"], run.get("effective_draws"), run["seconds"]]
        lines.append([*line, round(run["peak_mb"]), _trained(run)])
    return table(header, lines)


def nested_ratios() -> str:
    """The peer's cost over ours. A problem on which we fail has no ratio, and is named."""
    runs, lines = _runs(), []
    for goal in _GOALS:
        ratios, bounds, failed = {}, set(), []
        for name in ROWS:
            ours, theirs = runs.get((name, goal.ours)), runs.get((name, goal.peer))
            if not (ours and theirs and goal.counts(theirs)):
                continue
            if not is_right(ours) or ours["warnings"]:
                failed.append(name)
                continue
            ratios[name] = theirs[goal.peer_cost or goal.cost] / ours[goal.cost]
            if not is_right(theirs):
                bounds.add(name)
        mean = least = None
        if ratios:
            worst = min(ratios, key=ratios.__getitem__)
            mean = _times(np.exp(np.log(list(ratios.values())).mean()), bool(bounds))
            least = f"{_times(ratios[worst], worst in bounds)} ({worst})"
        if ratios or failed:
            figures = [len(ratios), mean, least, ", ".join(failed) or None]
            lines.append([goal.label, goal.target or None, *figures])
    header = ["Peer's cost over ours", "Goal", "Problems", "Geometric mean", "Least"]
    return table([*header, "Left out: we are wrong, capped or warned"], lines)


def nested_headline() -> str:
    """The best peer is the fastest that is right; failing that, the nearest to its limit."""
    runs, lines = _runs(), []
    for name, title in HEADLINE.items():
        ours, peers = runs.get((name, "mfm")), [runs[name, x] for x in PEERS if (name, x) in runs]
        if ours and peers:
            best = min(peers, key=_rank)
            line = [f"{title} ({ROWS[name].dim})", *_brief(ours), _trained(ours)]
            lines.append([*line, NAMES[best["method"]], *_brief(best)])
    header = ["Problem (parameters)", "Our error: draws, log Z", "CPU s", "Network trained"]
    return table([*header, "Best peer", "Its error", "CPU s"], lines)


def nested_losses() -> str:
    """Every peer that is right where we are not, or that is right for less."""
    runs, lines = _runs(), []
    for name, route, peer in itertools.product(ROWS, ("mfm", "mfm-numpy"), PEERS):
        ours, theirs = runs.get((name, route)), runs.get((name, peer))
        if not (ours and theirs and is_right(theirs)):
            continue
        pair = [name if route == "mfm" else f"{name}, {NAMES[route]}", NAMES[peer]]
        if not is_right(ours):
            lines.append([*pair, "outcome", _outcome(ours), _outcome(theirs)])
            continue
        for cost, label in (("evaluations", "evaluations"), ("seconds", "CPU seconds")):
            if theirs[cost] < ours[cost]:
                lines.append([*pair, label, ours[cost], theirs[cost]])
    return table(["Problem", "Peer", "On", "Ours", "Theirs"], lines)


def nested_missing() -> str:
    runs, lines = _runs(), []
    for method, label in NAMES.items():
        names = [case["row"] for case in CASES if case["method"] == method]
        missing = [name for name in names if (name, method) not in runs]
        versions = sorted({run["version"] for run in runs.values() if run["method"] == method})
        listed = "all" if missing == names else ", ".join(missing)
        lines.append([label, ", ".join(versions) or None, listed or None])
    if short := [name for (name, _), run in runs.items() if needs_more_live_points(run)]:
        lines.append(["nss, with more live points", None, ", ".join(short)])
    return table(["Method", "Version", "Not run"], lines if runs else [])


def nested_machine() -> str:
    described = {
        (machine["cpu"], machine["versions"]["python"], machine["versions"]["jax"])
        for record in results.load("nested")
        if (machine := record.get("machine"))
    }
    return table(["One core of", "Python", "JAX"], map(list, sorted(described)))


def _runs() -> dict[tuple[str, str], Run]:
    return {(run["row"], run["method"]): run for run in finished("nested")}


def _outcome(run: Run) -> str:
    outcome = "capped" if run["capped"] else "right" if is_right(run) else "wrong"
    return outcome + ", warned" * bool(run["warnings"])


def _off(run: Run) -> float | None:
    return None if run["capped"] else abs(run["log_evidence"] - run["exact_log_evidence"])


def _trained(run: Run) -> str | None:
    return {True: "yes", False: "no", None: None}[run.get("trained")]


def _rank(run: Run) -> tuple[int, float]:
    if run["capped"]:
        return 2, 0.0
    if is_right(run):
        return 0, run["seconds"]
    return 1, max(run["error"] / run["tol"], _off(run) / LOG_EVIDENCE_LIMIT)


def _brief(run: Run) -> list[Any]:
    if run["capped"]:
        return ["capped", f"over {run['seconds']:.0f}"]
    note = "" if _outcome(run) == "right" else f" ({_outcome(run)})"
    return [f"{run['error']:.3f}, {_off(run):.3f}{note}", f"{run['seconds']:.0f}"]


def _times(ratio: float, is_bound: bool) -> str:
    return "over " * is_bound + f"{ratio:.{1 if ratio >= 3 else 2}f}×"
