"""Independent proposals from the flow (the paper's Algorithm 3)."""

from collections.abc import Callable
from typing import Any

from blackjax.base import SamplingAlgorithm, build_sampling_algorithm
from jaxtyping import PRNGKeyArray

from blackjax_mfm.base import LogDensityFn, Scalar
from blackjax_mfm.checks import check_positive
from blackjax_mfm.flows import Flow
from blackjax_mfm.kernels import metropolis
from blackjax_mfm.kernels.state import FlowInfo
from blackjax_mfm.kernels.state import init_state as init

__all__ = ["as_top_level_api", "build_kernel", "init"]


def build_kernel() -> Callable[..., tuple[Any, FlowInfo]]:
    def kernel(
        rng_key: PRNGKeyArray,
        state: Any,
        logdensity_fn: LogDensityFn,
        flow: Flow,
        tail_weight: Scalar | float = 0.0,
    ) -> tuple[Any, FlowInfo]:
        proposal = metropolis.ReferenceProposal(0.0, 1.0, tail_weight)
        return metropolis.step(rng_key, state, logdensity_fn, flow, proposal)

    return kernel


def as_top_level_api(
    logdensity_fn: LogDensityFn, flow: Flow, tail_weight: Scalar | float = 0.0
) -> SamplingAlgorithm:
    """Propose flow draws; a share `tail_weight` starts from a Cauchy, to cover heavy tails."""
    check_positive("tail_weight", tail_weight, 1.0, or_zero=True)
    return build_sampling_algorithm(build_kernel(), init, logdensity_fn, (), (flow, tail_weight))
