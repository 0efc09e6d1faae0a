"""Pools under a real `mpiexec` give the draws of a serial run."""

import importlib.util
import shutil
import subprocess

import numpy as np
import pytest
from support import assert_expectation

from benchmarks import on_mpi

HAS_MPI = shutil.which("mpiexec") and all(map(importlib.util.find_spec, ["mpi4py", "schwimmbad"]))
pytestmark = [
    pytest.mark.slow,
    pytest.mark.skipif(not HAS_MPI, reason="needs mpiexec, mpi4py and schwimmbad"),
]


def run(pool, folder):
    subprocess.run(on_mpi.command(pool, 0, folder / "run.npz"), check=True, timeout=900)
    return dict(np.load(folder / "run.npz"))


@pytest.fixture(scope="module")
def serial(tmp_path_factory):
    return run("serial", tmp_path_factory.mktemp("serial"))


def test_the_serial_answer_is_right(serial):
    assert abs(serial["log_evidence"] - on_mpi.LOG_EVIDENCE) < 4.5 * serial["log_evidence_error"]
    assert_expectation(serial["x"] < 0, on_mpi.WEIGHTS[0])
    assert not serial["num_warnings"]


@pytest.mark.parametrize("pool", on_mpi.POOLS[1:])
def test_workers_change_nothing(pool, serial, tmp_path):
    parallel = run(pool, tmp_path)
    for name in ("x", "log_evidence", "evaluations", "num_warnings"):
        np.testing.assert_array_equal(parallel[name], serial[name])
