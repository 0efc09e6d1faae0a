"""BLAS threads and the processor's handling of floats: a run's, and the user's Python code's."""

import contextlib
import ctypes
import os
import threading
from collections.abc import Iterator
from typing import Any

from threadpoolctl import ThreadpoolController

_DIMENSIONS_A_THREAD = 256  # smaller matrices do not repay a second BLAS thread
_C_LIBRARY = ctypes.CDLL("ucrtbase" if os.name == "nt" else None)
_ENVIRONMENT_BYTES = 256  # more than C's `fenv_t` takes on any platform


class _Blas:
    """The limit is the whole process's. It holds while there are runs, and none calls Python."""

    lock = threading.Lock()
    num_runs = 0
    num_calls = 0
    limit = 1
    libraries: list[tuple[Any, int]] = []  # each with the user's number of threads

    @classmethod
    @contextlib.contextmanager
    def counting(cls, runs: int = 0, calls: int = 0, limit: int = 1) -> Iterator[None]:
        with cls.lock:
            if runs and not cls.num_runs:
                found = ThreadpoolController().select(user_api="blas").lib_controllers
                cls.libraries, cls.limit = [(x, x.num_threads) for x in found], limit
            cls._count(runs, calls)
        try:
            yield
        finally:
            with cls.lock:
                cls._count(-runs, -calls)

    @classmethod
    def _count(cls, runs: int, calls: int) -> None:
        was_limited = cls.num_runs > 0 and not cls.num_calls
        cls.num_runs += runs
        cls.num_calls += calls
        if (is_limited := cls.num_runs > 0 and not cls.num_calls) != was_limited:
            for library, threads in cls.libraries:
                library.set_num_threads(min(threads, cls.limit) if is_limited else threads)


def sparing_blas(dim: int) -> contextlib.AbstractContextManager[None]:
    """Only as many BLAS threads as matrices of this size repay: idle ones spin on XLA's cores."""
    return _Blas.counting(runs=1, limit=max(dim // _DIMENSIONS_A_THREAD, 1))


def _float_environment() -> Any:
    environment = ctypes.create_string_buffer(_ENVIRONMENT_BYTES)
    _C_LIBRARY.fegetenv(environment)
    return environment


_USERS_ENVIRONMENT = _float_environment()


@contextlib.contextmanager
def users_numerics() -> Iterator[None]:
    """For Python code that XLA calls, on a thread where it flushes subnormal numbers to zero."""
    xlas = _float_environment()
    _C_LIBRARY.fesetenv(_USERS_ENVIRONMENT)
    try:
        with _Blas.counting(calls=1):
            yield
    finally:
        _C_LIBRARY.fesetenv(xlas)
