"""What users may set, and the shape of a preset's recipe."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, Literal, NamedTuple, get_args

import optax
from jax.sharding import Mesh
from jaxtyping import PyTree

from blackjax_mfm.base import Base
from blackjax_mfm.checks import check_choice, check_count, check_positive
from blackjax_mfm.flows import AbstractPath, AbstractSolver, Divergence, Field
from blackjax_mfm.kernels import FlowKernel, LocalKernel
from blackjax_mfm.problem import Gradient

WhiteningKind = Literal["auto", "diagonal", "dense", "none"]


class Stage(NamedTuple):
    """`run(state, turn)` gives the next state, at the steps where `when(state)` holds."""

    run: Callable[..., Any]
    when: Callable[[Any], Any] = lambda _: True


@dataclass(frozen=True)
class Training:
    buffer_size: int  # in points; never less than one ensemble
    updates_per_step: int
    reduces_variance: bool  # shared stratified times, antithetic noise, the score as control
    averaging: float  # the flow's field is an exponential average of the trained one


@dataclass(frozen=True, kw_only=True)
class Recipe:
    """Algorithm 1, as data. Not public."""

    blank: Callable[..., Any]  # a state of the right shapes, before anything is known
    opening: Callable[..., Any]  # the first state
    step: tuple[Stage, ...]  # on the state, in a run from Python
    pure_step: tuple[Stage, ...]  # the same for `adaptive_mfm`, which must work under `jit`
    reviews: tuple[Stage, ...]  # on the whole run, between steps and from Python only
    closing: tuple[Stage, ...]  # the same, once
    training: Training
    minimum_chains: int
    num_steps: int | None  # None: until training stops paying
    wants_network: bool = True  # even where a run would be over sooner without one
    ends_in_kernel: bool = False  # whether draws are steps of `mfm`, and not of a portfolio


@dataclass(frozen=True, eq=False)
class Options:
    """The keyword arguments of `adaptation`, `adaptive_mfm` and `sample`; see docs/api.md."""

    recipe: Recipe
    num_chains: int
    target_ess: float
    optimizer: optax.GradientTransformation
    field: Field | Literal["steered", "closed_form", "score"]
    whitening: WhiteningKind
    mixture: bool
    preset: str = "default"
    effort: float = 1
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
    periodic: PyTree = None
    batch_size: int | None = None
    mesh: Mesh | None = None
    gradient: Gradient = "auto"

    def __post_init__(self) -> None:
        check_count("num_chains", self.num_chains)
        check_positive("target_ess", self.target_ess, 0.999)
        check_positive("effort", self.effort)
        check_choice("whitening", self.whitening, get_args(WhiteningKind))
        check_choice("divergence", self.divergence, get_args(Divergence))
        check_choice("gradient", self.gradient, get_args(Gradient))
        if not callable(self.field):
            check_choice("field", self.field, ("steered", "closed_form", "score"))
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
