"""Mass that lies within one float of a bound, where no draw can follow the density."""

import numpy as np

from blackjax_mfm.base import HostArray
from blackjax_mfm.problem import Evaluator, constrain_all, floats_from_bounds, unconstrain_all

_NOTABLE = 0.002  # of the mass, which is the smallest error that the evidence usually has
_RUNGS = 4.0 ** np.arange(8)  # floats from the bound; draws within the last are extrapolated to it
_SPAN = 4  # rungs over which the power is measured: noise would swamp it between two
_MOST_VALUES = 2**22  # of the draws, which are thinned beyond that to spare memory
_LAST_FLOAT = 1.5  # a distance that is less rounds to the last float


def bound_warnings(evaluate: Evaluator, draws: HostArray) -> list[str]:
    """`draws` are unconstrained. The worst bound is named."""
    space = evaluate.density.space
    if space.bounds is None:
        return []
    rows = draws.reshape(-1, space.dim)[:: max(draws.size // _MOST_VALUES, 1)]
    flat = constrain_all(space, rows)[0]
    floats = floats_from_bounds(space, flat)
    shares = np.mean(floats < _LAST_FLOAT, axis=1)
    in_window = floats < _RUNGS[-1]
    for side, axis in np.argwhere(in_window.any(axis=1)):
        close = flat[in_window[side, :, axis]]
        seen = len(close) / len(flat)
        hidden = seen / (seen + _reach(evaluate, close[-1], side, axis))
        shares[side, axis] = max(shares[side, axis], hidden)
    side, axis = np.unravel_index(shares.argmax(), shares.shape)
    if shares[side, axis] <= _NOTABLE:
        return []
    bound = (space.bounds.lower, space.bounds.upper)[side][axis]
    remedy = "Enable x64, or sample" if space.dtype == np.float32 else "Sample"
    return [
        f"Mass lies against a bound: about {shares[side, axis]:.1%} of it has "
        f"{space.coordinate_names[axis]} within rounding of its {('lower', 'upper')[side]} bound "
        f"{bound!s} in {space.dtype}, so the draws and log_evidence may be wrong by as much. "
        f"{remedy} the log of its distance from the bound, and write the density in that."
    ]


def _reach(evaluate: Evaluator, draw: HostArray, side: int, axis: int) -> float:
    """The mass in the window over that beyond reach, if the density is a power of the distance."""
    space = evaluate.density.space
    assert space.bounds is not None
    ends = np.array([space.bounds.lower, space.bounds.upper], float)[:, axis]
    distances = space.bounds.resolution[side, axis] * _RUNGS
    if distances[-1] > (ends[1] - ends[0]) / 2:
        return np.inf
    moved = np.tile(draw.astype(float), (len(_RUNGS), 1))
    moved[:, axis] = ends[side] + (1, -1)[side] * distances
    # Unconstrained, the log density is that of the log of the distance.
    values = evaluate.values(unconstrain_all(space, moved))
    # The user's own arithmetic may underflow before the bound does.
    if len(usable := np.flatnonzero(np.isfinite(values))[:_SPAN]) < 2:
        return np.inf
    power = max(np.polyfit(np.log(_RUNGS[usable]), values[usable], 1)[0], 0)
    return float(power + (_RUNGS[-1] / _RUNGS[usable[0]]) ** power - 1)
