"""Everything that stays fixed during a run, checked before any long work starts."""

import dataclasses
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np
from jaxtyping import PyTree

from blackjax_mfm.adaptation.execution import Eager, Placement
from blackjax_mfm.adaptation.model import Model
from blackjax_mfm.adaptation.options import Options
from blackjax_mfm.base import HostArray, LogDensityFn
from blackjax_mfm.checks import NOT_UNDER_JIT
from blackjax_mfm.flows.bounds import Bounds
from blackjax_mfm.flows.space import Space, as_floats, is_number_list
from blackjax_mfm.problem.callbacks import Host
from blackjax_mfm.problem.density import FlatDensity
from blackjax_mfm.problem.evaluator import Evaluator

# Whitening and preconditioning are dense: time grows as dim cubed, memory as dim squared.
MAX_DIM = 4096
MAX_ENSEMBLE_VALUES = 2**26


@dataclasses.dataclass(frozen=True, eq=False)
class Problem:
    logdensity_fn: LogDensityFn
    options: Options
    density: FlatDensity
    base_density: FlatDensity | None
    placement: Placement
    starts: HostArray  # unconstrained: the position, then any initial positions
    host: Host
    unshared_density: FlatDensity  # with its data where the user left them

    @classmethod
    def build(cls, logdensity_fn: LogDensityFn, position: PyTree, options: Options) -> "Problem":
        space, host = space_of(position, options), Host()
        flat = np.asarray(space.flatten(_on_host(position)))[None]
        if options.initial_positions is not None:
            flat = np.concatenate([flat, _flatten_ensemble(space, options)])
        check_points(space, flat, _start_name)
        density = FlatDensity.of(
            logdensity_fn, space, host, options.gradient, needs_curvature=options.field == "score"
        )
        base = None
        if options.base:
            mode: Any = "finite" if options.gradient == "finite" else "auto"
            base = FlatDensity.of(options.base[0], space, host, mode, "the base's log density")
        devices = 1 if options.mesh is None else options.mesh.size
        batch_size = options.batch_size or density.affordable_batch * devices
        fits_whole = batch_size >= max(options.num_chains, options.recipe.minimum_chains, 32)
        placement = Placement.over(options.mesh, None if fits_whole else batch_size)
        starts = unconstrain_all(space, flat)
        shared, base = density.shared(placement.share), base and base.shared(placement.share)
        problem = cls(logdensity_fn, options, shared, base, placement, starts, host, density)
        _check_density(problem)
        return problem

    @property
    def space(self) -> Space:
        return self.density.space

    @property
    def ensemble_size(self) -> int:
        """Adaptation needs a crowd even when few chains are asked for."""
        return max(self.options.num_chains, self.options.recipe.minimum_chains)

    @property
    def eager(self) -> Eager:
        is_small = self.ensemble_size <= 1024 and self.space.dim <= 256
        return Eager(self.placement.mesh, is_small, self.density.value.code.is_cheap)

    @property
    def field_context(self) -> tuple[FlatDensity | None, Placement]:
        """What solving and training need. Without the density, their programs serve any target."""
        if self.options.field == "score":
            return self.density, self.placement
        return None, Placement(self.placement.mesh, self.options.batch_size)

    def takes_shortcut(self, model: Model) -> bool:
        """Whether moves can do without the ODE: no network, and no option that asks for solves."""
        options = self.options
        is_plain = options.solver is options.flow_kernel is None and options.divergence == "exact"
        return is_plain and model.is_known_untrained

    def without_mesh(self) -> "Problem":
        placement = Placement(None, self.placement.batch_size)
        return dataclasses.replace(self, density=self.unshared_density, placement=placement)

    def evaluator(self) -> Evaluator:
        return Evaluator(self.density, self.placement, self.eager, self.ensemble_size)


def space_of(position: PyTree, options: Options) -> Space:
    space = Space.of(position)
    if space.dim > MAX_DIM:
        raise ValueError(f"position has {space.dim:,} dimensions; the limit is {MAX_DIM:,}")
    if options.num_chains * space.dim > MAX_ENSEMBLE_VALUES:
        raise ValueError(
            f"num_chains={options.num_chains:,} in {space.dim:,} dimensions is "
            f"{options.num_chains * space.dim:,} values; the limit is {MAX_ENSEMBLE_VALUES:,}"
        )
    if options.bounds is None:
        return space
    return dataclasses.replace(space, bounds=_parse_bounds(options.bounds, space))


