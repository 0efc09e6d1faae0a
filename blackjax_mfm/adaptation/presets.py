"""The two presets: the values of options, and the stages that make up Algorithm 1."""

import dataclasses
import difflib
import functools
from dataclasses import replace
from functools import partial
from typing import Any

import jax
import numpy as np
import optax

from blackjax_mfm.adaptation import (
    extending,
    freezing,
    moves,
    opening,
    population,
    reviews,
    second_look,
    shaping,
    tempering,
    training,
    warping,
)
from blackjax_mfm.adaptation.options import Options, Recipe, Stage, Training
from blackjax_mfm.adaptation.state import Phase
from blackjax_mfm.checks import check_choice, check_count
from blackjax_mfm.flows import AdaptiveSteps, OptimalTransport
from blackjax_mfm.kernels import random_walk
from blackjax_mfm.problem import ModelPrior, as_floats

_FEWEST_CHAINS = 16  # one for each group of the nested R-hat
# Options that only a network, or only the steps of `mfm`, can honour.
_OF_NETWORK = {"field", "field_width", "optimizer"}
_OF_KERNEL = {"step_size", "num_local_steps", "local_kernel", "flow_kernel"}

_DEFAULT = Recipe(
    blank=opening.blank_with_base,
    opening=opening.from_exploration,
    step=(
        Stage(training.renew, when=Phase.TRAINING.is_current),
        Stage(training.remember, when=Phase.TRAINING.is_current),
        Stage(training.train, when=Phase.TRAINING.is_current),
        Stage(population.step, when=population.is_moving),
    ),
    pure_step=(
        Stage(partial(tempering.heat, resample=True, reseed=True), when=tempering.is_unfinished),
        Stage(shaping.precondition, when=Phase.TEMPERING.is_current),
        Stage(moves.move_locally),
        Stage(moves.move_by_flow, when=Phase.TEMPERING.is_past),
        Stage(training.remember, when=training.has_draws_to_learn_from),
        Stage(training.train, when=Phase.TRAINING.is_current),
        Stage(shaping.refit, when=shaping.is_due),
    ),
    reviews=(
        Stage(second_look.explore_again, when=training.is_next),
        Stage(warping.warp, when=training.is_next),
        Stage(extending.extend, when=training.is_next),
        Stage(population.plan, when=population.is_over),
        Stage(reviews.fit_solver, when=reviews.has_new_field),
        Stage(reviews.review, when=reviews.is_due),
    ),
    closing=(
        Stage(freezing.finish_tempering),
        Stage(population.plan, when=population.is_unplanned),
        Stage(freezing.choose_flow),
        Stage(reviews.fit_final_solver),
        Stage(freezing.settle),
    ),
    training=Training(
        buffer_size=16_384, updates_per_step=40, reduces_variance=True, averaging=0.99
    ),
    minimum_chains=128,
    num_steps=None,
)
_ALGORITHM_1 = (
    Stage(partial(tempering.heat, resample=False, reseed=False), when=tempering.is_unfinished),
    Stage(partial(moves.move_locally, acceptance=0.95, count=1), when=moves.is_local_turn),
    Stage(moves.move_by_flow, when=moves.is_flow_turn),
    Stage(training.remember),
    Stage(training.train),
)
_PAPER = Recipe(
    blank=opening.blank,
    opening=opening.from_given_points,
    step=_ALGORITHM_1,
    pure_step=_ALGORITHM_1,
    reviews=(),
    closing=(Stage(reviews.fit_final_solver),),
    training=Training(buffer_size=0, updates_per_step=1, reduces_variance=False, averaging=0.0),
    minimum_chains=_FEWEST_CHAINS,
    num_steps=5000,
)


@functools.cache
def presets() -> dict[str, dict[str, Any]]:
    # Cached because a new optimiser object would compile anew.
    clip = optax.clip_by_global_norm(1.0)
    default = {
        "recipe": _DEFAULT,
        "num_chains": 256,
        "target_ess": 0.7,
        "optimizer": optax.flatten(optax.chain(clip, optax.adam(5e-3))),
        "field": "steered",
        "whitening": "auto",
        "mixture": True,
    }
    paper = {
        "recipe": _PAPER,
        "num_chains": 128,
        "num_local_steps": 10,
        "target_ess": 0.95,
        "optimizer": optax.chain(clip, optax.adamw(1e-3)),
        "field": "score",
        "field_width": 128,
        "whitening": "none",
        "mixture": False,
        "path": OptimalTransport(),
        "solver": AdaptiveSteps(),
        "flow_kernel": random_walk,
    }
    return {"default": default, "paper": paper}


def resolve(
    given: dict[str, Any], caller_options: tuple[str, ...] = (), exact_ensemble: bool = False
) -> Options:
    """Check `given` and complete it from its preset. `None` means the preset's value."""
    known = [field.name for field in dataclasses.fields(Options) if field.name != "recipe"]
    for name in given.keys() - known:
        close = difflib.get_close_matches(name, [*known, *caller_options], n=1)
        advice = f"did you mean {close[0]!r}?" if close else f"options are {', '.join(known)}"
        raise TypeError(f"unknown option {name!r}; {advice}")
    chosen = {name: value for name, value in given.items() if value is not None}
    preset = chosen.get("preset", "default")
    check_choice("preset", preset, presets())
    if "initial_positions" in chosen:
        leaves = jax.tree.leaves(as_floats(chosen["initial_positions"], "initial_positions"))
        if not leaves or not leaves[0].ndim:
            raise ValueError("initial_positions must have a leading axis of chains")
        chosen.setdefault("num_chains", len(leaves[0]))
    if preset == "paper" and isinstance(chosen.get("base"), ModelPrior):
        del chosen["base"]  # the paper tempers from a flat base
    options = Options(**(presets()[preset] | chosen))
    if "optimizer" in chosen:
        _check_optimizer(options.optimizer)
    recipe = replace(
        options.recipe,
        wants_network=preset == "paper" or not options.mixture or bool(_OF_NETWORK & chosen.keys()),
        ends_in_kernel=preset == "paper" or bool(_OF_KERNEL & chosen.keys()),
    )
    options = replace(options, recipe=recipe)
    if exact_ensemble:
        check_count("the number of chains", options.num_chains, _FEWEST_CHAINS)
        return replace(options, recipe=replace(options.recipe, minimum_chains=_FEWEST_CHAINS))
    return options


def _check_optimizer(optimizer: optax.GradientTransformation) -> None:
    """A line search, or a test for a plateau, would be misled by batches that change every time."""
    try:
        jax.eval_shape(lambda x: optimizer.update(x, optimizer.init(x), x), [np.zeros((2, 2))])
    except (ValueError, IndexError, KeyError):
        pass  # one that is masked, say, fits only the field's own weights
    except TypeError as error:
        if "missing" not in str(error):
            return
        raise TypeError(
            "optimizer must work from gradients and weights alone, as optax.adam does, since the "
            f"loss is noisy. This one needs more: {error}"
        ) from error
