"""Continuous normalizing flows: vector fields, paths, solvers and `Flow`."""

from blackjax_mfm.flows.closed_form_field import ClosedFormField
from blackjax_mfm.flows.flow import Flow
from blackjax_mfm.flows.paths import OptimalTransport, VariancePreserving
from blackjax_mfm.flows.score_field import ScoreField
from blackjax_mfm.flows.solvers import AdaptiveSteps, FixedSteps
from blackjax_mfm.flows.whitening import Whitening

__all__ = [
    "AdaptiveSteps",
    "ClosedFormField",
    "FixedSteps",
    "Flow",
    "OptimalTransport",
    "ScoreField",
    "VariancePreserving",
    "Whitening",
]
