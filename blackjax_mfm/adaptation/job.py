"""Everything that stays fixed during a run, checked before any long work starts."""

import functools
from dataclasses import dataclass, field
from typing import NamedTuple

import jax
import numpy as np
from blackjax.mcmc.mala import MALAState
from jaxtyping import PyTree

from blackjax_mfm.adaptation.model import Model
from blackjax_mfm.adaptation.options import Options
from blackjax_mfm.base import Base, HostArray, Key, LogDensityFn, Points
from blackjax_mfm.checks import check_count
from blackjax_mfm.exploration import DrawPrior, Modes, Search
from blackjax_mfm.problem import (
    FlatDensity,
    Meter,
    ModelPrior,
    Problem,
    Space,
    prior_sampler,
    space_of,
    starts_of,
)
from blackjax_mfm.runtime import Placement, Runner

_MAX_ENSEMBLE_VALUES = 2**26  # the buffer holds eight ensembles, with their scores


class Earlier(NamedTuple):
    """Another run's draws, flat and in the user's own space, chain after chain."""

    positions: HostArray
    logdensities: HostArray
    flow_ess: float


@dataclass(frozen=True, eq=False)
class Job(Problem):
    options: Options
    num_steps: int | None
    earlier: Earlier | None = None
    latest_search: list[Search] = field(default_factory=list)  # if any: all that a stop in it has

    @classmethod
    def of(
        cls,
        logdensity_fn: LogDensityFn,
        position: PyTree,
        options: Options,
        num_steps: int | None = None,
        space: Space | None = None,
        meter: Meter | None = None,
    ) -> "Job":
        if num_steps is not None:
            check_count("num_steps", num_steps)
        fits_units = space is None  # that of a flow or a checkpoint has its coordinates already
        space = jax.device_get(space) or space_of(position, options.bounds, options.periodic)
        if (size := options.num_chains * space.dim) > _MAX_ENSEMBLE_VALUES:
            raise ValueError(
                f"num_chains={options.num_chains:,} in {space.dim:,} dimensions is "
                f"{size:,} values; the limit is {_MAX_ENSEMBLE_VALUES:,}"
            )
        problem = Problem.build(
            logdensity_fn,
            space,
            starts_of(space, position, options.initial_positions),
            fits_units=fits_units,
            # Adaptation needs a crowd even when few chains are asked for.
            ensemble_size=max(options.num_chains, options.recipe.minimum_chains),
            base=options.base,
            gradient=options.gradient,
            needs_curvature=options.field == "score",
            batch_size=options.batch_size,
            mesh=options.mesh,
            meter=meter,
        )
        return cls(**vars(problem), options=options, num_steps=num_steps)

    @property
    def chosen_base(self) -> Base | None:
        return None if isinstance(self.options.base, ModelPrior) else self.options.base

    @functools.cached_property
    def draw_prior(self) -> DrawPrior:
        return prior_sampler(self.space, self.options.base)

    @property
    def field_context(self) -> tuple[FlatDensity | None, Placement]:
        """What solving and training need. Without the density, their programs serve any target."""
        if self.options.field == "score":
            return self.density, self.placement
        return None, Placement(self.placement.mesh, self.options.batch_size)

    def search(self, rng: np.random.Generator, known: Modes | None = None) -> Search:
        arguments = self.starts, self.draw_prior, known, self.options.effort
        self.latest_search[:] = [Search(rng, self.evaluator(), *arguments)]
        return self.latest_search[0]

    @property
    def has_cheap_gradients(self) -> bool:
        """Differences take a call for each parameter, which is as much as gradient moves save."""
        return not self.meter.counts_calls and self.meter.gradient_price == 1

    def chains_at(self, positions: Points) -> MALAState:
        """Untempered, with fresh values and gradients."""
        positions = self.space.cast(positions)
        return MALAState(positions, *map(self.space.cast, self.evaluator()(positions)))

    def takes_shortcut(self, model: Model) -> bool:
        """Whether moves can do without the ODE: no network, and no option that asks for solves."""
        options = self.options
        is_plain = options.solver is options.flow_kernel is None and options.divergence == "exact"
        return is_plain and model.pruned().network is None


class Turn(NamedTuple):
    """What a stage is given beside the state."""

    key: Key
    job: Job
    runner: Runner
