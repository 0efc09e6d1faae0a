"""Against nautilus, `blackjax.nss` and dynesty, in CPU seconds. The planets need `EPRV3`."""

import importlib
import os
import time
import warnings
from importlib import metadata
from typing import Any, NamedTuple

from benchmarks import process, results, runner, trials
from benchmarks.nested import limits

CAP_SECONDS = 240
LONG_CAP_SECONDS = 900  # nautilus, our nearest rival in evaluations, spends its time on networks
LIVE_POINTS = (1000, 4000, 16_000, 64_000, 256_000)
NUMPY_DIMENSIONS = 10

# Each method's distribution. Its module is in `benchmarks.nested`.
METHODS = {
    "mfm": "blackjax_mfm",
    "mfm-numpy": "blackjax_mfm",
    "nautilus": "nautilus-sampler",
    "nss": "blackjax",
    "dynesty": "dynesty",
}


class Row(NamedTuple):
    problem: tuple[Any, ...]  # the name of a function in `benchmarks.hard`, then its arguments
    dim: int
    nautilus_cap: float = CAP_SECONDS


ROWS = {
    "planets-0": Row(("planets", 0), 2),
    "lotka-volterra": Row(("lotka_volterra",), 8, LONG_CAP_SECONDS),
    "logistic": Row(("logistic",), 6),
    "eggbox": Row(("eggbox",), 2, LONG_CAP_SECONDS),
    "two-widths-2": Row(("two_widths",), 2, LONG_CAP_SECONDS),
    "two-widths-8": Row(("two_widths", 8, 0.5, 0.1), 8),
    "plateau": Row(("plateau",), 5),
    "spike": Row(("spike", 20, 0.0), 20),
    "tones-1": Row(("tones", 1), 3),
    "tones-2": Row(("tones", 2), 6),
    "labels-4": Row(("labels", 4), 12),
    "planets-1": Row(("planets", 1), 7),
    "rosenbrock": Row(("rosenbrock",), 10),
    "spin-glass": Row(("spin_glass",), 20),
    "rotors": Row(("rotors",), 16),
    "well-chain-32": Row(("well_chain",), 32),
    "bent": Row(("bent",), 32),
    "students": Row(("students",), 50),
}
CASES = [
    {"method": method, "row": name, "seed": 0}
    for name, row in ROWS.items()
    for method in METHODS
    if method != "mfm-numpy" or row.dim <= NUMPY_DIMENSIONS
]


def missing_data(case: results.Case) -> str | None:
    is_planets = ROWS[case["row"]].problem[0] == "planets"
    return "EPRV3" if is_planets and not os.environ.get("EPRV3") else None


def is_right(run: trials.Run) -> bool:
    if run["capped"]:
        return False
    off = abs(run["log_evidence"] - run["exact_log_evidence"])
    return off < trials.LOG_EVIDENCE_LIMIT and run["error"] < run["tol"]


def needs_more_live_points(run: trials.Run) -> bool:
    """A run that took over half the cap already shows about what a capped one would."""
    can_rise = run["live_points"] in LIVE_POINTS[:-1] and 2 * run["seconds"] <= CAP_SECONDS
    return can_rise and not is_right(run)


def run(case: results.Case) -> trials.Run:
    if case["method"] == "nss" and "live_points" not in case:
        return _with_enough_live_points(case)
    limits.pin_to_one_core()
    import jax

    jax.config.update("jax_enable_x64", True)
    is_nautilus = case["method"] == "nautilus"
    return measure(case, ROWS[case["row"]].nautilus_cap if is_nautilus else CAP_SECONDS)


def measure(case: results.Case, cap: float) -> trials.Run:
    """Seconds are the CPU time of the whole process, so they hold the imports."""
    from benchmarks import hard
    from benchmarks.nested.priors import prior_of
    from benchmarks.nested.task import Task

    method = importlib.import_module(f"benchmarks.nested.{case['method'].replace('-', '_')}")
    name, *arguments = ROWS[case["row"]].problem
    problem = getattr(hard, name)(*arguments)
    task = Task(problem, prior_of(name, problem), case["seed"], case.get("live_points"))
    with warnings.catch_warnings(record=True) as caught:
        outcome = limits.within(cap, lambda: method.run(task))
    # Both are read before the answer is worked out.
    measured = {"seconds": time.process_time(), "peak_mb": process.peak_rss_mb()}
    measured |= {
        "capped": outcome is None,
        "evaluations": task.evaluations or None,  # a traced density is counted only at the end
        "gradients": None if case["method"] == "mfm" else 0,
        "live_points": task.live_points,
        "warnings": sorted({str(warning.message) for warning in caught}),
        "version": metadata.version(METHODS[case["method"]]),
    }
    if outcome is None:
        return measured
    answer = problem.solve()
    measured |= {
        "error": float(answer.error(outcome.draws())),
        "tol": problem.tol,
        "log_evidence": outcome.log_evidence,
        "exact_log_evidence": float(answer.log_evidence),
        "effective_draws": outcome.effective_draws(),
    }
    return measured | outcome.details


def _with_enough_live_points(case: results.Case) -> trials.Run:
    """The last of several runs, each in its own process. The others are not charged to it."""
    runs = []
    for live_points in LIVE_POINTS:
        record = runner.run_case("nested", case | {"live_points": live_points}, timeout=None)
        if record["status"] != "ok":
            raise RuntimeError(f"the run with {live_points} live points crashed")
        runs.append(last := record["result"])
        if not needs_more_live_points(last):
            break
    return last | {"earlier": runs[:-1]}
