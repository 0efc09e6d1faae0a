"""Save a run as it goes, and take it up again at exactly the same point."""

import contextlib
import os
import time
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from blackjax_mfm import archive
from blackjax_mfm.adaptation import Job
from blackjax_mfm.base import key_words, numpy_rng
from blackjax_mfm.problem import Journal, Meter
from blackjax_mfm.sampling.draws import Run, Step, stack, whole_ensemble_steps
from blackjax_mfm.sampling.stored_arrays import OtherShapes, from_arrays, migrated, to_arrays

_SECONDS_BETWEEN_SAVES = 2.0  # all that a crash loses, unless saving is slow
_SAVING_RATIO = 10  # the least ratio of running to saving
_WITNESSES = 8  # points whose log density identifies the model
_WITNESS_SPREAD = 0.1  # about the start, in a run that evaluates them only once
_ULPS, _CANCELLED = 16, 100  # a sum in another order differs so much; its terms may be this large

# The options that change the draws and have a value that can be written down.
_PLAIN_OPTIONS = (
    *("preset", "num_chains", "num_local_steps", "step_size", "target_ess"),
    *("whitening", "mixture", "field_width", "divergence", "gradient"),
)
_OBJECT_OPTIONS = ("field", "path", "solver", "base", "local_kernel", "flow_kernel")
_DEFAULT_FIELDS = "closed_form", "steered"  # up to format version 3, and since


def resume_meter(path: Any, meter: Meter) -> None:
    """A run keeps its count and its way of spending, whatever the budget of the next call."""
    if isinstance(path, str | os.PathLike) and Path(path).is_file():
        content, arrays = archive.read(Path(path), "checkpoint")
        meter.is_thrifty = content.get("is_thrifty", False)
        meter.is_strict |= content.get("is_strict", False)
        arrays = migrated(arrays, content["version"])
        meter.evaluations = int(arrays["counts.evaluations"])
        meter.gradients = int(arrays.get("counts.gradients", meter.evaluations))


