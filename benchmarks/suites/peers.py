"""Markovian flow matching against flowMC, tempered SMC and NUTS."""

import importlib
from collections import defaultdict
from typing import Any

from benchmarks import metrics, results

METHODS = ("mfm", "mfm_ess", "flowmc", "smc", "nuts")
TARGETS = ("4-mode", "gmm-40", "two-modes", "many-well", "allen-cahn", "funnel", "regression")

CASES = [
    {"method": method, "target": target, "seed": seed}
    for seed in range(3)
    for target in TARGETS
    for method in METHODS
]


def run(case: results.Case) -> dict[str, Any]:
    # Imported here, so that listing cases needs no JAX and no method pays for another's imports.
    from benchmarks import problems, scoring

    method = importlib.import_module(f"benchmarks.methods.{case['method']}")
    problem = problems.load(case["target"])
    return scoring.score(problem, method.run(problem, case["seed"]))


def summarise(records: list[results.Record]) -> dict[tuple[str, str], dict[str, Any]]:
    """Figures over the finished seeds, keyed by (target, method)."""
    groups = defaultdict(list)
    for record in records:
        if record["status"] == "ok":
            groups[record["case"]["target"], record["case"]["method"]].append(record["result"])
    return {key: metrics.summarise_seeds(runs) for key, runs in groups.items()}
