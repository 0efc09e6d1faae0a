"""The paper's Algorithm 1: temper, move, train, freeze.

A log density and options go in; chains, a flow and their moves come out. `algorithm` is the loop,
and `presets` lists its stages.
"""

from blackjax_mfm.adaptation.algorithm import advance, begin
from blackjax_mfm.adaptation.api import adaptation, adaptive_mfm, parameters_of
from blackjax_mfm.adaptation.costs import SECOND, affordable_redraws
from blackjax_mfm.adaptation.deepening import with_deep_field
from blackjax_mfm.adaptation.existing_draws import fit_flow
from blackjax_mfm.adaptation.flow_matching import new_trainer
from blackjax_mfm.adaptation.freezing import frozen_step
from blackjax_mfm.adaptation.host_flow import HostFlow, Weighed
from blackjax_mfm.adaptation.job import Earlier, Job, Turn
from blackjax_mfm.adaptation.ladders import fitted_flow, one_way
from blackjax_mfm.adaptation.model import Model
from blackjax_mfm.adaptation.moves import neighbours
from blackjax_mfm.adaptation.opening import at_best_points, frozen_run
from blackjax_mfm.adaptation.portfolio import new_portfolio
from blackjax_mfm.adaptation.presets import resolve
from blackjax_mfm.adaptation.second_look import fresh_modes, mass_outside
from blackjax_mfm.adaptation.shaping import with_scales_of_chains
from blackjax_mfm.adaptation.state import (
    AdaptationInfo,
    Move,
    Phase,
    Population,
    Portfolio,
    Tuning,
    Warmup,
)
