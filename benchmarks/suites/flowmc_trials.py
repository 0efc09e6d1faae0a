"""Other settings tried for flowMC. Each changes those in `methods/flowmc.py` as it says.

A trial that clearly beats seed 0 of the `peers` suite should trade places with it.
"""

from dataclasses import replace
from typing import Any

from benchmarks import results

_SHORT = {"target": "allen-cahn", "n_chains": 128, "n_training_loops": 6, "n_epochs": 1}

CASES = [
    _SHORT,
    _SHORT | {"bundle": "HMC_PT", "n_local_steps": 100, "max_temperature": 8.0},
    {"target": "many-well", "bundle": "HMC_PT", "n_local_steps": 100, "n_training_loops": 5},
]


def run(case: results.Case) -> dict[str, Any]:
    from benchmarks import problems, scoring
    from benchmarks.methods import flowmc

    changes = dict(case)
    problem = problems.load(changes.pop("target"))
    settings = replace(flowmc.SETTINGS[problem.name], **changes)
    return scoring.score(problem, flowmc.run(problem, 0, settings))