class Checkpoint:
    def __init__(self, path: str | os.PathLike[str], key: PRNGKeyArray, job: Job) -> None:
        if not isinstance(path, str | os.PathLike):
            raise TypeError(f"checkpoint must be a file path, got {path!r}")
        self.path, self.job = Path(path), job
        if self.path.is_dir() or not os.access(self.path.resolve().parent, os.W_OK):
            raise ValueError(
                f"checkpoint must name a file in a folder you can write to, got {path}"
            )
        self.call = _describe_call(key, job)
        self.due = 0.0
        self.phase: tuple[int, bool] | None = None
        self.saved: Run | None = None
        self.saved_count = job.meter.evaluations
        self.journal = Journal()
        self.witnesses: tuple[np.ndarray, np.ndarray] | None = None
        if job.meter.is_strict and not self.path.exists():
            # Now, since the budget may be spent, or the density failing, when it is time to save.
            noise = numpy_rng(key, 2).normal(size=(_WITNESSES, job.space.dim))
            points = job.starts[0] + _WITNESS_SPREAD * noise
            self.witnesses = points, self._witness_values(points)

    def load(self) -> Run | None:
        if not self.path.exists():
            return None
        content, arrays = archive.read(self.path, "checkpoint")
        self._check_same_call(content, arrays)
        if self.job.meter.is_strict:
            self.witnesses = arrays["witnesses"], arrays["witness_values"]
        if "journal.pages" in arrays:
            self.journal = Journal.from_arrays(arrays)
            return None
        try:
            restored = from_arrays(migrated(arrays, content["version"]), self.job)
        except OtherShapes:
            raise self._mismatch("was made with another optimizer or field") from None
        steps: list[Step] = []
        for part in content["draws"]:
            fields = (arrays[f"{part}.{name}"].swapaxes(0, 1) for name in Step._fields)
            steps += map(Step._make, zip(*fields, strict=True))
        self.saved = Run(restored, tuple(steps))
        return self.saved

    @contextlib.contextmanager
    def searching(self) -> Iterator[None]:
        """There is no `Run` yet, so where evaluations are counted their answers are saved."""
        if not self.job.meter.is_strict:
            yield
            return
        self.due = time.monotonic() + _SECONDS_BETWEEN_SAVES
        self.journal.on_page = lambda: self._if_due(self._save_journal)
        self.job.host.journal = self.journal
        try:
            yield
        except BaseException:
            self._save_journal()
            raise
        finally:
            self.job.host.journal, self.journal = None, Journal()

    def save_if_due(self, run: Run) -> None:
        """Also at each change of phase."""
        if (phase := (int(run.warmup.state.phase), bool(run.steps))) != self.phase:
            self.phase, self.due = phase, -np.inf
        self._if_due(lambda: self.save(run))

    def save(self, run: Run) -> None:
        meter = self.job.meter
        has_spent = meter.is_strict and meter.evaluations != self.saved_count
        if (run is self.saved and not has_spent) or jax.process_index() != 0:
            return
        arrays = to_arrays(run.warmup, self.job)
        wide = whole_ensemble_steps(run.steps)
        parts = {"survey": run.steps[:wide], "further": run.steps[wide:]}
        parts = {part: steps for part, steps in parts.items() if steps}
        for part, steps in parts.items():
            arrays |= {f"{part}.{name}": x for name, x in stack(steps)._asdict().items()}
        points = np.asarray(run.warmup.state.chains.position)[:_WITNESSES]
        self._write(arrays, self.witnesses or (points, self._witness_values(points)), list(parts))
        self.saved, self.saved_count = run, meter.evaluations

    def _if_due(self, save: Callable[[], None]) -> None:
        """Every few seconds, but never a tenth of the time."""
        if (started := time.monotonic()) > self.due:
            save()
            pause = _SAVING_RATIO * (time.monotonic() - started)
            self.due = started + max(_SECONDS_BETWEEN_SAVES, pause)

    def _save_journal(self) -> None:
        if jax.process_index() == 0:
            meter = self.job.meter
            counts = {"counts.evaluations": meter.evaluations, "counts.gradients": meter.gradients}
            self._write(self.journal.to_arrays() | counts, self.witnesses, [])

    def _write(self, arrays: dict[str, Any], witnesses: Any, draws: list[str]) -> None:
        arrays["starts"], meter = self.job.starts, self.job.meter
        arrays["witnesses"], arrays["witness_values"] = witnesses
        spending = {"is_thrifty": meter.is_thrifty, "is_strict": meter.is_strict}
        content = {"call": self.call, "draws": draws, **spending}
        archive.write(self.path, "checkpoint", content, arrays)

    def _witness_values(self, points: np.ndarray) -> np.ndarray:
        # On this process alone: the others do not know when it saves.
        return self.job.without_mesh().inspector().values(points)

    def _check_same_call(self, content: dict[str, Any], arrays: dict[str, np.ndarray]) -> None:
        stored = content["call"]
        if content["version"] < 4 and (stored["field"], self.call["field"]) == _DEFAULT_FIELDS:
            stored = stored | {"field": self.call["field"]}
        if stored["model"] != self.call["model"]:
            raise self._mismatch("belongs to another model: its parameters or bounds differ")
        slack = _ULPS * np.finfo(self.job.space.dtype).eps
        values = self._witness_values(arrays["witnesses"])
        if not np.allclose(values, arrays["witness_values"], rtol=slack, atol=_CANCELLED * slack):
            raise self._mismatch("belongs to another model: the log density or its data differ")
        for name, value in stored.items():
            if value != self.call[name]:
                shown = "" if name == "key" else f" ({value}, not {self.call[name]})"
                raise self._mismatch(f"was made with another {name}{shown}")
        starts = self.job.starts
        if arrays["starts"].shape != starts.shape or not np.allclose(arrays["starts"], starts):
            raise self._mismatch("was made with another starting position")

    def _mismatch(self, reason: str) -> ValueError:
        return ValueError(
            f"checkpoint {self.path} {reason}. It was left alone: repeat the call that made it, "
            "or choose another path."
        )


def _describe_call(key: PRNGKeyArray, job: Job) -> dict[str, Any]:
    space, options = job.space, job.options
    bounds = [np.asarray(side).tolist() for side in jax.tree.leaves(space.bounds)]
    call: dict[str, Any] = {
        "model": {
            "names": space.coordinate_names,
            "dtypes": list(space.dtypes),
            "bounds": str(bounds),
        },
        "key": key_words(key),
        "num_steps": job.num_steps and int(job.num_steps),
    }
    call |= {name: np.asarray(getattr(options, name)).item() for name in _PLAIN_OPTIONS}
    for name in _OBJECT_OPTIONS:
        value = getattr(options, name)
        call[name] = value if value is None or isinstance(value, str) else "given"
    return call
