"""Fit a flow to draws that already exist."""

from dataclasses import replace
from operator import itemgetter

import jax
import numpy as np
from jaxtyping import PRNGKeyArray, PyTree

from blackjax_mfm.adaptation.deepening import (
    DEEP_UPDATES,
    can_deepen,
    on_schedule,
    with_deep_field,
)
from blackjax_mfm.adaptation.flow_matching import new_trainer, update
from blackjax_mfm.adaptation.host_flow import HostFlow
from blackjax_mfm.adaptation.model import Model
from blackjax_mfm.adaptation.presets import resolve
from blackjax_mfm.adaptation.reviews import REVIEW_EVERY
from blackjax_mfm.adaptation.shaping import FIT_POINTS, reshaped
from blackjax_mfm.adaptation.state import Examples, Trainer
from blackjax_mfm.base import host_key, numpy_rng
from blackjax_mfm.checks import check_count, check_key
from blackjax_mfm.fitting import Draws, mixture_capacity, with_least_cuts
from blackjax_mfm.flows import Flow
from blackjax_mfm.problem import as_floats, check_points, space_of, unconstrain_all, with_units
from blackjax_mfm.runtime import Eager, Placement, own_settings

_FEWEST_DRAWS = 64
_BLOCKS = 256  # neighbouring draws are held out together, since they may be correlated
_PATIENCE, _WORTHWHILE = 4, 0.005  # reviews that gain fewer nats a draw than this
_BATCH, _TRIPS, _REVIEW_DRAWS = 256, 512, 2048


@own_settings()
def fit_flow(
    key: PRNGKeyArray,
    draws: PyTree,
    *,
    bounds: tuple[PyTree, PyTree] | None = None,
    periodic: PyTree = None,
    max_steps: int = 400,
) -> Flow:
    """A flow for `draws`, stacked on one leading axis.

    It steers a fitted law until held-out draws stop gaining, and tries a deep field if they had
    gained. Each takes at most `max_steps` steps of 40 updates.
    """
    check_key(key)
    check_count("max_steps", max_steps, minimum=0)
    draws = jax.tree.map(np.asarray, as_floats(draws, "draws"))
    count = min((len(leaf) if leaf.ndim else 0 for leaf in jax.tree.leaves(draws)), default=0)
    check_count("the number of draws", count, _FEWEST_DRAWS)
    options = resolve({"bounds": bounds})
    space = space_of(jax.tree.map(lambda leaf: leaf[0], draws), bounds, periodic)
    flat = space.flatten(draws, (count,))
    check_points(space, flat, lambda row: f"draw {row}")
    if space.bounds is not None:
        sds = flat.std(axis=0, dtype=float)
        space = replace(space, bounds=with_units(space.bounds, lambda lengths: sds < lengths))
    if space.periodic_bounds:
        space = with_least_cuts(space, unconstrain_all(space, flat))
    points = Draws(unconstrain_all(space, flat), np.arange(count) * _BLOCKS // count)
    for index in np.flatnonzero(np.ptp(points.positions, axis=0) == 0):
        raise ValueError(f"{space.coordinate_names[index]} is the same in all draws; leave it out")
    points = points.select(numpy_rng(key, 0).permutation(count))

    model = Model.create(host_key(key, 1), space, options, mixture_capacity(space.dim, 0))
    for _ in range(2):
        model, fit = reshaped(model, points.select(slice(2 * FIT_POINTS)), options)
    model, scales = jax.tree.map(space.cast, (model, fit.scales))

    train, held = (part.positions for part in points.split())
    positions = jax.device_put(train.astype(space.dtype))
    examples = Examples(positions, positions, np.int32(len(train)))
    flow = HostFlow(model, Eager(), (None, Placement()), _BATCH)

    def solver_error(trial: HostFlow) -> float:
        errors = trial.log_probs(held[:_TRIPS]) - trial.finer().log_probs(held[:_TRIPS])
        return float(np.fmin(np.abs(errors), 1).mean())

    def reviewed(trial: HostFlow) -> tuple[float, HostFlow]:
        trial = trial.calibrated(solver_error)
        return float(np.mean(trial.log_probs(held[:_REVIEW_DRAWS]))), trial

    def trained(model: Model, trainer: Trainer, *step: int) -> tuple[Model, Trainer]:
        data = (examples, scales, flow.context, options, flow.runner)
        return update(host_key(key, *step), model, trainer, *data)[:2]

    best = untrained = reviewed(flow)
    model, trainer, stalls = best[1].model, new_trainer(model, options), 0
    for step in range(1, max_steps + 1):
        model, trainer = trained(model, trainer, 2, step)
        if step % REVIEW_EVERY == 0 or step == max_steps:
            latest = reviewed(replace(flow, model=model))
            stalls += not latest[0] > best[0] + _WORTHWHILE
            best, model = max(best, latest, key=itemgetter(0)), latest[1].model
            if stalls == _PATIENCE:
                break
            trainer = trainer._replace(rate=np.asarray(0.5**stalls, space.dtype))

    deep_steps = DEEP_UPDATES // options.recipe.training.updates_per_step
    if best[0] > untrained[0] + _WORTHWHILE and can_deepen(model) and deep_steps <= max_steps:
        trainer = new_trainer(model := with_deep_field(host_key(key, 3), model), options)
        for step in range(deep_steps):
            model, trainer = trained(model, on_schedule(trainer), 4, step)
        best = max(best, reviewed(replace(flow, model=model)), key=itemgetter(0))
    return best[1].model.frozen_flow(None, space)
