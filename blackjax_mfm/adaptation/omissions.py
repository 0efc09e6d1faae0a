"""Among more modes than can be listed, which of the listed ones a flow leaves out."""

import numpy as np
from scipy.special import logsumexp

from blackjax_mfm.adaptation.host_flow import HostFlow
from blackjax_mfm.adaptation.job import Job
from blackjax_mfm.adaptation.state import Warmup
from blackjax_mfm.base import HostArray, host_key
from blackjax_mfm.exploration import Modes

UNCOVERED = 8.0  # nats; the flows of right runs stayed within 2


def has_unlisted_modes(modes: Modes, log_evidence: float) -> bool:
    """The search also ends among modes that are each too light to list, but that add up."""
    if len(modes.centres) > 1 and log_evidence > np.logaddexp.reduce(modes.log_masses) + 2:
        return True
    return bool(len(modes.centres) and not modes.complete)


def is_uncovered(modes: Modes, flow: HostFlow, log_evidence: float) -> HostArray:
    """Listed modes where the flow has all but no density. Each may stand for thousands more."""
    log_weights = modes.heights - flow.log_probs(modes.centres.astype(float))
    # A flow that is too flat at every peak, as on a kink, leaves none of them out.
    usual = np.fmax(log_evidence, np.fmin.reduce(log_weights))
    return log_weights > usual + UNCOVERED


def leaves_out_modes(run: Warmup, job: Job) -> bool:
    """Of a flow that fits the chains well, whose weights then give log Z with no evaluation."""
    modes = run.state.modes.astype(float)
    if not modes.size:
        return False
    flow = HostFlow.of(run.state.model, job).as_sampled(host_key(run.key, 23), job)
    positions, values, _ = (np.asarray(part, float) for part in run.state.chains)
    log_evidence = np.log(len(values)) - logsumexp(flow.log_probs(positions) - values)
    modes = modes.select(modes.is_heavy)
    if not has_unlisted_modes(modes, log_evidence):
        return False
    return bool(is_uncovered(modes, flow, log_evidence).any())
