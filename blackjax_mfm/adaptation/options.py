"""What users may set, and the two presets that fill in the rest."""

import difflib
import functools
from dataclasses import dataclass, fields, replace
from typing import Any, Literal, get_args

import jax
import numpy as np
import optax
from jax.sharding import Mesh
from jaxtyping import PyTree

from blackjax_mfm.base import Base
from blackjax_mfm.checks import check_choice, check_count, check_positive
from blackjax_mfm.flows.divergence import Divergence, Field
from blackjax_mfm.flows.paths import AbstractPath, OptimalTransport
from blackjax_mfm.flows.solvers import AbstractSolver, AdaptiveSteps
from blackjax_mfm.flows.space import as_floats
from blackjax_mfm.kernels import flow_rwmh
from blackjax_mfm.kernels.local import LocalKernel
from blackjax_mfm.kernels.mfm import FlowKernel
from blackjax_mfm.problem.gradients import Gradient

WhiteningKind = Literal["auto", "diagonal", "dense", "none"]

_FEWEST_CHAINS = 16


@dataclass(frozen=True)
class Recipe:
    """The parts of Algorithm 1 in which the presets differ. Not public."""

    searches: bool  # find modes and a base, resample, precondition; else the paper's flat base
    one_move_a_step: bool  # else a step is a whole cycle of local moves and a flow move
    minimum_chains: int
    local_acceptance: float
    buffer_size: int  # in points; never less than one ensemble
    updates_per_step: int
    reduces_variance: bool  # shared stratified times, antithetic noise, the score as control
    averaging: float  # the flow's field is an exponential average of the trained one
    num_steps: int | None  # None: until training stops paying


@dataclass(frozen=True, eq=False)
class Options:
    """The keyword arguments of `adaptation`, `adaptive_mfm` and `sample`; see docs/api.md."""

    recipe: Recipe
    num_chains: int
    target_ess: float
    optimizer: optax.GradientTransformation
    field: Field | Literal["closed_form", "score"]
    whitening: WhiteningKind
    mixture: bool
    preset: str = "default"
    num_local_steps: int | None = None
    field_width: int | None = None
    step_size: float | None = None
    path: AbstractPath | None = None
    solver: AbstractSolver | None = None
    divergence: Divergence = "exact"
    local_kernel: LocalKernel | None = None
    flow_kernel: FlowKernel | None = None
    base: Base | None = None
    initial_positions: PyTree = None
    bounds: tuple[PyTree, PyTree] | None = None
    batch_size: int | None = None
    mesh: Mesh | None = None
    gradient: Gradient = "auto"

    def __post_init__(self) -> None:
        check_count("num_chains", self.num_chains)
        check_positive("target_ess", self.target_ess, 0.999)
        check_choice("whitening", self.whitening, get_args(WhiteningKind))
        check_choice("divergence", self.divergence, get_args(Divergence))
        check_choice("gradient", self.gradient, get_args(Gradient))
        if not callable(self.field):
            check_choice("field", self.field, ("closed_form", "score"))
        if self.step_size is not None:
            check_positive("step_size", self.step_size)
        for name in ("num_local_steps", "field_width", "batch_size"):
            if getattr(self, name) is not None:
                check_count(name, getattr(self, name))
        for name, (kind, description) in _KINDS.items():
            value = getattr(self, name)
            if value is not None and not isinstance(value, kind):
                raise TypeError(f"{name} must be {description}, got {value!r}")
        for name in ("local_kernel", "flow_kernel"):
            if getattr(self, name) is not None and not callable(getattr(self, name)):
                raise TypeError(f"{name} must be a kernel's top-level function")
        if self.base is not None and not (len(self.base) == 2 and all(map(callable, self.base))):
            raise TypeError("base must be a pair (logdensity_fn, sample_fn) of functions")


_KINDS: dict[str, tuple[Any, str]] = {
    "optimizer": (optax.GradientTransformation, "an optax optimiser such as optax.adam(1e-3)"),
    "path": (AbstractPath, "flows.VariancePreserving() or flows.OptimalTransport()"),
    "solver": (AbstractSolver, "flows.FixedSteps(n) or flows.AdaptiveSteps()"),
    "mesh": (Mesh, "a jax.sharding.Mesh"),
    "mixture": (bool, "True or False"),
    "base": ((tuple, list), "a pair (logdensity_fn, sample_fn) of functions"),
}


@functools.cache
def presets() -> dict[str, dict[str, Any]]:
    # Cached because a new optimiser object would compile anew.
    clip = optax.clip_by_global_norm(1.0)
    default = {
        "recipe": Recipe(True, False, 128, 0.6, 16_384, 20, True, 0.99, None),
        "num_chains": 256,
        "target_ess": 0.9,
        "optimizer": optax.flatten(optax.chain(clip, optax.adam(3e-3))),
        "field": "closed_form",
        "whitening": "auto",
        "mixture": True,
    }
    paper = {
        "recipe": Recipe(False, True, 16, 0.95, 0, 1, False, 0.0, 5000),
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
        "flow_kernel": flow_rwmh.as_top_level_api,
    }
    return {"default": default, "paper": paper}


def resolve(
    given: dict[str, Any], caller_options: tuple[str, ...] = (), exact_ensemble: bool = False
) -> Options:
    """Check `given` and complete it from its preset. `None` means the preset's value."""
    known = [field.name for field in fields(Options) if field.name != "recipe"]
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
    options = Options(**(presets()[preset] | chosen))
    if "optimizer" in chosen:
        _check_optimizer(options.optimizer)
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
