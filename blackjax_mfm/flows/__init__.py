"""Continuous normalizing flows: vector fields, paths, solvers and `Flow`.

A reference vector goes in, and a position and log-determinant come out. Only `__all__` is public.
"""

from blackjax_mfm.flows.closed_form_field import ClosedFormField
from blackjax_mfm.flows.deep_field import DeepField
from blackjax_mfm.flows.distances import squared_distances
from blackjax_mfm.flows.divergence import Divergence, Dynamics, Field, SumOfFields, dynamics_of
from blackjax_mfm.flows.flow import Flow, reference_log_prob
from blackjax_mfm.flows.grouped_marginals import GroupedMarginals
from blackjax_mfm.flows.mixture import Components, Mixture, chunks, in_chunks, pick
from blackjax_mfm.flows.mixture_field import MixtureField
from blackjax_mfm.flows.noncentring import NonCentring
from blackjax_mfm.flows.paths import AbstractPath, OptimalTransport, VariancePreserving
from blackjax_mfm.flows.score_field import ScoreField, WhiteDensity
from blackjax_mfm.flows.solvers import AbstractSolver, AdaptiveSteps, FixedSteps
from blackjax_mfm.flows.steered_field import SteeredField
from blackjax_mfm.flows.steering import Steering
from blackjax_mfm.flows.storage import Tree, decode_tree, encode_tree
from blackjax_mfm.flows.warp import Warp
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
