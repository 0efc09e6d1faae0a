"""Everything that stays fixed during a run, checked before any long work starts."""

from dataclasses import dataclass, replace
from functools import partial
from typing import Any, Self

import equinox as eqx
import jax
import numpy as np
from jax.sharding import Mesh

from blackjax_mfm.base import Base, HostArray, LogDensityFn
from blackjax_mfm.problem.callbacks import Host
from blackjax_mfm.problem.density import FlatDensity
from blackjax_mfm.problem.evaluator import SMALL_BATCH, Evaluator
from blackjax_mfm.problem.gradients import Gradient
from blackjax_mfm.problem.meter import Meter, Metered
from blackjax_mfm.problem.origins import bends_within, with_units
from blackjax_mfm.problem.positions import constrain_all, start_name, unconstrain_all
from blackjax_mfm.problem.prior import prior_sampler
from blackjax_mfm.problem.space import Space
from blackjax_mfm.runtime import Placement, users_settings

_SMALL_ENSEMBLE, _SMALL_DIM = 1024, 256  # up to these, compiling takes longer than running
_START_BATCHES = 256  # of an ensemble each, which find a support that is 1e-4 of the prior


@dataclass(frozen=True, eq=False)
class Problem:
    logdensity_fn: LogDensityFn
    density: FlatDensity
    unshared_density: FlatDensity  # with its data where the user left them
    base_density: FlatDensity | None
    host: Host
    starts: HostArray  # unconstrained: the position, then any initial positions
    placement: Placement
    ensemble_size: int

    @classmethod
    def build(
        cls,
        logdensity_fn: LogDensityFn,
        space: Space,
        flat_starts: HostArray,
        *,
        fits_units: bool,
        ensemble_size: int,
        base: Base | None,
        gradient: Gradient,
        needs_curvature: bool,
        batch_size: int | None,
        mesh: Mesh | None,
        meter: Meter | None = None,
    ) -> "Problem":
        host = Host(meter=meter)
        own = FlatDensity.of(logdensity_fn, space, host, gradient, needs_curvature=needs_curvature)
        _set_up_meter(host, own)
        batch_size = batch_size or own.affordable_batch * (1 if mesh is None else mesh.size)
        fits_whole = batch_size >= max(ensemble_size, SMALL_BATCH)
        placement, base_density = Placement.over(mesh, None if fits_whole else batch_size), None
        if base:
            mode: Gradient = "finite" if gradient == "finite" else "auto"
            base_density = FlatDensity.of(base[0], space, host, mode, "the base's log density")
            base_density = base_density.shared(placement.share)
        shared = own.shared(placement.share)
        densities = shared, own, base_density
        problem = cls(logdensity_fn, *densities, host, flat_starts, placement, ensemble_size)
        if fits_units and space.bounds is not None:
            space = _with_units(problem._over(replace(space, bounds=None), flat_starts), space)
        problem = problem._over(space, unconstrain_all(space, flat_starts))
        return _with_checked_starts(problem, base)

    @property
    def space(self) -> Space:
        return self.density.space

    @property
    def eager(self) -> Metered:
        is_small = self.ensemble_size <= _SMALL_ENSEMBLE and self.space.dim <= _SMALL_DIM
        return Metered(self.placement.mesh, is_small, self.density.value.code.is_cheap, self.meter)

    @property
    def meter(self) -> Meter:
        return self.host.meter

    def without_mesh(self) -> Self:
        placement = Placement(None, self.placement.batch_size)
        return replace(self, density=self.unshared_density, placement=placement)

    def at(self, space: Space) -> Self:
        """The same problem, with its circles cut where those of `space` are."""
        if not space.periodic_bounds:
            return self
        return self._over(space, unconstrain_all(space, constrain_all(self.space, self.starts)[0]))

    def _over(self, space: Space, starts: HostArray) -> Self:
        moved: dict[str, Any] = {
            name: (density := getattr(self, name)) and replace(density, space=space)
            for name in ("density", "unshared_density", "base_density")
        }
        return replace(self, starts=starts, **moved)

    def evaluator(self) -> Evaluator:
        return Evaluator(self.density, self.placement, self.eager, self.ensemble_size, self.host)

    def inspector(self) -> Evaluator:
        """For checks of the call, which are no part of the run. Only a strict meter counts them."""
        return (self if self.meter.is_strict else replace(self, host=Host())).evaluator()


