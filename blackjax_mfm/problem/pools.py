"""Wait for a user's pool, but not for ever: one whose worker has died may never answer."""

import contextvars
import math
import multiprocessing.pool
import threading
from collections.abc import Callable
from concurrent import futures
from typing import Any

from blackjax_mfm.problem.meter import Meter, OutOfBudget, now

_POLL = 0.05  # seconds; a pool replaces a dead worker, so they are looked at often
_LEAST_GRACE = 2.0  # seconds past the deadline, in which a healthy batch may still finish
_ADVICE = "With a new pool and the same checkpoint, the call goes on from where it was."


class PoolError(RuntimeError):
    """The pool failed, and not the function at some position."""


class Pool:
    def __init__(self, pool: Any) -> None:
        self.pool = pool
        self.name = f"{type(pool).__module__}.{type(pool).__qualname__}"
        self.grace = _LEAST_GRACE  # or as long as the slowest batch took

    def map(self, fn: Callable[..., Any], positions: list[Any], meter: Meter) -> list[Any]:
        workers, started = set(self._workers()), now()
        answer = _in_background(self._results, fn, positions)
        while not futures.wait([answer], _POLL).done:
            workers.update(self._workers())
            if codes := [worker.exitcode for worker in workers if worker.exitcode]:
                cause = f"a worker of the pool ({self.name}) died with exit code {codes[0]}"
                if meter.deadline < math.inf:  # at which the wait would end in the same way
                    raise OutOfBudget("max_seconds", cause)
                raise PoolError(f"{cause}. {_ADVICE}")
            if now() > meter.deadline + self.grace:
                cause = f"the pool ({self.name}) did not answer, so a worker may have died"
                raise OutOfBudget("max_seconds", cause)
        self.grace = max(self.grace, now() - started)
        return answer.result()

    def check_health(self, meter: Meter) -> None:
        """Raises if the pool cannot even run a function that never fails."""
        try:
            self.map(abs, [0], meter)
        except (OutOfBudget, PoolError):
            raise
        except Exception as error:
            cause = f"the pool ({self.name}) is broken: {type(error).__name__}: {error}"
            raise PoolError(f"{cause.rstrip('.')}. {_ADVICE}") from error

    def _results(self, fn: Callable[..., Any], positions: list[Any]) -> list[Any]:
        results = list(self.pool.map(fn, positions))
        return [x.result() if hasattr(x, "result") else x for x in results]

    def _workers(self) -> list[Any]:
        """Those of `multiprocessing`, which has no public way to tell that one has died."""
        is_standard = isinstance(self.pool, multiprocessing.pool.Pool)
        return list(self.pool._pool) if is_standard else []


def _in_background(work: Callable[..., Any], *args: Any) -> futures.Future[Any]:
    """On a daemon thread, since Python would wait at exit for that of an executor."""
    answer: futures.Future[Any] = futures.Future()

    def run() -> None:
        try:
            answer.set_result(work(*args))
        except BaseException as error:
            answer.set_exception(error)

    threading.Thread(target=contextvars.copy_context().run, args=[run], daemon=True).start()
    return answer
