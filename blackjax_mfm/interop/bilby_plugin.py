"""`bilby.run_sampler(..., sampler="mfm")`. Like a nested sampler, it works in the unit cube."""

import contextlib
import multiprocessing
import sys
from collections.abc import Callable, Iterator
from pathlib import Path
from typing import Any

import jax
import numpy as np
from bilby.core.sampler.base_sampler import Sampler, signal_wrapper
from bilby.core.utils import logger, random

from blackjax_mfm.interop.priors.cube import cube_start
from blackjax_mfm.problem import from_numpy
from blackjax_mfm.sampling import OUT_OF_BUDGET, Result, sample

Point = dict[str, float]

_OPTIONS = "num_chains", "num_samples", "min_ess", "max_evaluations", "max_seconds", "effort"
_FLOOR = -1e300  # bilby writes a likelihood of zero as the lowest float
_BATCH, _MOST_BATCHES, _ALLOWED = 2**16, 256, 2**18  # draws: so many allowed give 0.002 in log Z

_in_worker: list["MFM"] = []  # set once in each, since a likelihood is slow to send


class MFM(Sampler):
    """Markovian Flow Matching, from blackjax_mfm.

    It takes `seed`, `resume`, `npool` or `pool`, and these options of `blackjax_mfm.sample`:
    `num_chains`, `num_samples`, `min_ess`, `max_evaluations`, `max_seconds`, `effort`, `progress`.
    Trust the result if `meta_data["mfm"]["warnings"]` is empty.
    """

    sampler_name = "mfm"
    external_sampler_name = "blackjax_mfm"
    sampling_seed_key = "seed"
    default_kwargs = dict.fromkeys(_OPTIONS) | {"seed": None, "resume": True, "progress": True}

    def __init__(self, *args: Any, pool: Any = None, **kwargs: Any) -> None:
        for name in kwargs.keys() & set(self.npool_equiv_kwargs) - {"npool"}:
            kwargs["npool"] = kwargs.pop(name)
        super().__init__(*args, **kwargs)
        self.users_pool = pool
        if cached := self.cached_result:  # type: ignore[has-type]
            warnings = (cached.meta_data or {}).get("mfm", {}).get("warnings", [])
            if any(warning.startswith(OUT_OF_BUDGET) for warning in warnings):
                self.cached_result = None

    def __getstate__(self) -> dict[str, Any]:
        return vars(self) | {"users_pool": None, "result": None}

    def run_sampler(self) -> Any:
        log_allowed, error = self._log_allowed()
        # Workers are made first, so that they inherit neither signal handlers nor JAX's threads.
        with self._workers() as (log_likelihood, pool):
            run = self._sample(from_numpy(log_likelihood, pool=pool))
        cube = np.column_stack([np.ravel(run.samples[key]) for key in self.search_parameter_keys])
        distinct, which = np.unique(cube, axis=0, return_inverse=True)

        result, measured = self.result, run._measurements
        result.samples = np.array([self._rescaled(row) for row in distinct])[which.ravel()]
        result.log_likelihood_evaluations = run.sample_stats["lp"].ravel()
        result.log_evidence = run.log_evidence - log_allowed
        result.log_evidence_err = float(np.hypot(run.log_evidence_error, error))
        result.num_likelihood_evaluations = measured.logdensity_evaluations
        diagnostics = {name: np.asarray(x).item() for name, x in measured._asdict().items()}
        result.meta_data = result.meta_data or {}
        result.meta_data["mfm"] = {"warnings": run.warnings, "diagnostics": diagnostics}
        for warning in run.warnings:
            logger.warning(warning)
        return result

    def write_current_state_and_exit(self, signum: int | None = None, frame: Any = None) -> None:
        """`sample` saves its checkpoint on the way out."""
        self._log_interruption(signum)
        sys.exit(self.exit_code)

    @signal_wrapper
    def _sample(self, density: Any) -> Result:
        folder = Path(self.get_expected_outputs(self.outdir, self.label)[1][0])
        folder.mkdir(parents=True, exist_ok=True)
        checkpoint, keys = folder / "checkpoint.npz", self.search_parameter_keys
        if not self.kwargs["resume"]:
            checkpoint.unlink(missing_ok=True)
        with jax.enable_x64():
            return sample(
                jax.random.key(self._seed(folder / "seed.txt", checkpoint.exists())),
                density,
                dict(zip(keys, cube_start(len(keys)), strict=True)),
                bounds=(0, 1),
                periodic={key: self.priors[key].boundary == "periodic" for key in keys},
                checkpoint=checkpoint,
                **{name: self.kwargs[name] for name in (*_OPTIONS, "progress")},
            )

    def _seed(self, path: Path, is_resuming: bool) -> int:
        """One that bilby's generator chose is kept, since a checkpoint needs the same again."""
        if (seed := self.kwargs["seed"]) is None:
            seed = int(path.read_text()) if is_resuming else int(random.rng.integers(2**31))
        if not is_resuming:
            path.write_text(str(seed))
        self.kwargs["seed"] = seed
        return seed

    @contextlib.contextmanager
    def _workers(self) -> Iterator[tuple[Callable[[Point], float], Any]]:
        if self.users_pool is not None or (self.npool or 1) == 1:
            yield self._in_cube, self.users_pool
        else:
            with multiprocessing.Pool(self.npool, _start_worker, [self]) as pool:
                yield _in_cube, pool

    def _in_cube(self, point: Point) -> float:
        keys = self.search_parameter_keys
        theta = self._rescaled([point[key] for key in keys])
        if not self._is_allowed(dict(zip(keys, theta, strict=True))):
            return -np.inf
        value = float(np.squeeze(self.log_likelihood(theta)))
        return -np.inf if value < _FLOOR else value

    def _rescaled(self, row: Any) -> list[Any]:
        """The last member of a joint prior may give the values of them all."""
        keys, values = self.search_parameter_keys, dict[str, Any]()
        for key, value in zip(keys, map(np.ravel, self.prior_transform(row)), strict=True):
            names = self.priors[key].dist.names if len(value) > 1 else [key]
            values.update(zip(names, value, strict=False))
        return [values[key] for key in keys]

    def _is_allowed(self, values: dict[str, Any]) -> Any:
        if not self.constraint_parameter_keys:
            return True
        shape = np.shape(next(iter(values.values())))
        fixed = {
            key: np.full(shape, self.priors[key].peak)[()] for key in self.fixed_parameter_keys
        }
        return self.priors.evaluate_constraints(values | fixed)

    def _log_allowed(self) -> tuple[float, float]:
        """The log of the share of the prior that meets the constraints, and its error."""
        if not self.constraint_parameter_keys:
            return 0.0, 0.0
        allowed = tried = 0
        while allowed < _ALLOWED and tried < _MOST_BATCHES * _BATCH:
            draws = self.priors.sample_subset(self.search_parameter_keys, _BATCH)
            allowed += int(np.count_nonzero(self._is_allowed(draws)))
            tried += _BATCH
        if not allowed:
            raise ValueError(f"none of {tried:,} draws of the prior meets its constraints")
        return float(np.log(allowed / tried)), float(np.sqrt((1 - allowed / tried) / allowed))


def _start_worker(sampler: MFM) -> None:
    _in_worker[:] = [sampler]


def _in_cube(point: Point) -> float:
    return _in_worker[0]._in_cube(point)
