"""Rewrite the manual's tables and plots from the recorded runs."""

import re
from pathlib import Path

from benchmarks.report import answers, figures, tables

ROOT = Path(__file__).parents[2]
PAGES = (ROOT / "README.md", *(ROOT / "docs" / f"{x}.md" for x in ("peers", "accuracy", "paper")))

_BLOCK = re.compile(r"(<!-- table: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)
_TABLES = vars(tables) | vars(answers)


def with_tables(text: str) -> str:
    """Each `<!-- table: name -->` block is filled by that function in `tables` or `answers`."""
    return _BLOCK.sub(lambda match: f"{match[1]}{_TABLES[match[2]]()}\n{match[3]}", text)


def write() -> None:
    for page in PAGES:
        page.write_text(with_tables(page.read_text()))
    figures.peers().savefig(ROOT / "docs" / "images" / "peers.png", dpi=100)
    figures.dimension().savefig(ROOT / "docs" / "images" / "dimension.png", dpi=100)
