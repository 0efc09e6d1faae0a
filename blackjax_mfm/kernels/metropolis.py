"""Metropolis-Hastings in a flow's reference space: the move behind RWMH, IMH and pCN."""

import math
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.special
from blackjax.mcmc.proposal import static_binomial_sampling
from jaxtyping import PRNGKeyArray

from blackjax_mfm.base import LogDensityFn, Scalar, Vector, namespace
from blackjax_mfm.flows.flow import Flow, reference_log_prob
from blackjax_mfm.kernels import state as flow_state
from blackjax_mfm.kernels.state import FlowInfo, FlowState
from blackjax_mfm.runtime.settings import usual_promotion


class ReferenceProposal(NamedTuple):
    """`persistence * z + scale * noise`; or, with probability `tail_weight`, a Cauchy draw.

    All but `sample` take one vector or rows of them, in JAX or in NumPy.
    """

    persistence: Scalar | float
    scale: Scalar | float
    tail_weight: Scalar | float = 0.0

    def sample(self, key: PRNGKeyArray, reference: Vector) -> Vector:
        normals = jax.random.normal(key, (reference.size + 2,), reference.dtype)
        return self.from_normals(normals, reference)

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


def log_acceptance_ratio(
    current: FlowState, proposed: FlowState, proposal: ReferenceProposal
) -> Scalar:
    start, end = current.preimage.reference, proposed.preimage.reference
    log_ratio = flow_state.pullback_logdensity(proposed) - flow_state.pullback_logdensity(current)
    log_ratio += proposal.log_prob(end, start) - proposal.log_prob(start, end)
    xp = namespace(log_ratio)
    return xp.where(xp.isnan(log_ratio), -np.inf, log_ratio)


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
    reference = proposal.sample(proposal_key, current.preimage.reference)
    proposed = flow_state.push_forward(push_key, reference, logdensity_fn, flow, current)
    log_ratio = log_acceptance_ratio(current, proposed, proposal)
    chosen, (is_accepted, rate, _) = static_binomial_sampling(
        accept_key, log_ratio, current, proposed
    )
    info = FlowInfo(rate, is_accepted, flow_state.count_failures(current, proposed))
    return flow_state.as_type_of(state, chosen), info
