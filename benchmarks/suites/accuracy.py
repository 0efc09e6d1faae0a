"""Right answers over many seeds. A case is a whole row, so that its seeds compile once."""

from typing import Any

from benchmarks import results
from benchmarks.accuracy.rows import ROWS

CASES = [{"row": name} for name in ROWS]


def run(case: results.Case) -> dict[str, Any]:
    from benchmarks.accuracy.measure import measure

    return {"runs": measure(ROWS[case["row"]])}
