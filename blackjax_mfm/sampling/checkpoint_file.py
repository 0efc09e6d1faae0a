"""A checkpoint's file: one run holds it at a time, and a save that fails does not end the run."""

import contextlib
import logging
import os
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import filelock
import jax

from blackjax_mfm import archive

_log = logging.getLogger(__name__)


class CheckpointFile:
    def __init__(self, path: Path) -> None:
        self.path = path
        self.content: dict[str, Any] = {}  # as it was when the run began; empty if it was absent
        self.arrays: dict[str, Any] = {}
        if path.exists():
            self.content, self.arrays = archive.read(path, "checkpoint")
        self.failure: OSError | None = None  # of the latest save

    def write(self, content: dict[str, Any], arrays: dict[str, Any]) -> None:
        try:
            archive.write(self.path, "checkpoint", content, arrays)
        except OSError as error:
            is_new, self.failure = self.failure is None, error
            if is_new:  # now, while there is time to mend it; a warning could be made fatal
                _log.warning("checkpoint %s was not saved (%s); the run goes on", self.path, error)
        else:
            self.failure = None

    @property
    def warnings(self) -> list[str]:
        if self.failure is None:
            return []
        return [
            f"The checkpoint was not saved: {self.path}: {self.failure}. This result is not "
            "affected, but the file is missing or holds an earlier stage of the run."
        ]

    def mismatch(self, reason: str) -> ValueError:
        return ValueError(
            f"checkpoint {self.path} {reason}. It was left alone: repeat the call that made it, "
            "or choose another path."
        )


@contextlib.contextmanager
def held(path: str | os.PathLike[str] | None) -> Iterator[CheckpointFile | None]:
    """The system frees the lock of a process that dies, so none is ever stale."""
    if path is None:
        yield None
        return
    if not isinstance(path, str | os.PathLike):
        raise TypeError(f"checkpoint must be a file path, got {path!r}")
    if Path(path).is_dir() or not os.access(Path(path).resolve().parent, os.W_OK):
        raise ValueError(f"checkpoint must name a file in a folder you can write to, got {path}")
    with _locked(Path(path)) if jax.process_index() == 0 else contextlib.nullcontext():
        yield CheckpointFile(Path(path))


@contextlib.contextmanager
def _locked(path: Path) -> Iterator[None]:
    marker = archive.hidden_beside(path, "lock")
    try:
        lock = filelock.FileLock(marker).acquire(blocking=False)
    except filelock.Timeout:
        raise ValueError(
            f"checkpoint {path} is in use by another run. Wait for that, or choose another path."
        ) from None
    with lock:
        try:
            yield
        finally:
            with contextlib.suppress(OSError):
                marker.unlink()
