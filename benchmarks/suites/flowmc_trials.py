"""Other settings tried for flowMC. Each changes those in `methods/flowmc.py` as it says.

A trial that clearly beats seed 0 of the `peers` suite should trade places with it.
"""

from dataclasses import replace
from typing import Any

from benchmarks import results

CASES = [
    {"target": "allen-cahn", "bundle": "HMC_PT", "n_local_steps": 100, "max_temperature": 8.0},
    {"target": "many-well", "bundle": "HMC_PT", "n_local_steps": 100, "n_training_loops": 5},
    {"target": "funnel", "n_local_steps": 300, "n_leapfrog": 40, "step_size": 0.05},
    {"target": "regression", "bins": 16, "n_epochs": 10, "n_local_steps": 16},
    {"target": "two-modes", "bundle": "MALA_PT", "max_temperature": 50.0},
    {"target": "allen-cahn", "n_training_loops": 20, "n_epochs": 2, "n_chains": 256},
]


def run(case: results.Case) -> dict[str, Any]:
    from benchmarks import problems, scoring
    from benchmarks.methods import flowmc

    changes = dict(case)
    problem = problems.load(changes.pop("target"))
    settings = replace(flowmc.SETTINGS[problem.name], **changes)
    return scoring.score(problem, flowmc.run(problem, 0, settings))
