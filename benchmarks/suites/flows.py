"""Problems that no short list of Gaussians fits, so that the flow has to learn them."""

import functools
from typing import Any

from benchmarks import results, trials

_row = functools.partial(trials.Row, seeds=3, stated_errors=3)

ROWS = {
    "well-chain-32": _row(("well_chain",)),
    "bent": _row(("bent",)),
    "rotors": _row(("rotors",)),
    "rotors-periodic": _row(("rotors",), periodic=True),
    "spin-glass": _row(("spin_glass",)),
    "students": _row(("students",)),
    "rosenbrock": _row(("rosenbrock",)),
    "phi4": _row(("phi4",)),
    "well-chain-128": _row(("well_chain", 128)),
}
CASES = trials.cases(ROWS)


def run(case: results.Case) -> dict[str, Any]:
    return trials.run(ROWS[case["row"]], case["seed"])
