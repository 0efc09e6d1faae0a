"""Other settings tried for flowMC. Each changes those in `methods/flowmc.py` as it says.

A trial that clearly beats seed 0 of the `peers` suite should trade places with it.
"""

from dataclasses import replace
from typing import Any

from benchmarks import results

CASES = [
    {"target": "many-well", "bundle": "HMC_PT", "n_local_steps": 100, "n_training_loops": 5},
    {"target": "two-modes", "bundle": "MALA_PT", "max_temperature": 50.0},
    {"target": "allen-cahn", "bundle": "HMC_PT", "max_temperature": 5.0},
    {"target": "gmm-40", "bundle": "MALA_PT", "max_temperature": 50.0},
    {"target": "funnel", "bundle": "MALA", "step_size": 0.3, "n_local_steps": 200},
]


def run(case: results.Case) -> dict[str, Any]:
    from benchmarks import problems, scoring
    from benchmarks.methods import flowmc

    changes = dict(case)
    problem = problems.load(changes.pop("target"))
    settings = replace(flowmc.SETTINGS[problem.name], **changes)
    return scoring.score(problem, flowmc.run(problem, 0, settings))
