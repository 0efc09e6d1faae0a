"""The arrays of a checkpoint, under the names that docs/long-runs.md gives them.

What a user has paid for is stored apart from the stages' working state, under `work`. A run can
go on without the latter, so a release may change it freely.
"""

from dataclasses import replace
from typing import Any

import jax
import numpy as np

from blackjax_mfm.adaptation import (
    Job,
    Model,
    Move,
    Population,
    Portfolio,
    Warmup,
    new_portfolio,
    new_trainer,
    with_deep_field,
    with_scales_of_chains,
)
from blackjax_mfm.base import HostArray, numpy_rng
from blackjax_mfm.exploration import GaussianBase
from blackjax_mfm.flows import GroupedMarginals, Mixture, Warp

Arrays = dict[str, HostArray]

_OF_THE_STATE = "chains", "tuning", "base", "modes", "seed", "log_evidence"
_OF_THE_WORK = "scales", "buffer", "num_fits"
# Up to version 3, names were paths in the state of adaptation. The first match applies.
_OLD_NAMES = {
    "state.model.network.weights": "flow.network",
    "state.model.marginals": "marginals",
    "state.model": "flow",
    "state.num_steps": "counts.steps",
    "state.temperature": "progress.temperature",
    "state.phase": "progress.phase",
    "state.": "",
    "evaluations": "counts.evaluations",
    "training_steps": "counts.training_steps",
    "reached_temperature": "progress.reached_temperature",
    "is_done": "progress.is_done",
    "": "",
}


class OtherShapes(ValueError):
    """The file's network or optimiser is not the call's."""


def to_arrays(run: Warmup, job: Job) -> Arrays:
    stored = _paid_for(run, job) | ({} if run.is_done else {"work": _work(run)})
    return {_name(path): np.asarray(leaf) for path, leaf in jax.tree.leaves_with_path(stored)}


def from_arrays(arrays: Arrays, job: Job) -> Warmup:
    is_added = not (arrays.get("flow.is_steered") or arrays.get("flow.is_deep"))
    if job.options.field == "steered" and is_added:
        # A run goes on with the network that it began with, which was once the default.
        job = replace(job, options=replace(job.options, field="closed_form"))
    state = job.options.recipe.blank(job)
    if "base.mean" in arrays or job.options.base:
        unit = np.eye(job.space.dim)
        base = GaussianBase(unit[0], unit, unit[0] < 0) if "base.mean" in arrays else None
        state = replace(state, base=base)
    if bounds := job.space.periodic_bounds:
        bounds = replace(bounds, cuts=arrays["cuts"])
        state = replace(state, space=replace(job.space, bounds=bounds))
    blank, model = state.model, _model(state.model, arrays, "flow")
    run = Warmup.of(state.seed, replace(state, model=model))
    paid = _filled(_paid_for(run, job), arrays)
    counts, progress = paid["counts"], paid["progress"]
    job.host.num_raised = int(counts["raised_points"])
    job.host.num_blind_climbs = int(counts["blind_climbs"])
    job.host.infinite_points = list(paid["infinite_points"])
    state = replace(
        run.state,
        **{name: paid[name] for name in _OF_THE_STATE},
        **{name: progress[name] for name in ("temperature", "phase")},
        num_steps=counts["steps"],
        trainer=new_trainer(model, job.options),
        portfolio=_group(Portfolio, arrays, "portfolio"),
        population=_group(Population, arrays, "work.population"),
    )
    run = Warmup(state, paid["key"], paid["history"], model)._replace(
        training_steps=counts["training_steps"],
        num_looks=counts["looks"],
        **{name: progress[name] for name in ("reached_temperature", "is_done")},
    )
    if run.is_done and state.portfolio is None and state.tuning.num_local_steps == 1:
        run = _with_stale_gradients_unused(run, job)
    if "work.stalls" not in arrays:
        return run if run.is_done else with_scales_of_chains(run, job)
    work = _filled(_work(run), arrays, "work", exact="optimizer")
    structure = jax.tree.structure(state.trainer.optimizer_state)
    optimizer = jax.tree.unflatten(structure, work["optimizer"])
    trainer = work["trainer"]._replace(optimizer_state=optimizer)
    return run._replace(
        best_model=_model(blank, arrays, "work.best_flow"),
        **{name: work[name] for name in ("best_spread", "stalls")},
    ).with_state(trainer=trainer, **{n: work[n] for n in _OF_THE_WORK})


def _with_stale_gradients_unused(run: Warmup, job: Job) -> Warmup:
    """In version 4 such a run drew by flow moves and random walks, unless the user chose so."""
    if job.options.recipe.ends_in_kernel:
        return run
    portfolio = new_portfolio(numpy_rng(run.key, 17), np.asarray(run.state.chains.position))
    portfolio.rates[Move.DIFFERENCE] = 0.5
    return run.with_state(portfolio=portfolio)


