import os
import socket
import subprocess
import sys

import numpy as np
import on_devices
import pytest
from support import assert_expectation


@pytest.fixture(scope="module")
def single():
    return on_devices.run()


def launch(*commands):
    # Everything stays on loopback, so no proxy may take part.
    environment = {k: v for k, v in os.environ.items() if not k.lower().endswith("_proxy")}
    processes = [
        subprocess.Popen([sys.executable, on_devices.__file__, *map(str, command)], env=environment)
        for command in commands
    ]
    try:
        assert [process.wait(timeout=400) for process in processes] == [0] * len(commands)
    finally:
        for process in processes:
            process.kill()


def assert_agrees(sharded, single):
    # The random numbers are the same, so the runs part only as rounding flips decisions.
    np.testing.assert_allclose(
        sharded["temperature"][:3], single.history.temperature[:3], rtol=1e-3
    )
    assert np.nanmean(sharded["loss"]) == pytest.approx(np.nanmean(single.history.loss), rel=0.2)
    assert_expectation(sharded["samples"][..., 0] < -1, 0.7)
    means = [np.asarray(draws).mean(axis=1) for draws in (sharded["samples"], single.samples)]
    error = np.sqrt((means[0].var(axis=0) + means[1].var(axis=0)) / 250)
    assert (np.abs(means[0].mean(axis=0) - means[1].mean(axis=0)) < 4.5 * error).all()
    value, error = sharded["evidence"]
    assert abs(value - single.log_evidence) < 4.5 * np.hypot(error, single.log_evidence_error)
    assert sharded["warnings"] == 0


@pytest.mark.slow
def test_four_devices(tmp_path, single):
    launch([tmp_path / "run", 4])
    sharded = np.load(tmp_path / "run0.npz")
    assert sharded["shard_size"] == 64
    assert_agrees(sharded, single)


@pytest.mark.slow
def test_two_processes(tmp_path, single):
    with socket.socket() as probe:
        probe.bind(("127.0.0.1", 0))
        address = f"127.0.0.1:{probe.getsockname()[1]}"
    launch(*([tmp_path / "run", 1, address, process] for process in range(2)))
    first, second = (np.load(tmp_path / f"run{process}.npz") for process in range(2))
    assert first["shard_size"] == 128
    np.testing.assert_array_equal(first["samples"], second["samples"])
    assert_agrees(first, single)
