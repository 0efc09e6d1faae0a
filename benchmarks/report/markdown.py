"""Numbers and tables as Markdown."""

from collections.abc import Iterable
from typing import Any


def cell(value: Any) -> str:
    if value is None or isinstance(value, str):
        return "–" if value is None else value
    if isinstance(value, int) or abs(value) >= 1000 or value == 0:
        return f"{value:,.0f}"
    if abs(value) < 0.01:
        return f"{value:.1e}".replace("e-0", "e-")
    return f"{value:.4g}" if abs(value) >= 50 else f"{value:.3g}"


def table(header: list[str], rows: Iterable[list[Any]]) -> str:
    lines = [header, ["---"] * len(header), *([cell(value) for value in row] for row in rows)]
    return "\n".join(f"| {' | '.join(line)} |" for line in lines)


def tally(outcomes: list[str]) -> str:
    return "; ".join(f"{outcomes.count(x)} {x}" for x in sorted(set(outcomes)))
