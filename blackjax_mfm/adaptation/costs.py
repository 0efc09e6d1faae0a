"""What moves and training cost, from shapes alone: a clock would make runs unrepeatable.

The unit is about one multiply-add in a matrix product, for one chain. The figures need only be
right within a small factor.
"""

import numpy as np

from blackjax_mfm.adaptation.job import Job
from blackjax_mfm.adaptation.model import Model
from blackjax_mfm.adaptation.state import Move, State
from blackjax_mfm.base import HostArray
from blackjax_mfm.flows import Flow, Mixture, MixtureField
from blackjax_mfm.problem import FlatDensity

SECOND = 4e7  # roughly, for the default 256 chains on one core
_ELEMENT = 50  # an array element's way through a few passes, some with exponentials
_ADDITION = 4  # of a density's work, which is mostly passes over small arrays
_STEP = 10_000  # random numbers and bookkeeping
_BUDGETED_MARGINALS = 64  # the most that the budgets were set for
_OPAQUE_DENSITY = 100_000  # at least, where loops or callbacks hide the work
_COSTLY_DENSITY = 1_000_000  # at least, for Python code: ladders are then at their shortest
_LITTLE = 0.25  # of the density's cost, which a move without a solve hardly notices
_NARROW = 0.25  # a float32 weight, in products wide enough to fill the registers
_GRADIENT = 6  # an update on one point, in evaluations of the field


LEAPS = {Move.SHORT_PATH: 4, Move.LONG_PATH: 20}
_SLOPE = 2.5  # a value with its gradient, in values
_COMPILED_CALL = 60_000  # taking an ensemble into a program and out again
_HOST_ELEMENT = 300  # a coordinate's way through a proposal in NumPy
_POPULATION_BUDGET, _POPULATIONS = 1e8, (1024, 4096)  # for one move; and limits on the largest
_LONGEST_DRAW, _LONGEST_A_DIMENSION, _MANY_REDRAWS = 256, 12, 16
_PATIENT_DIMENSION = 32  # the most that the population's ceilings suit
_DEAR_MOVE = 4e5  # a ceiling rises only as far as it would cost with moves of this price
_POPULATION_VALUES = 2**16  # in many dimensions gradients do the work, and need no crowd


def _move_cost(job: Job) -> float:
    return density_cost(job.density) + _STEP + _HOST_ELEMENT * job.space.dim


def prices(state: State, job: Job) -> HostArray:
    """Of each move, in evaluations with a plain proposal. Dear gradients are never taken."""
    dim, unit, prices = job.space.dim, _move_cost(job), np.ones(len(Move))
    law = state.model.fitted_mixture()
    work = law.size * (_ELEMENT * dim if law.axes is None else _ELEMENT * 2 + dim**2)
    prices[Move.JUMP] += (_STEP / 2 + 2 * work) / unit
    leap = (_SLOPE * density_cost(job.density) + _ELEMENT * dim + dim**2) / unit
    call = 1 + _COMPILED_CALL / unit
    for move, leaps in LEAPS.items():
        prices[move] = call + (leaps + 1) * leap if job.has_cheap_gradients else np.inf
    return prices


def draw_price(state: State, job: Job) -> float:
    """Of a sweep at the portfolio's rates, and the flow move after it."""
    assert state.portfolio is not None
    return float(1 + state.portfolio.rates @ np.nan_to_num(prices(state, job), posinf=0))


def compiles_redraws(state: State, job: Job) -> bool:
    """Whether a draw has so many that it is quicker to take them inside `flow_tempered`."""
    assert state.portfolio is not None
    is_many = state.portfolio.rates[Move.REDRAW] > _MANY_REDRAWS and not job.meter.counts_calls
    return bool(is_many and state.model.fitted_mixture().is_marginals)


def longest_draw(job: Job) -> float:
    """In evaluations. Wells are redrawn one at a time, so it grows with the dimension."""
    return max(_LONGEST_DRAW, _LONGEST_A_DIMENSION * job.space.dim) * job.options.effort


def patience(job: Job, wanted: float = 1) -> float:
    """Multiplies the ceilings on a population's moves, which must reach every coordinate."""
    wanted = max(wanted, job.space.dim / _PATIENT_DIMENSION)
    return max(min(wanted, _DEAR_MOVE / _move_cost(job)), 1)


def largest_population(job: Job) -> float:
    affordable = np.clip(_POPULATION_BUDGET / _move_cost(job), *_POPULATIONS)
    return job.options.effort * min(affordable, _POPULATION_VALUES / job.space.dim)


def density_cost(density: FlatDensity) -> float:
    program = density.value
    cost = _ADDITION * program.code.work
    cost = max(cost, _COSTLY_DENSITY * program.code.is_costly)
    is_plain = program.code.is_cheap and not program.code.may_raise
    return float(cost if is_plain else max(cost, _OPAQUE_DENSITY))


def allowance(law: Mixture) -> float:
    """Multiplies a budget. Each marginal has wells to weigh, so more of them take more work."""
    return (
        max(law.means.shape[1] / law.num_groups / _BUDGETED_MARGINALS, 1) if law.is_marginals else 1
    )


def affordable_redraws(budget: float, flow: Flow, density: FlatDensity) -> int:
    """Steps against a flow without a network."""
    laws = [field.mixture for field in flow.fields if isinstance(field, MixtureField)]
    dim, components = flow.dim, sum(law.size for law in laws if law.axes is not None)
    is_dense = flow.whitening.root_cholesky is not None or flow.whitening.axes is not None
    whitening, mixture = 2 * dim * (_ELEMENT + dim * is_dense), components * dim * (dim + 10)
    budget *= max(map(allowance, laws), default=1)
    return int(budget / (_STEP + whitening + mixture + density_cost(density)))


def field_cost(model: Model) -> float:
    """One evaluation with its divergence, were the network on."""
    dim, fitted = len(model.whitening.mean), model.pruned()
    cost = _NARROW * sum(np.size(x) for x in model.weights)
    if fitted.marginals:
        return cost + _ELEMENT * fitted.marginals.field.mixture.means.size
    if fitted.mixture:
        return cost + model.capacity * _component_cost(dim)
    return cost


def cheap_components(density: FlatDensity) -> int:
    """So many of a mixture's cost little beside the density."""
    return int(_LITTLE * density_cost(density) / _component_cost(density.space.dim))


def _component_cost(dim: int) -> int:
    return dim * (4 * dim + 2 * _ELEMENT)


def update_cost(model: Model) -> float:
    """One update, whose batch is about as large as the default ensemble."""
    whitening = 2 * len(model.whitening.mean) ** 2  # of each point and its score
    return _GRADIENT * field_cost(model) + whitening
