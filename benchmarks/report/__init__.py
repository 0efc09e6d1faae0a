"""Rewrite the manual's tables from the recorded runs."""

import re
from pathlib import Path

from benchmarks.report import answers, entry_points, paper, peers, tables

ROOT = Path(__file__).parents[2]
_DOCS = ("peers", "accuracy", "paper", "likelihoods", "modes")
PAGES = (ROOT / "README.md", *(ROOT / "docs" / f"{name}.md" for name in _DOCS))

_BLOCK = re.compile(r"(<!-- table: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)
_TABLES = vars(tables) | vars(answers) | vars(paper) | vars(peers) | vars(entry_points)


def with_tables(text: str) -> str:
    """Each `<!-- table: name -->` block is filled by the function of that name in this folder."""
    return _BLOCK.sub(lambda match: f"{match[1]}{_TABLES[match[2]]()}\n{match[3]}", text)


def write() -> None:
    for page in PAGES:
        page.write_text(with_tables(page.read_text()))