def unconstrain_all(space: Space, flat: HostArray) -> HostArray:
    if space.bounds is not None:
        flat = Eager().run(_unconstrain, space.bounds, flat.astype(space.dtype))
    return np.asarray(flat, float)


def _unconstrain(bounds: Bounds, flat: Any) -> Any:
    return jax.vmap(bounds.unconstrain)(flat)[0]


def _on_host(position: PyTree) -> PyTree:
    if any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(position)):
        raise TypeError(NOT_UNDER_JIT)
    return jax.tree.map(np.asarray, as_floats(position))


def _flatten_ensemble(space: Space, options: Options) -> HostArray:
    positions = _on_host(options.initial_positions)
    try:
        return space.flatten(positions, jax.tree.leaves(positions)[0].shape[:1])
    except ValueError as error:
        raise ValueError(f"initial_positions must stack positions: {error}") from error


def _parse_bounds(bounds: Any, space: Space) -> Bounds | None:
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(f"bounds must be a pair (lower, upper), got {bounds!r}")
    template = space.unflatten(np.zeros(space.dim))

    def flat_side(side: PyTree, open_end: float) -> HostArray:
        def fill(bound: Any, subtree: PyTree) -> PyTree:
            value = np.asarray(open_end if bound is None else bound, float)
            return jax.tree.map(lambda leaf: np.broadcast_to(value, leaf.shape), subtree)

        try:
            filled = jax.tree.map(
                fill, side, template, is_leaf=lambda x: x is None or is_number_list(x)
            )
        except (TypeError, ValueError) as error:
            raise ValueError(
                f"each side of bounds must be shaped like position: {error}"
            ) from error
        return space.flatten(filled)

    lower, upper = flat_side(bounds[0], -np.inf), flat_side(bounds[1], np.inf)
    for index in np.flatnonzero(~(lower < upper)):
        raise ValueError(
            f"bounds: the lower bound must be below the upper, but {space.coordinate_names[index]} "
            f"has lower {lower[index]:g} and upper {upper[index]:g}"
        )
    return Bounds(lower, upper) if np.isfinite([lower, upper]).any() else None  # type: ignore[arg-type]


def _start_name(row: int | np.integer) -> str:
    return f"initial_positions[{row - 1}]" if row else "position"


def check_points(space: Space, flat: HostArray, name_of: Callable[[int], str]) -> None:
    for row, index in np.argwhere(~np.isfinite(flat)):
        name = space.coordinate_names[index]
        raise ValueError(f"{name_of(row)} must be finite, but {name} is {flat[row, index]}")
    if space.bounds is not None:
        lower, upper = np.asarray(space.bounds.lower), np.asarray(space.bounds.upper)
        for row, index in np.argwhere((flat <= lower) | (flat >= upper)):
            raise ValueError(
                f"{name_of(row)} must lie strictly inside bounds, but "
                f"{space.coordinate_names[index]} is {flat[row, index]:g}, "
                f"outside ({lower[index]:g}, {upper[index]:g})"
            )


def _check_density(problem: Problem) -> None:
    values, gradients = problem.evaluator().raw(problem.starts)
    for row in np.flatnonzero(~np.isfinite(values)):
        if problem.host.num_raised:
            _show_error(problem, int(row))
        raise ValueError(
            f"the log density is {'NaN' if np.isnan(values[row]) else values[row]} at the starting "
            f"{_start_name(row)}. Start where it is finite, inside the support, and pass bounds "
            "for constrained parameters."
        )
    for row in np.flatnonzero(~np.isfinite(gradients).all(axis=1)):
        space = problem.space
        leaves = jax.tree.leaves_with_path(space.unflatten(~np.isfinite(gradients[row])))
        culprits = [f"position{jax.tree_util.keystr(path)}" for path, bad in leaves if bad.any()]
        first = space.coordinate_names[int(np.isfinite(gradients[row]).argmin())]
        raise ValueError(
            f"the gradient of the log density is NaN or infinite at the starting "
            f"{_start_name(row)}, in {', '.join(culprits)} (first at {first}). Usual causes are "
            "sqrt, log or a norm at zero, and a jnp.where whose unused branch is NaN. "
            "Start elsewhere, or make that branch safe."
        )


def _show_error(problem: Problem, row: int) -> None:
    """Run the user's own function, so that its own message is seen."""
    position = problem.space.constrain(problem.starts[row].astype(problem.space.dtype))[0]
    try:
        jax.block_until_ready(eqx.filter_jit(lambda x: problem.logdensity_fn(x))(position))
    except Exception as error:
        message = f"the log density raised at the starting {_start_name(row)}: {error}"
        raise ValueError(message) from error
