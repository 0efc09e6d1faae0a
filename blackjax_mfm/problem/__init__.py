"""The user's density, positions and bounds go in; a checked, flat `Problem` comes out."""

from blackjax_mfm.problem.black_box import PythonDensity, from_numpy
from blackjax_mfm.problem.bounds import Bounds
from blackjax_mfm.problem.density import FlatDensity
from blackjax_mfm.problem.evaluator import Evaluated, Evaluator, evaluate_batch, with_guards
from blackjax_mfm.problem.gradients import Gradient
from blackjax_mfm.problem.guard import Differentiable, differentiable, guarded
from blackjax_mfm.problem.highest import Highest
from blackjax_mfm.problem.infinities import check_infinities
from blackjax_mfm.problem.journal import Journal
from blackjax_mfm.problem.meter import Meter, OutOfBudget, counted, now
from blackjax_mfm.problem.origins import with_units
from blackjax_mfm.problem.positions import (
    check_points,
    constrain_all,
    floats_from_bounds,
    periodic_mask,
    space_of,
    starts_of,
    unconstrain_all,
)
from blackjax_mfm.problem.prior import ModelPrior, prior_sampler
from blackjax_mfm.problem.problem import Problem
from blackjax_mfm.problem.quick_calls import call_quickly
from blackjax_mfm.problem.shared_programs import map_rows, shared_jit
from blackjax_mfm.problem.space import Space, as_floats, is_number_list
