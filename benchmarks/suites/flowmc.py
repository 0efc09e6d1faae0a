"""Our defaults against flowMC, in seconds to 10,000 effective draws of a mode indicator."""

import importlib
from typing import Any

from benchmarks import results

METHODS = ("mfm", "flowmc")
TARGETS = ("gmm-40", "two-modes", "many-well", "regression")
CASES = [{"method": method, "target": name, "seed": 0} for name in TARGETS for method in METHODS]


def run(case: results.Case) -> dict[str, Any]:
    # Imported here, so that listing cases needs no JAX and no method pays for another's imports.
    from benchmarks import problems, scoring

    method = importlib.import_module(f"benchmarks.methods.{case['method']}")
    problem = problems.load(case["target"])
    return scoring.score(problem, method.run(problem, case["seed"]))
