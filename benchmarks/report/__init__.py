"""Rewrite the manual's tables and plots from the recorded runs."""

import re
from pathlib import Path

from benchmarks.report import figures, tables

ROOT = Path(__file__).parents[2]
PAGES = (ROOT / "README.md", ROOT / "docs" / "benchmarks.md")

_BLOCK = re.compile(r"(<!-- table: (\w+) -->\n).*?(<!-- end -->)", re.DOTALL)


def with_tables(text: str) -> str:
    """Each `<!-- table: name -->` block takes the text of that function in `tables`."""
    return _BLOCK.sub(lambda match: f"{match[1]}{getattr(tables, match[2])()}\n{match[3]}", text)


def write() -> None:
    for page in PAGES:
        page.write_text(with_tables(page.read_text()))
    figures.peers().savefig(ROOT / "docs" / "images" / "peers.png", dpi=100)
    figures.dimension().savefig(ROOT / "docs" / "images" / "dimension.png", dpi=100)