def migrated(arrays: Arrays, version: int) -> Arrays:
    if version > 3:
        return arrays
    renamed = {}
    for name, array in arrays.items():
        name = name.removeprefix("warmup.")
        old = next(filter(name.startswith, _OLD_NAMES))
        renamed[_OLD_NAMES[old] + name.removeprefix(old)] = array
    renamed["flow.capacity"] = np.array(len(renamed.get("flow.mixture.means", ())))
    renamed["modes.hits"] = np.full(len(renamed["modes.heights"]), 2.0)
    size = int(renamed["flow.num_components"])
    for field in ("log_weights", "means", "log_scales", "axes"):
        padded = renamed.pop(f"flow.mixture.{field}", None)
        if renamed.get("flow.uses_marginals") and field != "axes":
            renamed[f"flow.mixture.{field}"] = renamed[f"marginals.{field}"]
        elif size and padded is not None:
            rows = padded[:size]
            renamed[f"flow.mixture.{field}"] = rows[:, None] if rows.ndim == 1 else rows
    return renamed


def _paid_for(run: Warmup, job: Job) -> dict[str, Any]:
    state = run.state
    return {name: getattr(state, name) for name in _OF_THE_STATE} | {
        "flow": _flow(state.model),
        "portfolio": state.portfolio,
        "cuts": state.space.bounds and state.space.bounds.cuts,
        "infinite_points": np.reshape(job.host.infinite_points, (-1, job.space.dim)),
        "key": run.key,
        "history": run.history,
        "counts": {
            "steps": state.num_steps,
            "training_steps": run.training_steps,
            "evaluations": job.meter.evaluations,
            "raised_points": job.host.num_raised,
            "blind_climbs": job.host.num_blind_climbs,
            "gradients": job.meter.gradients,
            "looks": run.num_looks,
        },
        "progress": {
            "temperature": state.temperature,
            "reached_temperature": run.reached_temperature,
            "phase": state.phase,
            "is_done": run.is_done,
        },
    }


def _work(run: Warmup) -> dict[str, Any]:
    state = run.state
    return {name: getattr(state, name) for name in _OF_THE_WORK} | {
        "population": state.population,
        "trainer": state.trainer._replace(optimizer_state=None),
        "optimizer": jax.tree.leaves(state.trainer.optimizer_state),
        "best_flow": _flow(run.best_model),
        "best_spread": run.best_spread,
        "stalls": run.stalls,
    }


def _flow(model: Model) -> dict[str, Any]:
    return {name: getattr(model, name) for name in ("whitening", "path", "solver_steps")} | {
        "mixture": model.fitted_mixture(),
        "capacity": model.capacity,
        "network": model.weights,
        "is_steered": model.is_steered,
        "is_deep": model.is_deep,
        "is_trained": model.pruned().network is not None,
    }


def _model(model: Model, arrays: Arrays, prefix: str) -> Model:
    if f"{prefix}.whitening.axes" in arrays:
        model = model.along(np.eye(len(model.whitening.mean)))
    if f"{prefix}.whitening.warp.skew" in arrays:
        warp = Warp(*[model.whitening.mean] * 4)
        model = replace(model, whitening=replace(model.whitening, noncentring=None, warp=warp))
    if arrays.get(f"{prefix}.is_deep"):
        model = with_deep_field(np.zeros(2, np.uint32), model)
    standard = Mixture.standard(len(model.whitening.mean))
    flow = _filled(_flow(model) | {"mixture": standard}, arrays, prefix, exact="network")
    mixture = replace(flow["mixture"], axes=arrays.get(f"{prefix}.mixture.axes"))
    if (groups := arrays.get(f"{prefix}.mixture.group_log_weights")) is not None:
        mixture = GroupedMarginals(*jax.tree.leaves(mixture), group_log_weights=groups)
    model = replace(model, **{name: flow[name] for name in ("whitening", "path", "solver_steps")})
    model = model.with_mixture(mixture, int(flow["capacity"]))
    return model.with_weights(flow["network"], np.bool_(flow["is_trained"]))


def _group(kind: Any, arrays: Arrays, prefix: str) -> Any:
    names = [f"{prefix}.{field}" for field in kind._fields]
    return kind._make(arrays[name] for name in names) if names[0] in arrays else None


def _filled(template: dict[str, Any], arrays: Arrays, prefix: str = "", exact: str = "") -> Any:
    """A leaf that the file lacks keeps the template's value. The list `exact` must be whole."""
    start = f"{prefix}." if prefix else ""
    if exact:
        count = sum(name.startswith(f"{start}{exact}.") for name in arrays)
        if count != len(template[exact]):
            raise OtherShapes
    return jax.tree.map_with_path(lambda path, x: arrays.get(start + _name(path), x), template)


def _name(path: Any) -> str:
    return jax.tree_util.keystr(path, simple=True, separator=".")
