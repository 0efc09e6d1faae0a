"""How a checkpoint knows the call that made it: by its arguments, and by the density's values."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from blackjax_mfm.adaptation import Job
from blackjax_mfm.base import HostArray, key_words, numpy_rng
from blackjax_mfm.problem import Space
from blackjax_mfm.sampling.checkpoint_file import CheckpointFile

_WITNESSES = 8  # about the start, and as many of the chains
_SPREAD, _SHRINKING, _SHRINKS = 0.1, 0.1, 8  # about the start, and less where there is no density
_ULPS, _CANCELLED = 16, 100  # a sum in another order differs so much; its terms may be this large
_START_SLACK = 2e-5  # a coordinate is a difference of logs, which float32 rounds by this much
_CHAIN_SLACK = 0.01  # nats; a chain's value comes from another program than a witness's

# The options that change the draws and have a value that can be written down.
_PLAIN_OPTIONS = (
    *("preset", "num_chains", "num_local_steps", "step_size", "target_ess"),
    *("whitening", "mixture", "field_width", "divergence", "gradient", "effort"),
)
_OBJECT_OPTIONS = ("field", "path", "solver", "base", "local_kernel", "flow_kernel")
_OLD_TARGET_ESS = 0.9, 0.5  # the defaults up to format version 4
_DEFAULT_FIELDS = "closed_form", "steered"  # up to format version 3, and since


class Witnesses(NamedTuple):
    """Points of the support, and the log density there."""

    points: HostArray
    values: HostArray

    @classmethod
    def about_start(cls, key: PRNGKeyArray, job: Job) -> "Witnesses":
        offsets = _SPREAD * numpy_rng(key, 2).normal(size=(_WITNESSES, job.space.dim))
        offsets[0] = 0
        values = np.full(_WITNESSES, -np.inf)
        for _ in range(_SHRINKS):
            if (rows := np.isneginf(values)).any():
                values[rows] = _values(job, job.starts[0] + offsets[rows])
            offsets[np.isneginf(values)] *= _SHRINKING
        rows = np.isfinite(values)
        return cls(job.starts[0] + offsets[rows], values[rows])

    @classmethod
    def among(cls, positions: Any, job: Job) -> "Witnesses":
        """Spread over the ensemble, in which relatives lie side by side."""
        points = np.asarray(positions)[:: len(positions) // _WITNESSES][:_WITNESSES]
        return cls(points, _values(job, points))


def describe_call(key: PRNGKeyArray, job: Job) -> dict[str, Any]:
    call: dict[str, Any] = {
        "model": _describe_model(job.space),
        "key": key_words(key),
        "num_steps": job.num_steps and int(job.num_steps),
    }
    call |= {name: np.asarray(getattr(job.options, name)).item() for name in _PLAIN_OPTIONS}
    for name in _OBJECT_OPTIONS:
        value = getattr(job.options, name)
        call[name] = value if value is None or isinstance(value, str) else "given"
    return call


def stored_space(file: CheckpointFile, space: Space) -> Space:
    """The call's `space`, in the coordinates of the file."""
    if file.content["call"]["model"] != _describe_model(space):
        raise file.mismatch("belongs to another model: its parameters or bounds differ")
    origins = {name: file.arrays.get(name) for name in ("insets", "units")}
    return replace(space, bounds=space.bounds and replace(space.bounds, **origins))


def check_same_call(file: CheckpointFile, call: dict[str, Any], job: Job) -> None:
    stored, arrays = file.content["call"], file.arrays
    if file.content["version"] < 4 and (stored["field"], call["field"]) == _DEFAULT_FIELDS:
        stored = stored | {"field": call["field"]}
    if file.content["version"] < 5 and stored["target_ess"] in _OLD_TARGET_ESS:
        stored = stored | {"target_ess": call["target_ess"]}
    slack = _ULPS * np.finfo(job.space.dtype).eps
    points, values, tolerance = arrays["witnesses"], arrays["witness_values"], _CANCELLED * slack
    has_chains = arrays.get("progress.temperature") == 1 and "cuts" not in arrays
    if np.isneginf(values).all() and has_chains:
        # Version 4 could choose all of them outside the support.
        points, values = (arrays[f"chains.{x}"][:_WITNESSES] for x in ("position", "logdensity"))
        tolerance = _CHAIN_SLACK
    if not np.allclose(_values(job, points), values, rtol=slack, atol=tolerance):
        raise file.mismatch("belongs to another model: the log density or its data differ")
    for name, value in stored.items():
        if value != call[name]:
            shown = "" if name == "key" else f" ({value}, not {call[name]})"
            raise file.mismatch(f"was made with another {name}{shown}")
    starts = job.starts
    is_alike = arrays["starts"].shape == starts.shape
    if not (is_alike and np.allclose(arrays["starts"], starts, atol=_START_SLACK)):
        raise file.mismatch("was made with another starting position")


def _values(job: Job, points: HostArray) -> HostArray:
    # On this process alone: the others do not know when it saves.
    return job.without_mesh().inspector().values(points)


def _describe_model(space: Space) -> dict[str, Any]:
    given = space.bounds and replace(space.bounds, insets=None, units=None)
    return {
        "names": space.coordinate_names,
        "dtypes": list(space.dtypes),
        "bounds": str([np.asarray(side).tolist() for side in jax.tree.leaves(given)]),
    }
