"""What moves and training cost, from shapes alone: a clock would make runs unrepeatable.

The unit is about one multiply-add in a matrix product, for one chain. The figures need only be
right within a small factor.
"""

import numpy as np

from blackjax_mfm.adaptation.model import Model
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
