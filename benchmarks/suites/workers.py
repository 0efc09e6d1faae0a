"""Two MPI workers against none, on a likelihood that takes 10 ms. It needs `mpiexec`."""

import subprocess
import tempfile
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks import on_mpi, results

CASES = [{"pool": pool} for pool in on_mpi.POOLS]
_SECONDS_A_CALL = 0.01


def run(case: results.Case) -> dict[str, Any]:
    with tempfile.TemporaryDirectory() as folder:
        output = Path(folder) / "run.npz"
        subprocess.run(on_mpi.command(case["pool"], _SECONDS_A_CALL, output), check=True)
        return {name: value.item() for name, value in np.load(output).items() if name != "x"}
