"""Metropolis-Hastings in a flow's reference space: the move behind RWMH, IMH and pCN."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.special
from jaxtyping import PRNGKeyArray

from blackjax_mfm.base import LogDensityFn, Scalar, choose_rows, namespace
from blackjax_mfm.flows import Flow, reference_log_prob
from blackjax_mfm.kernels import state as flow_state
from blackjax_mfm.kernels.state import FlowInfo, FlowState, Kernel
from blackjax_mfm.runtime import usual_promotion


class ReferenceProposal(NamedTuple):
    """`persistence * z + scale * noise`; or, with probability `tail_weight`, a Cauchy draw.

    The methods take one vector or rows of them, in JAX or in NumPy.
    """

    persistence: Scalar | float
    scale: Scalar | float
    tail_weight: Scalar | float = 0.0

    def from_normals(self, normals: Any, reference: Any) -> Any:
        """A proposal takes two more normal draws than it has dimensions."""
        xp = namespace(normals, reference)
        noise, divisor, choice = normals[..., :-2], normals[..., -2:-1], normals[..., -1:]
        from_tail = (scipy if xp is np else jax.scipy).special.ndtr(choice) < self.tail_weight
        nearby = self.persistence * reference + self.scale * noise
        return xp.where(from_tail, noise / xp.abs(divisor), nearby).astype(reference.dtype)

    def log_prob(self, start: Any, end: Any) -> Any:
        xp, dim = namespace(start, end), start.shape[-1]
        noise = (end - self.persistence * start) / self.scale
        nearby = reference_log_prob(noise) - dim * xp.log(self.scale)
        power = (dim + 1) / 2
        tail = math.lgamma(power) - power * (math.log(math.pi) + xp.log1p((end**2).sum(axis=-1)))
        return xp.logaddexp(xp.log1p(-self.tail_weight) + nearby, xp.log(self.tail_weight) + tail)


def reference_move(
    current: FlowState,
    push: Callable[[Any], FlowState],
    proposal: ReferenceProposal,
    normals: Any,
    uniform: Any,
) -> tuple[FlowState, FlowInfo]:
    """The one flow move: for a chain under `jit`, or for rows of chains on the host.

    `push` gives the state at a reference vector, whether or not that takes a solve.
    """
    start, xp = current.preimage.reference, namespace(uniform)
    end = proposal.from_normals(normals, start)
    proposed = push(end)
    log_ratio = proposed.pullback_logdensity - current.pullback_logdensity
    log_ratio += proposal.log_prob(end, start) - proposal.log_prob(start, end)
    rate = xp.exp(xp.minimum(xp.where(xp.isnan(log_ratio), -np.inf, log_ratio), 0))
    accepted = uniform < rate
    failures = sum(xp.isnan(side.preimage.log_det).astype(int) for side in (current, proposed))
    return choose_rows(accepted, proposed, current), FlowInfo(rate, accepted, failures)


@usual_promotion()
def step(
    rng_key: PRNGKeyArray,
    state: Any,
    logdensity_fn: LogDensityFn,
    flow: Flow,
    proposal: ReferenceProposal,
) -> tuple[Any, FlowInfo]:
    locate_key, proposal_key, push_key, accept_key = jax.random.split(rng_key, 4)
    current = flow_state.locate(locate_key, state, flow)
    chosen, info = reference_move(
        current,
        lambda z: flow_state.push_forward(push_key, z, logdensity_fn, flow, current),
        proposal,
        jax.random.normal(proposal_key, (flow.dim + 2,), flow.space.dtype),
        jax.random.uniform(accept_key, dtype=flow.space.dtype),
    )
    return flow_state.as_type_of(state, chosen), info


def kernel_of(propose: Callable[..., ReferenceProposal]) -> Kernel:
    """`step`, with the proposal that `propose` makes of the flow and the arguments after it."""
    return lambda rng_key, state, logdensity_fn, flow, *args, **kwargs: step(
        rng_key, state, logdensity_fn, flow, propose(flow, *args, **kwargs)
    )
