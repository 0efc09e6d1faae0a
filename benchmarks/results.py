"""The recorded runs: `results/<suite>.json` holds a list with one record a case."""

import contextlib
import fcntl
import json
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

Case = dict[str, Any]
Record = dict[str, Any]

DIRECTORY = Path(__file__).parent / "results"


def load(suite: str) -> list[Record]:
    path = DIRECTORY / f"{suite}.json"
    return json.loads(path.read_text()) if path.exists() else []


def is_recorded(suite: str, case: Case) -> bool:
    """A timeout is a measurement. A crash is not, so the case is tried again."""
    return any(record["case"] == case and record["status"] != "error" for record in load(suite))


def save(suite: str, record: Record) -> None:
    """Add or replace one record, keeping whatever was written while it ran."""
    DIRECTORY.mkdir(exist_ok=True)
    with _locked():
        records = [other for other in load(suite) if other["case"] != record["case"]] + [record]
        # Write, then rename: an interrupted benchmark never leaves half a file.
        draft = DIRECTORY / f".{suite}.{os.getpid()}.tmp"
        draft.write_text("[\n" + ",\n".join(map(json.dumps, records)) + "\n]\n")
        draft.replace(DIRECTORY / f"{suite}.json")


@contextlib.contextmanager
def _locked() -> Iterator[None]:
    """One writer at a time. The lock is on the folder, since each save replaces the file."""
    folder = os.open(DIRECTORY, os.O_RDONLY)
    try:
        fcntl.flock(folder, fcntl.LOCK_EX)
        yield
    finally:
        os.close(folder)
