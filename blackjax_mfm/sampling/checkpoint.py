"""Save a run as it goes, and take it up again at exactly the same point."""

import contextlib
import time
from collections.abc import Callable, Iterator
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from blackjax_mfm.adaptation import Job
from blackjax_mfm.problem import Highest, Journal, Meter, constrain_all, unconstrain_all
from blackjax_mfm.sampling.checkpoint_file import CheckpointFile
from blackjax_mfm.sampling.draws import Run, Step, stack, whole_ensemble_steps
from blackjax_mfm.sampling.identity import Witnesses, check_same_call, describe_call
from blackjax_mfm.sampling.stored_arrays import OtherShapes, from_arrays, migrated, to_arrays

_SECONDS_BETWEEN_SAVES = 2.0  # all that a crash loses, unless saving is slow
_SAVING_RATIO = 10  # the least ratio of running to saving


def resume_meter(file: CheckpointFile, meter: Meter) -> None:
    """A run keeps its count and its way of spending, whatever the budget of the next call."""
    meter.is_thrifty = file.content.get("is_thrifty", False)
    meter.is_strict |= file.content.get("is_strict", False)
    arrays = migrated(file.arrays, file.content["version"])
    meter.evaluations = int(arrays["counts.evaluations"])
    meter.gradients = int(arrays.get("counts.gradients", meter.evaluations))


class Checkpoint:
    def __init__(self, file: CheckpointFile, key: PRNGKeyArray, job: Job) -> None:
        self.file, self.job = file, job
        self.call = describe_call(key, job)
        self.due = 0.0
        self.phase: tuple[int, bool] | None = None
        self.saved: Run | None = None
        self.saved_count = job.meter.evaluations
        self.journal = Journal()
        # Never taken in a save, when the budget may be spent or the density failing.
        if file.content:
            check_same_call(file, self.call, job)
            self.witnesses = Witnesses(file.arrays["witnesses"], file.arrays["witness_values"])
        else:
            self.witnesses = Witnesses.about_start(key, job)
        self.has_seen_mass = False

    def load(self) -> Run | None:
        content, arrays = self.file.content, self.file.arrays
        if not content:
            return None
        if "best.position" in arrays:
            self.job.host.highest = Highest(
                float(arrays["best.logdensity"]), arrays["best.position"]
            )
        if "journal.pages" in arrays:
            self.journal = Journal.from_arrays(arrays)
            return None
        try:
            restored = from_arrays(migrated(arrays, content["version"]), self.job)
        except OtherShapes:
            raise self.file.mismatch("was made with another optimizer or field") from None
        steps: list[Step] = []
        for part in content["draws"]:
            fields = (arrays[f"{part}.{name}"].swapaxes(0, 1) for name in Step._fields)
            steps += map(Step._make, zip(*fields, strict=True))
        self.saved = Run(restored, tuple(steps))
        self.has_seen_mass = content.get("has_seen_mass", False)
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
        """Also at each change of phase. Chains that have reached the target join the witnesses."""
        state = run.warmup.state
        if state.temperature == 1 and not self.has_seen_mass:
            # The start may be far from the mass, where other data need make no difference.
            pairs = zip(self.witnesses, Witnesses.among(self._uncut(run), self.job), strict=True)
            self.witnesses, self.has_seen_mass = Witnesses._make(map(np.concatenate, pairs)), True
        if (phase := (int(state.phase), bool(run.steps))) != self.phase:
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
        self._write(arrays, list(parts))
        if self.file.failure is None:
            self.saved, self.saved_count = run, meter.evaluations

    def _uncut(self, run: Run) -> Any:
        """The chains in the call's own coordinates, whose circles are not cut as the run's are."""
        space, positions = run.warmup.state.space, np.asarray(run.warmup.state.chains.position)
        if not space.periodic_bounds:
            return positions
        return unconstrain_all(self.job.space, constrain_all(space, positions)[0])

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
            self._write(self.journal.to_arrays() | counts, [])

    def _write(self, arrays: dict[str, Any], draws: list[str]) -> None:
        meter, bounds = self.job.meter, self.job.space.bounds
        arrays["starts"] = self.job.starts
        arrays["witnesses"], arrays["witness_values"] = self.witnesses
        highest = self.job.host.highest
        arrays |= {"best.position": highest.flat, "best.logdensity": highest.logdensity}
        origins = {"insets": bounds.insets, "units": bounds.units} if bounds else {}
        arrays |= {name: array for name, array in origins.items() if array is not None}
        content = {"call": self.call, "draws": draws, "has_seen_mass": self.has_seen_mass}
        spending = {"is_thrifty": meter.is_thrifty, "is_strict": meter.is_strict}
        self.file.write(content | spending, arrays)
