"""`check`: the evidence and warnings of `sample`, for draws that a user made with `mfm`."""

import warnings
from dataclasses import replace
from typing import Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from blackjax_mfm.adaptation import HostFlow, Job, frozen_run, resolve
from blackjax_mfm.base import Base, LogDensityFn, MFMWarning, host_key, numpy_rng
from blackjax_mfm.checks import check_key
from blackjax_mfm.flows import Flow
from blackjax_mfm.problem import as_floats, check_points, unconstrain_all
from blackjax_mfm.runtime import Deferred, own_settings, sparing_blas
from blackjax_mfm.sampling.agreement import disagreement
from blackjax_mfm.sampling.conclusion import conclude
from blackjax_mfm.sampling.draws import Step
from blackjax_mfm.sampling.result import Result

_FEWEST_CHAINS, _FEWEST_DRAWS = 32, 4  # two chains for each group of the nested R-hat
_SEEDS = 64  # of the draws, which join the search for modes
_ENSEMBLE = 256  # sizes the search and its batches as in a default run


@own_settings()
def check(
    key: PRNGKeyArray,
    logdensity_fn: LogDensityFn,
    parameters: dict[str, Any],
    positions: PyTree,
    *,
    base: Base | None = None,
) -> Result:
    """`parameters` are those from `adaptation`, and `positions` have leaves (chain, draw, ...).

    It searches for modes afresh, also from `base` if that is given, and measures the draws and
    the flow against what it finds.
    """
    check_key(key)
    if not isinstance(parameters, dict) or not isinstance(flow := parameters.get("flow"), Flow):
        raise TypeError("parameters must be the dict from adaptation, with a Flow under 'flow'")
    positions, space = jax.tree.map(np.asarray, as_floats(positions, "positions")), flow.space
    shape = jax.tree.leaves(positions)[0].shape[:2]
    try:
        flat = space.flatten(positions, shape)
    except ValueError as error:
        raise ValueError(f"positions must have leading axes (chain, draw): {error}") from error
    # A few long chains are checked as many stretches.
    pieces = -(-_FEWEST_CHAINS // shape[0]) if len(shape) == 2 and all(shape) else 0
    if not pieces or (length := shape[1] // pieces) < _FEWEST_DRAWS:
        raise ValueError(
            f"positions must have leading axes (chain, draw), with at least {_FEWEST_DRAWS} draws "
            f"a chain and {_FEWEST_CHAINS * _FEWEST_DRAWS} in all; got {shape}"
        )
    rows = flat.reshape(-1, space.dim)
    check_points(space, rows, lambda row: f"positions{list(divmod(int(row), shape[1]))}")
    coordinates = unconstrain_all(space, rows).astype(space.dtype)

    seeds = numpy_rng(key, 0).choice(rows, _SEEDS)
    options = {"initial_positions": space.unflatten(seeds), "num_chains": _ENSEMBLE, "base": base}
    options |= {"solver": flow.solver, "divergence": flow.divergence}
    options |= {"gradient": parameters.get("gradient")}
    job = Job.of(logdensity_fn, space.unflatten(seeds[0]), resolve(options), space=space)
    with sparing_blas(space.dim):
        evaluate = job.evaluator()
        values = evaluate.values(coordinates).astype(space.dtype)
        for row in np.flatnonzero(np.isneginf(values)):
            raise ValueError(f"positions{list(divmod(int(row), shape[1]))} has zero density")
        kept = Step(coordinates.reshape(flat.shape), values.reshape(shape))
        stretches = (x[:, : pieces * length].reshape(-1, length, *x.shape[2:]) for x in kept[:2])
        survey = Step(*stretches)
        run = frozen_run(host_key(key, 1), job, parameters)
        on_host, names = HostFlow.of(run.state.model, job), space.coordinate_names
        notes = disagreement(numpy_rng(key, 2), on_host, evaluate, survey, names)
        result = conclude(run, job, survey, kept, Deferred(lambda: parameters))
    for message in (messages := result.warnings + notes):
        warnings.warn(message, MFMWarning, stacklevel=3)
    samples = jax.device_put(positions)
    return replace(result, samples=samples, _positions=samples, warnings=messages)
