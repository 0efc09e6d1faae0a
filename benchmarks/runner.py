"""Run one case in a fresh process, so that no run inherits imports, compilations or memory."""

import importlib
import json
import os
import pkgutil
import subprocess
import sys
import tempfile
import time
from pathlib import Path
from typing import Any

from benchmarks import process, suites
from benchmarks.machine import describe_machine
from benchmarks.results import Case, Record


def suite_names() -> list[str]:
    return [module.name for module in pkgutil.iter_modules(suites.__path__)]


def cases(suite: str) -> list[Case]:
    # The round trip turns tuples into lists, so that cases compare equal to recorded ones.
    return json.loads(json.dumps(importlib.import_module(f"benchmarks.suites.{suite}").CASES))


def missing_data(suite: str, case: Case) -> str | None:
    """The environment variable that this case needs and lacks, if any."""
    module = importlib.import_module(f"benchmarks.suites.{suite}")
    return module.missing_data(case) if hasattr(module, "missing_data") else None


def record(case: Case, outcome: dict[str, Any], started: float, jobs: int) -> Record:
    """`jobs` is how many cases ran at once, and so competed for the machine."""
    setting = {"wall_seconds": time.time() - started, "jobs": jobs, "machine": describe_machine()}
    return {"case": case} | outcome | setting


def run_case(suite: str, case: Case, timeout: float, jobs: int = 1) -> Record:
    """The record's `status` is "ok" (with a `result`), "timeout" or "error"."""
    with tempfile.TemporaryDirectory() as directory:
        output = Path(directory) / "output.json"
        started = time.time()
        try:
            child = subprocess.run(
                [sys.executable, "-m", "benchmarks.runner", suite, json.dumps(case), str(output)],
                cwd=Path(__file__).parent.parent,
                env={**os.environ, process.START_VARIABLE: repr(started)},
                timeout=timeout,
                check=False,
            )
        except subprocess.TimeoutExpired:
            outcome = {"status": "timeout", "timeout_seconds": timeout}
        else:
            if child.returncode:
                outcome = {"status": "error", "exit_code": child.returncode}
            else:
                outcome = {"status": "ok", **json.loads(output.read_text())}
    return record(case, outcome, started, jobs)


def _child(suite: str, case: str, output: str) -> None:
    result = importlib.import_module(f"benchmarks.suites.{suite}").run(json.loads(case))
    outcome = {"result": result, "peak_rss_mb": process.peak_rss_mb()}
    Path(output).write_text(json.dumps(outcome, default=lambda array: array.tolist()))


if __name__ == "__main__":
    _child(*sys.argv[1:])
