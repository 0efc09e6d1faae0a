"""Against NUTS, tempered SMC and the nested samplers, in CPU seconds.

A row's cases follow each other, so that ours and its peers' are timed side by side.
"""

import importlib
import time
import warnings
from dataclasses import replace
from importlib import metadata
from typing import Any, NamedTuple

from benchmarks import process, results, runner, trials
from benchmarks.peers import limits

CAP_SECONDS = 120
LONG_CAP_SECONDS = 900  # nautilus, our nearest rival in evaluations, spends its time on networks
LIVE_POINTS = (1000, 4000, 16_000, 64_000, 256_000)
HEADLINE_SEEDS = 3

# Each method's distribution. Its module is in `benchmarks.peers`.
METHODS = {
    "mfm": "blackjax_mfm",
    "mfm-numpy": "blackjax_mfm",
    "nuts": "blackjax",
    "smc": "blackjax",
    "nss": "blackjax",
    "nautilus": "nautilus-sampler",
    "dynesty": "dynesty",
}


class Row(NamedTuple):
    problem: tuple[Any, ...]  # the name of a function in `benchmarks.hard`, then its arguments
    dim: int
    peers: tuple[str, ...]
    title: str | None = None  # with one, it is in the README, against the first of its peers


ROWS = {
    "horseshoe": Row(("horseshoe",), 41, ("nuts",), "Sparse means, one mode"),
    "eggbox": Row(("eggbox",), 2, ("nss", "dynesty"), "Eggbox, 18 peaks"),
    "slab": Row(("slab",), 14, ("smc",), "Spike-and-slab regression"),
    "labels-4": Row(("labels", 4), 12, ("smc",), "Mixture with label switching"),
    "sheet": Row(("sheet",), 4, ("smc", "nss"), "Thin curved sheet"),
    "blurred": Row(("blurred",), 123, ("nuts",)),
    "logistic": Row(("logistic",), 6, ("nuts", "mfm-numpy", "nautilus")),
    "rosenbrock": Row(("rosenbrock",), 10, ("nss",)),
    "growth": Row(("growth",), 25, ("smc",)),
    "arm": Row(("arm",), 10, ("smc",)),
    "sensors": Row(("sensors",), 12, ("smc",)),
}
CASES = [
    {"method": method, "row": name, "seed": seed}
    for name, row in ROWS.items()
    for seed in range(HEADLINE_SEEDS if row.title else 1)
    for method in ("mfm", *row.peers[: 1 if seed else None])
]


def is_right(run: trials.Run) -> bool:
    """Where the problem or the sampler has no log Z, the draws alone count."""
    if run["capped"]:
        return False
    off = run["log_evidence_off"]
    return (off is None or abs(off) < trials.LOG_EVIDENCE_LIMIT) and run["error"] < run["tol"]


def needs_more_live_points(run: trials.Run) -> bool:
    """A run that took over half the cap already shows about what a capped one would."""
    can_rise = run["live_points"] in LIVE_POINTS[:-1] and 2 * run["seconds"] <= CAP_SECONDS
    return can_rise and not is_right(run)


def run(case: results.Case) -> trials.Run:
    if case["method"] in ("nss", "smc") and "live_points" not in case:
        return _with_enough_live_points(case)
    limits.pin_to_one_core()
    import jax

    jax.config.update("jax_enable_x64", True)
    return measure(case, LONG_CAP_SECONDS if case["method"] == "nautilus" else CAP_SECONDS)


def measure(case: results.Case, cap: float) -> trials.Run:
    """Seconds are the CPU time of the whole process, so they hold the imports."""
    from benchmarks import hard
    from benchmarks.peers.priors import prior_of
    from benchmarks.peers.task import Task, as_we_run_it

    method = importlib.import_module(f"benchmarks.peers.{case['method'].replace('-', '_')}")
    name, *arguments = ROWS[case["row"]].problem
    problem = getattr(hard, name)(*arguments)
    if case["method"] != "mfm":
        problem = replace(problem, logdensity_fn=as_we_run_it(problem))
    task = Task(problem, prior_of(name, problem), case["seed"], case.get("live_points"))
    with warnings.catch_warnings(record=True) as caught:
        outcome = limits.within(cap, lambda: method.run(task))
    # Both are read before the answer is worked out.
    measured = {"seconds": time.process_time(), "peak_mb": process.peak_rss_mb()}
    measured |= {
        "capped": outcome is None,
        "evaluations": task.evaluations or None,  # a traced density is counted only at the end
        "live_points": task.live_points,
        "warnings": sorted({str(warning.message) for warning in caught}),
        "version": metadata.version(METHODS[case["method"]]),
    }
    if outcome is None:
        return measured
    answer = problem.solve()
    has_evidence = outcome.log_evidence is not None and answer.log_evidence is not None
    measured |= {
        "error": float(answer.error(outcome.draws())),
        "tol": problem.tol,
        "log_evidence_off": outcome.log_evidence - answer.log_evidence if has_evidence else None,
    }
    return measured | outcome.details


def _with_enough_live_points(case: results.Case) -> trials.Run:
    """The last of several runs, each in its own process. The others are not charged to it."""
    runs = []
    for live_points in LIVE_POINTS:
        record = runner.run_case("peers", case | {"live_points": live_points}, timeout=None)
        if record["status"] != "ok":
            raise RuntimeError(f"the run with {live_points} live points crashed")
        runs.append(last := record["result"])
        if not needs_more_live_points(last):
            break
    return last | {"earlier": runs[:-1]}