def _with_units(unbounded: Problem, space: Space) -> Space:
    """Only bounds that are very wide take any evaluations."""
    bounds = space.bounds
    assert bounds is not None

    def values_at(flat: HostArray) -> HostArray:
        return unbounded.inspector().values(flat.clip(*bounds.extremes))

    is_narrower = partial(bends_within, values_at, unbounded.starts[0])
    return replace(space, bounds=with_units(bounds, is_narrower))


def _set_up_meter(host: Host, density: FlatDensity) -> None:
    meter, code, bounds = host.meter, density.value.code, density.space.bounds
    if meter.is_thrifty is None:
        # A plain call on a JAX density keeps its 256 chains, however dear it is.
        meter.is_thrifty = code.is_black_box
    meter.counts_calls = code.is_black_box
    meter.is_strict |= meter.is_thrifty or meter.counts_calls or density.with_gradient is None
    meter.gradient_price = 2 * density.space.dim + 1 if density.with_gradient is None else 1
    host.answers.fits_steps = True
    if bounds is not None:
        host.answers.bounds = np.array([bounds.lower, bounds.upper], float)


def _with_checked_starts(problem: Problem, base: Base | None) -> Problem:
    values, gradients = problem.inspector().raw(problem.starts)
    is_excluded = not values[0] > -np.inf and not problem.host.num_raised
    if is_excluded and (base or problem.space.bounds):
        problem = replace(problem, starts=np.vstack([_allowed(problem, base), problem.starts[1:]]))
        values, gradients = problem.inspector().raw(problem.starts)
    problem.host.highest.consider(problem.space, problem.starts, values)
    _check_values(problem, values, gradients)
    return problem


def _allowed(problem: Problem, base: Base | None) -> HostArray:
    """The best of some draws of the prior; or the start again, if none has any density."""
    rng, start = np.random.default_rng(0), problem.starts[0]
    draw_prior = prior_sampler(problem.space, base)
    for _ in range(_START_BATCHES):
        points = draw_prior(rng, problem.ensemble_size)
        # Where there is no prior, heavy tails try many scales.
        points = np.where(np.isnan(points), start + rng.standard_cauchy(points.shape), points)
        if np.isfinite(values := problem.inspector().values(points)).any():
            return points[values.argmax()]
    return start


def _check_values(problem: Problem, values: HostArray, gradients: HostArray) -> None:
    for row in np.flatnonzero(~np.isfinite(values)):
        if problem.host.num_raised:
            _show_error(problem, int(row))
        raise ValueError(
            f"the log density is {'NaN' if np.isnan(values[row]) else values[row]} at the starting "
            f"{start_name(row)}. Start where it is finite, inside the support, and pass bounds "
            "for constrained parameters."
        )
    for row in np.flatnonzero(~np.isfinite(gradients).all(axis=1)):
        space = problem.space
        leaves = jax.tree.leaves_with_path(space.unflatten(~np.isfinite(gradients[row])))
        culprits = [f"position{jax.tree_util.keystr(path)}" for path, bad in leaves if bad.any()]
        first = space.coordinate_names[int(np.isfinite(gradients[row]).argmin())]
        raise ValueError(
            f"the gradient of the log density is NaN or infinite at the starting "
            f"{start_name(row)}, in {', '.join(culprits)} (first at {first}). Usual causes are "
            "sqrt, log or a norm at zero, and a jnp.where whose unused branch is NaN. "
            "Start elsewhere, or make that branch safe."
        )


def _show_error(problem: Problem, row: int) -> None:
    """Run the user's own function, so that its own message is seen."""
    position = problem.space.constrain(problem.starts[row].astype(problem.space.dtype))[0]
    try:
        with users_settings():
            jax.block_until_ready(eqx.filter_jit(lambda x: problem.logdensity_fn(x))(position))
    except Exception as error:
        message = f"the log density raised at the starting {start_name(row)}: {error}"
        raise ValueError(message) from error
