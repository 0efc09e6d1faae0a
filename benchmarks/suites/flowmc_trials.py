"""Other settings tried for flowMC. Each changes those in `methods/flowmc.py` as it says.

A trial that clearly beats seed 0 of the `peers` suite should trade places with it.
"""

from dataclasses import replace
from typing import Any

from benchmarks import results

_SHORT = {"n_chains": 128, "n_training_loops": 6, "n_epochs": 1}
_FEW_JUMPS = {"n_global_steps": 30}

_CHANGES: dict[str, list[dict[str, Any]]] = {
    "4-mode": [_FEW_JUMPS | {"n_training_loops": 3, "n_epochs": 5}],
    "gmm-40": [_FEW_JUMPS | {"n_training_loops": 6, "n_epochs": 8, "width": 64, "layers": 6}],
    "two-modes": [_FEW_JUMPS | {"n_local_steps": 100, "n_training_loops": 6, "n_epochs": 3}],
    "many-well": [
        _FEW_JUMPS | {"n_training_loops": 10},
        _FEW_JUMPS | {"bundle": "HMC_PT", "n_local_steps": 100, "n_training_loops": 5},
    ],
    "allen-cahn": [
        _SHORT,
        _SHORT | {"bundle": "HMC_PT", "n_local_steps": 100, "max_temperature": 8.0},
    ],
    "regression": [
        {"n_training_loops": 12, "n_epochs": 10, "n_leapfrog": 3},
        {"bundle": "MALA", "step_size": 0.02, "n_local_steps": 100}
        | {"n_training_loops": 8, "n_epochs": 8},
    ],
}

CASES = [{"target": target} | trial for target, trials in _CHANGES.items() for trial in trials]


def run(case: results.Case) -> dict[str, Any]:
    from benchmarks import problems, scoring
    from benchmarks.methods import flowmc

    changes = dict(case)
    problem = problems.load(changes.pop("target"))
    settings = replace(flowmc.SETTINGS[problem.name], **changes)
    return scoring.score(problem, flowmc.run(problem, 0, settings))
