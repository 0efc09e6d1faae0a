"""The two halves of `mfm` over a flat ensemble, compiled once for every phase of a run."""

from dataclasses import dataclass
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc.mala import MALAState
from jaxtyping import Array, Bool, PRNGKeyArray

from blackjax_mfm.adaptation.density import Evaluated, FlatDensity, evaluate_batch, with_guards
from blackjax_mfm.adaptation.execution import Placement, Runner, effort
from blackjax_mfm.adaptation.model import Model
from blackjax_mfm.adaptation.problem import Problem
from blackjax_mfm.adaptation.shortcut import draw_choices, jump
from blackjax_mfm.adaptation.state import AdaptationState, Tuning
from blackjax_mfm.adaptation.tempering import Tempered
from blackjax_mfm.base import Points, Scalar
from blackjax_mfm.kernels import metropolis, mfm
from blackjax_mfm.kernels.flow_pcn import crank_nicolson
from blackjax_mfm.kernels.local import LocalInfo, LocalKernel, run_local_steps
from blackjax_mfm.kernels.state import FlowInfo, FlowState, Preimage, as_type_of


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

    def evaluate(self, points: Points) -> Evaluated:
        return self.runner.run(evaluate_batch, self.problem.density, self.problem.placement, points)

    def by_flow(self, key: PRNGKeyArray, state: AdaptationState) -> tuple[MALAState, FlowInfo]:
        problem, run, chains = self.problem, self.runner.run, state.chains
        kernel, model = _function_of(problem.options.flow_kernel), state.model.pruned()
        if kernel is not None or problem.options.divergence == "hutchinson":
            return run(_flow_moves, key, *self._arguments(state), kernel, model)
        # `flow_pcn` taken apart, so that its two solves and every measurement of the flow share
        # one compiled program. The solve is the slowest thing to compile.
        steps = state.tuning.flow_step_size, state.tuning.tail_weight
        if problem.takes_shortcut(model):
            parts = (model.whitening, model.mixture, problem.field_context[1], steps[1])
            first, second, renewal = draw_choices(key, model, (3, len(chains.logdensity)))
            *back, kept = run(jump, *parts, np.True_, chains.position, first)
            references = run(_propose, key, back[0], *steps)
            # A short step mostly keeps its component, as it would keep its mode in a solve.
            choices = np.where(renewal > np.sqrt(1 - steps[0] ** 2), second, kept)
            *forth, _ = run(jump, *parts, np.False_, references, choices)
        else:
            flow = (model, *problem.field_context)
            back = list(run(transport, *flow, np.True_, chains.position))
            references = run(_propose, key, back[0], *steps)
            forth = list(run(transport, *flow, np.False_, references))
        # These moves start once the temperature is 1.
        return run(_decide, key, chains, steps, back, references, forth, self.evaluate(forth[0]))

    def _arguments(self, state: AdaptationState) -> tuple[MALAState, Tempered, Tuning, Placement]:
        return state.chains, self.density(state), state.tuning, self.problem.placement


@effort("high")
def transport(
    model: Model,
    density: FlatDensity | None,
    placement: Placement,
    backward: Bool[Array, ""],
    points: Points,
) -> Any:
    """Ends and log-determinants, in either direction."""
    flow = model.flow(density)
    return placement.map(lambda point: flow.transport(point, backward), points)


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
    move = mfm.flow_move(density, flow, flow_kernel, tuning.flow_step_size, tuning.tail_weight)
    chains, info = placement.map(move.step, _chain_keys(key, 1, chains.logdensity), chains)
    return chains, FlowInfo(*mfm.flow_outcome(info))


def _propose(
    key: PRNGKeyArray, references: Points, step_size: Scalar, tail_weight: Scalar
) -> Points:
    proposal = crank_nicolson(step_size, tail_weight)
    return jax.vmap(proposal.sample)(_chain_keys(key, 1, references), references)


def _decide(
    key: PRNGKeyArray,
    chains: MALAState,
    steps: tuple[Scalar, Scalar],
    back: Any,
    references: Points,
    forth: Any,
    target: Evaluated,
) -> tuple[MALAState, FlowInfo]:
    proposal = crank_nicolson(*steps)
    current = FlowState(*chains, preimage=Preimage(chains.position, back[0], -back[1]))  # type: ignore[misc]
    proposed = FlowState(forth[0], *with_guards(target), Preimage(forth[0], references, forth[1]))
    chosen, info = jax.vmap(metropolis.decide, (0, 0, 0, None))(
        _chain_keys(key, 2, references), current, proposed, proposal
    )
    return as_type_of(chains, chosen), info


def _function_of(kernel: Any) -> Any:
    """BlackJAX's top-level objects cannot be hashed, and so cannot be static arguments."""
    return getattr(kernel, "differentiable", kernel)


def _chain_keys(key: PRNGKeyArray, stage: int, chains: Any) -> PRNGKeyArray:
    # One hash, not a fold and then a split: each costs compile time. Other stages fold in 0 to 3.
    indices = 4 + stage * len(chains) + jnp.arange(len(chains))
    return jax.vmap(jax.random.fold_in, (None, 0))(key, indices)
