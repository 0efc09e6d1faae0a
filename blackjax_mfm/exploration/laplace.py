"""A Gaussian around one mode, from gradients alone and at any scale."""

from typing import NamedTuple

import numpy as np

from blackjax_mfm.base import HostArray
from blackjax_mfm.exploration.climb import Evaluate, climb

WIDEST = 1e15  # a mode that is wider has a flat direction
_GROWTH = 100.0  # the most that one round stretches or shrinks an axis
_CLIMB_ROUNDS = 15
_PATIENCE = 6
_MASS_DRAWS = 64


class Mode(NamedTuple):
    """`N(centre, factor @ factor.T)`, and a low estimate of the target's mass there."""

    centre: HostArray
    factor: HostArray
    log_mass: float
    height: float


def ascend(
    rng: np.random.Generator, evaluate: Evaluate, start: HostArray, factor: HostArray, rounds: int
) -> tuple[Mode, bool]:
    """Climb and refit in turn, and keep the Gaussian along the way that holds the most mass.

    Also says whether that one sits on a peak. The peak of a hierarchical model is a needle
    with no mass, and the best Gaussian is on the slope below it.
    """
    noise = rng.normal(size=(_MASS_DRAWS // 2, len(start)))
    noise = np.concatenate([noise, -noise])
    point = start[None]
    value, gradient = evaluate(point)
    best, best_round = Mode(start, factor, -np.inf, value[0]), 0
    for index in range(rounds):
        # Full corrections can cycle on a quartic peak, so later ones are damped.
        factor, change = _refit(evaluate, point[0], gradient[0], factor, 1 if index < 3 else 0.75)
        mode = Mode(point[0], factor, _log_mass(evaluate, point[0], factor, noise), value[0])
        if mode.log_mass > best.log_mass:
            best_round = index if mode.log_mass > best.log_mass + 0.1 else best_round
            best = mode
        if np.abs(factor).max() > WIDEST:
            return mode, False
        point, value, gradient = climb(evaluate, point, factor, _CLIMB_ROUNDS)
        converged = value[0] - mode.height < 0.05 and change < 0.2
        if converged or (index - best_round >= _PATIENCE and best.log_mass > -np.inf):
            break
    return best, value[0] - best.height < 1


def _refit(
    evaluate: Evaluate, centre: HostArray, gradient: HostArray, factor: HostArray, damping: float
) -> tuple[HostArray, float]:
    """Correct `factor` by the curvature between points one standard deviation either side.

    Differences at that scale, unlike the Hessian, also see kinks, flat tops and walls.
    """
    dim = len(centre)
    values, gradients = evaluate(centre + np.concatenate([factor.T, -factor.T]))
    inside = np.isfinite(values)
    pulls = np.where(inside[:, None], (gradients - gradient) @ factor, 0.0)
    sides = inside.reshape(2, dim).sum(axis=0)
    curvature = (pulls[dim:] - pulls[:dim]) / np.maximum(sides, 1)[:, None]
    diagonal = np.abs(np.diag(curvature))
    beside_wall = np.maximum(diagonal + (gradient @ factor) ** 2, 0.25)
    diagonal = np.choose(sides, [25.0, beside_wall, diagonal])
    norms = np.sqrt(np.maximum(diagonal, _GROWTH**-2))
    correlation = np.clip((curvature + curvature.T) / 2 / np.outer(norms, norms), -1, 1)
    np.fill_diagonal(correlation, 1.0)
    eigenvalues, vectors = np.linalg.eigh(correlation)
    stretch = np.maximum(np.abs(eigenvalues), _GROWTH**-2) ** (-damping / 2)
    rescale = np.minimum(norms, _GROWTH) ** -damping
    change = np.abs(np.log([rescale, stretch])).max()
    return (factor * rescale) @ (vectors * stretch @ vectors.T), change


def _log_mass(evaluate: Evaluate, centre: HostArray, factor: HostArray, noise: HostArray) -> float:
    """The median log importance weight, over the draws that have any weight."""
    values, _ = evaluate(centre + noise @ factor.T)
    inside = np.isfinite(values)
    if not inside.any():
        return -np.inf
    log_weights = values + ((noise**2).sum(axis=1) + len(centre) * np.log(2 * np.pi)) / 2
    return np.median(log_weights[inside]) + np.log(inside.mean()) + np.linalg.slogdet(factor)[1]
