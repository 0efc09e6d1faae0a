"""One run through an MPI pool, or through none. Start it with `command`."""

import contextlib
import functools
import sys
import time
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

POOLS = "serial", "mpi4py.futures", "schwimmbad"
LOG_EVIDENCE = -2 * np.log(20)
WEIGHTS, _CENTRES, _SD = np.array([0.7, 0.3]), np.array([[-4.0, 0], [5, 2]]), 0.5


def command(pool: str, seconds_a_call: float, output: Path) -> list[str]:
    """With two workers. The output holds the draws, log Z, its error, the calls and the seconds."""
    launcher = [] if pool == "serial" else ["mpiexec", "-n", "3"]
    wrapper = ["-m", "mpi4py.futures"] if pool == "mpi4py.futures" else []
    return [*launcher, sys.executable, *wrapper, __file__, pool, str(seconds_a_call), str(output)]


def log_likelihood(p: dict[str, float], seconds: float) -> float:
    time.sleep(seconds)  # not a busy loop, so that the workers need no cores of their own
    squares = np.square([p["x"], p["y"]] - _CENTRES).sum(axis=1) / _SD**2
    return np.logaddexp.reduce(np.log(WEIGHTS / (2 * np.pi * _SD**2)) - squares / 2)


@contextlib.contextmanager
def _pool(kind: str) -> Iterator[Any]:
    if kind == "serial":
        yield None
    elif kind == "schwimmbad":
        from schwimmbad import MPIPool

        with MPIPool() as pool:  # a worker stays in here, and then exits
            yield pool
    else:
        from mpi4py.futures import MPIPoolExecutor

        with MPIPoolExecutor(backoff=1e-4) as pool:  # by default it naps for up to 1 ms
            yield pool


def _main(kind: str, seconds: str, output: str) -> None:
    with _pool(kind) as pool:
        import jax
        from scipy import stats

        import blackjax_mfm as bm

        started, prior = time.perf_counter(), dict.fromkeys("xy", stats.uniform(-10, 20))
        slow = bm.from_numpy(functools.partial(log_likelihood, seconds=float(seconds)), pool=pool)
        result = bm.interop.sample_likelihood(jax.random.key(0), slow, prior, min_ess=2000)
    np.savez(
        output,
        x=result.samples["x"],
        log_evidence=result.log_evidence,
        log_evidence_error=result.log_evidence_error,
        num_warnings=len(result.warnings),
        evaluations=result.diagnostics["logdensity_evaluations"],
        seconds=time.perf_counter() - started,
    )


if __name__ == "__main__":
    _main(*sys.argv[1:])
