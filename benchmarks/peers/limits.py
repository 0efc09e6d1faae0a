"""One core and a cap on CPU time, which unlike wall time does not grow with other load."""

import os
import signal
import time
from collections.abc import Callable
from typing import TypeVar

T = TypeVar("T")


class _OutOfTime(BaseException):
    """Not an `Exception`, which a sampler might catch and go on."""


def pin_to_one_core() -> None:
    """Call this before NumPy and JAX are imported: they size their thread pools by it."""
    os.environ.update(OMP_NUM_THREADS="1", OPENBLAS_NUM_THREADS="1")
    if hasattr(os, "sched_setaffinity"):
        os.sched_setaffinity(0, {max(os.sched_getaffinity(0))})


def within(cap: float, work: Callable[[], T]) -> T | None:
    """What `work` gives, or None if the process is `cap` CPU seconds old first."""
    is_over = False

    def stop(*_: object) -> None:
        nonlocal is_over
        is_over = True
        raise _OutOfTime

    before = signal.signal(signal.SIGPROF, stop)
    try:
        # It repeats, since an exception in a callback or a finaliser can be swallowed.
        signal.setitimer(signal.ITIMER_PROF, max(cap - time.process_time(), 1e-3), 1.0)
        value = work()
    except BaseException:
        # JAX wraps what a callback raises, so the type does not tell.
        if not is_over:
            raise
    finally:
        signal.setitimer(signal.ITIMER_PROF, 0)
        signal.signal(signal.SIGPROF, before)
    return None if is_over else value
