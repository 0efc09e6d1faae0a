"""The paper's Algorithm 1: temper, move, train, freeze.

A log density and options go in; chains, a flow and the tuning of `mfm` come out. `algorithm` is the
loop, and `presets` lists its stages.
"""

from blackjax_mfm.adaptation.algorithm import advance, begin
from blackjax_mfm.adaptation.api import adaptation, adaptive_mfm, parameters_of
from blackjax_mfm.adaptation.costs import SECOND, affordable_redraws
from blackjax_mfm.adaptation.existing_draws import fit_flow
from blackjax_mfm.adaptation.flow_matching import new_trainer
from blackjax_mfm.adaptation.host_flow import HostFlow, Weighed
from blackjax_mfm.adaptation.job import Job, Turn
from blackjax_mfm.adaptation.ladders import (
    fitted_flow,
    ladder_flow,
    move_by_ladder,
    one_way,
    tuned_share,
    uses_ladder,
)
from blackjax_mfm.adaptation.mending import STALL_PRICE, can_mend, mend
from blackjax_mfm.adaptation.model import Model
from blackjax_mfm.adaptation.moves import flow_moves, local_moves, neighbours
from blackjax_mfm.adaptation.omissions import UNCOVERED, has_unlisted_modes, is_uncovered
from blackjax_mfm.adaptation.opening import at_start, frozen_run
from blackjax_mfm.adaptation.presets import resolve
from blackjax_mfm.adaptation.second_look import fresh_modes, mass_outside
from blackjax_mfm.adaptation.shaping import with_scales_of_chains
from blackjax_mfm.adaptation.state import AdaptationInfo, Phase, Tuning, Warmup
from blackjax_mfm.adaptation.thrift import (
    full_draw_price,
    is_light,
    light_step,
    with_full_draws,
    with_lean_defaults,
)
