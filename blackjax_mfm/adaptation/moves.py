"""The two halves of `mfm` over a flat ensemble, compiled once for every phase of a run."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc.mala import MALAState
from jaxtyping import PRNGKeyArray

from blackjax_mfm.adaptation.execution import Placement, Runner, Traced, effort
from blackjax_mfm.adaptation.model import Model
from blackjax_mfm.adaptation.probe import HostFlow
from blackjax_mfm.adaptation.problem import Problem
from blackjax_mfm.adaptation.state import AdaptationState, Tuning
from blackjax_mfm.adaptation.tempering import Tempered
from blackjax_mfm.base import HostArray, Points, numpy_rng
from blackjax_mfm.kernels import metropolis, mfm
from blackjax_mfm.kernels.flow_pcn import crank_nicolson
from blackjax_mfm.kernels.local import LocalInfo, LocalKernel, run_local_steps
from blackjax_mfm.kernels.state import FlowInfo, FlowState, Preimage
from blackjax_mfm.problem.evaluator import Evaluated, evaluate_batch, with_guards
from blackjax_mfm.problem.guard import Differentiable


@dataclass(frozen=True)
class Mover:
    problem: Problem
    runner: Runner

    def density(self, state: AdaptationState) -> Tempered:
        base = state.base or self.problem.base_density
        return Tempered(self.problem.density, base, state.temperature)

    def locally(self, key: PRNGKeyArray, state: AdaptationState) -> tuple[MALAState, LocalInfo]:
        kernel = _function_of(self.problem.options.local_kernel)
        return self.runner.run(_local_moves, key, *self._arguments(state), kernel)

    def evaluate(self, points: Points | HostArray) -> Evaluated:
        return self.runner.run(evaluate_batch, self.problem.density, self.problem.placement, points)

    def by_flow(self, key: PRNGKeyArray, state: AdaptationState) -> tuple[MALAState, FlowInfo]:
        options = self.problem.options
        kernel = _function_of(options.flow_kernel)
        if kernel is None and options.divergence != "hutchinson":
            if not isinstance(self.runner, Traced):
                with np.errstate(all="ignore"):
                    return self._from_host(key, state)
        return self.runner.run(
            _flow_moves, key, *self._arguments(state), kernel, state.model.pruned()
        )

    def _from_host(self, key: PRNGKeyArray, state: AdaptationState) -> tuple[Any, Any]:
        """`flow_pcn` at temperature 1, taken apart so that it compiles nothing of its own.

        Its two solves share one program with every measurement of the flow.
        """
        problem, rng = self.problem, numpy_rng(key, 1)
        chains, dtype = MALAState._make(map(np.asarray, state.chains)), problem.space.dtype
        positions, count = np.asarray(chains.position), np.size(chains.logdensity)
        tail_weight = float(state.tuning.tail_weight)
        proposal = crank_nicolson(float(state.tuning.flow_step_size), tail_weight)
        flow = HostFlow(state.model, self.runner, problem.field_context, count)

        starts, back, flow = flow.as_sampled(key, problem, tail_weight).turn_round(
            positions, float(proposal.persistence)
        )
        references = proposal.from_normals(rng.normal(size=(count, starts.shape[1] + 2)), starts)
        ends, forth = flow.transport(references, backward=False)
        ends = ends.astype(dtype)
        proposed = MALAState(ends, *with_guards(jax.tree.map(np.asarray, self.evaluate(ends))))
        sides: Any = (chains, (positions, starts, -back)), (proposed, (ends, references, forth))
        before, after = (FlowState._make([*side, Preimage(*preimage)]) for side, preimage in sides)
        rates = np.exp(np.minimum(metropolis.log_acceptance_ratio(before, after, proposal), 0))
        accepted = rng.random(count) < rates
        chosen = jax.tree.map(lambda new, old: np.where(accepted, new.T, old.T).T, proposed, chains)
        failures = np.isnan([back, forth]).sum(axis=0, dtype=np.int32)
        return chosen, FlowInfo._make([rates.astype(dtype), accepted, failures])

    def _arguments(self, state: AdaptationState) -> tuple[MALAState, Tempered, Tuning, Placement]:
        return state.chains, self.density(state), state.tuning, self.problem.placement


@effort("medium", calls_density=True)
def _local_moves(
    key: PRNGKeyArray,
    chains: MALAState,
    density: Tempered,
    tuning: Tuning,
    placement: Placement,
    local_kernel: LocalKernel | None,
) -> tuple[MALAState, LocalInfo]:
    step_sizes = tuning.step_size * tuning.step_size_factors
    settings = (step_sizes, tuning.num_local_steps, tuning.preconditioner, local_kernel)
    return placement.map(
        lambda key, chain: run_local_steps(key, chain, density, *settings),
        _chain_keys(key, 0, chains.logdensity),
        chains,
    )


@effort("high", calls_density=True)
def _flow_moves(
    key: PRNGKeyArray,
    chains: MALAState,
    density: Tempered,
    tuning: Tuning,
    placement: Placement,
    flow_kernel: mfm.FlowKernel | None,
    model: Model,
) -> tuple[MALAState, FlowInfo]:
    flow = model.flow(density.target)
    move = mfm.flow_move(
        Differentiable(density), flow, flow_kernel, tuning.flow_step_size, tuning.tail_weight
    )
    chains, info = placement.map(move.step, _chain_keys(key, 1, chains.logdensity), chains)
    return chains, FlowInfo(*mfm.flow_outcome(info))


def _function_of(kernel: Any) -> Any:
    """BlackJAX's top-level objects cannot be hashed, and so cannot be static arguments."""
    return getattr(kernel, "differentiable", kernel)


def _chain_keys(key: PRNGKeyArray, stage: int, chains: Any) -> PRNGKeyArray:
    # One hash, not a fold and then a split: each costs compile time. Other stages hash 0 to 3.
    indices = 4 + stage * len(chains) + jnp.arange(len(chains))
    return jax.vmap(jax.random.fold_in, (None, 0))(key, indices)
