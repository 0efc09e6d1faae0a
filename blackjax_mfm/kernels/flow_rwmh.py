"""A random walk in the flow's reference space (the paper's Algorithm 2)."""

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
        step_size: Scalar | float | None = None,
    ) -> tuple[Any, FlowInfo]:
        scale = 2.38 / flow.dim**0.5 if step_size is None else step_size
        proposal = metropolis.ReferenceProposal(1.0, scale)
        return metropolis.step(rng_key, state, logdensity_fn, flow, proposal)

    return kernel


def as_top_level_api(
    logdensity_fn: LogDensityFn, flow: Flow, step_size: Scalar | float | None = None
) -> SamplingAlgorithm:
    """Walk with steps of sd `step_size`, by default 2.38 / sqrt(dim)."""
    if step_size is not None:
        check_positive("step_size", step_size)
    return build_sampling_algorithm(build_kernel(), init, logdensity_fn, (), (flow, step_size))


random_walk = as_top_level_api
