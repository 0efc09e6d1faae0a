"""L-BFGS from many starts at once, on the host.

Each climber tries one point per round and leaves when it stops gaining, so finished ones cost
nothing, and nothing is compiled but the log density itself.
"""

from collections.abc import Callable

import numpy as np

from blackjax_mfm.base import HostArray

Evaluate = Callable[..., tuple[HostArray, HostArray]]  # as an `Evaluator` is called

_MEMORY = 10
_ARMIJO, _LEAST_BEND = 1e-4, 1e-3  # shares of the expected rise: to accept, and to learn from
_TOLERANCE = 1e-3  # in log density


def climb(
    evaluate: Evaluate, starts: HostArray, factors: HostArray, max_rounds: int
) -> tuple[HostArray, HostArray, HostArray]:
    """The points reached, with values and gradients. `factors` precondition: one, or one each."""
    points = starts.copy()
    values, gradients = evaluate(points)
    active = np.flatnonzero(np.isfinite(values))

    def turned(vectors: HostArray, matrices: HostArray) -> HostArray:
        return vectors @ matrices if matrices.ndim == 2 else (vectors[:, None] @ matrices)[:, 0]

    factors = factors if factors.ndim == 2 else factors[active]
    slopes = turned(gradients[active], factors)
    moves, changes = np.zeros((2, _MEMORY, *slopes.shape))
    # A short first step learns the curvature without leaving the basin.
    gains = 1 / np.maximum(np.linalg.norm(slopes, axis=1), 1.0)
    lengths = np.ones(len(active))
    for _ in range(max_rounds):
        if not len(active):
            break
        move = lengths[:, None] * _direction(slopes, moves, changes, gains)
        expected = _dot(move, slopes)
        trial = points[active] + turned(move, factors.mT)
        new_values, new_gradients = evaluate(trial, values[active])
        rise = new_values - values[active]
        better = rise >= _ARMIJO * expected.clip(min=0)
        change = slopes - turned(new_gradients, factors)
        bend = _dot(move, change)
        curved = better & (bend > _LEAST_BEND * expected)

        moves[:, curved] = np.concatenate([moves[1:, curved], move[None, curved]])
        changes[:, curved] = np.concatenate([changes[1:, curved], change[None, curved]])
        gains = np.where(curved, bend / _dot(change, change), gains)
        parabola = np.nan_to_num(expected / (2 * (expected - rise)))
        lengths = np.where(curved, 1, lengths * np.where(better, 4, np.clip(parabola, 0.1, 0.5)))
        slopes[better] -= change[better]
        moved = active[better]
        points[moved], values[moved] = trial[better], new_values[better]
        gradients[moved] = new_gradients[better]

        # A small gain on a slope that is not flattening is a long way from the top.
        going = (expected > _TOLERANCE) | (better & (bend < expected / 4) & (expected > 0))
        active, slopes, gains, lengths = active[going], slopes[going], gains[going], lengths[going]
        moves, changes = moves[:, going], changes[:, going]
        factors = factors if factors.ndim == 2 else factors[going]
    return points, values, gradients


def _direction(
    slopes: HostArray, moves: HostArray, changes: HostArray, gains: HostArray
) -> HostArray:
    """The two-loop recursion. Unused memory is zero and drops out."""
    bends = _dot(moves, changes)
    inverse_bends = np.where(bends > 0, 1 / bends, 0.0)
    direction, weights = slopes.copy(), np.zeros_like(bends)
    for i in reversed(range(_MEMORY)):
        weights[i] = inverse_bends[i] * _dot(moves[i], direction)
        direction -= weights[i, :, None] * changes[i]
    direction *= gains[:, None]
    for i in range(_MEMORY):
        excess = weights[i] - inverse_bends[i] * _dot(changes[i], direction)
        direction += excess[:, None] * moves[i]
    return direction


def _dot(a: HostArray, b: HostArray) -> HostArray:
    return np.einsum("...i,...i", a, b)
