"""A Gaussian around each of many summits, each at its own scale."""

from typing import Any

import numpy as np
from scipy.special import logsumexp, softmax

from blackjax_mfm.base import HostArray
from blackjax_mfm.exploration.climb import climb
from blackjax_mfm.exploration.modes import Modes
from blackjax_mfm.problem import Evaluator

WIDEST = 1e15  # a mode that is wider has a flat direction
_GROWTH = 100.0  # the most that one round stretches or shrinks an axis
_CLIMB_ROUNDS = 15
_PATIENCE, _MOST_ROUNDS = 6, 50  # rounds that find no more mass; and all of an ascent's
_UNDAMPED_ROUNDS, _DAMPING = 3, 0.75  # full corrections can cycle on a quartic peak
_SETTLED_RISE, _SETTLED_CHANGE = 0.05, 0.2  # in log density, and in log scale
_PASSING_DRAWS, _MASS_DRAWS = 16, 128  # that weigh a Gaussian along the way, and the one kept
_LUCK = 2.5  # nats by which one weight may exceed the median
_MISFIT = 3.0  # nats; a fit whose height or mass is off by more is made again
_RUNGS = 4.0 ** np.arange(-6, 1)  # the scales that a probe tries, as shares of the guess
_PROBES = 3  # lines through a point, of which most must agree
_STEEPEST = 1.5  # nats a standard deviation, on a peak: a kink has about one
_CLIFF = 3.0  # nats by which a value falls short of what the gradients either side imply
_MOMENT_ROUNDS, _MOMENT_DRAWS, _OVERDRAW = 12, 256, 1.3  # draws are this much wider than the fit
_RAYS, _RADII = 8, 1.25 ** np.arange(32)  # along which a wider base under a peak is sought


def ascend(
    rng: np.random.Generator,
    evaluate: Evaluator,
    starts: HostArray,
    guesses: HostArray,
    patient_rounds: int = _MOST_ROUNDS,
    floor: float = -np.inf,
) -> tuple[Modes, HostArray]:
    """Climb and refit in turn, and keep the Gaussian along the way that holds the most mass.

    Also says whether that one sits on a peak. The peak of a hierarchical model is a needle
    with no mass, and the best Gaussian is on the slope below it. `guesses` are factors.
    A peak whose log mass is below `floor` is not refined. Past `patient_rounds`, an ascent goes on
    only while every round gains: one that stopped short would list a heavy mode as a light one.
    So would a misfit, which then claims every later climb to its peak. It gets a second ascent.
    """
    limits = patient_rounds, floor
    found, is_peak, has_strayed = _ascend_once(rng, evaluate, starts, guesses, *limits)
    implied = found.heights + _log_volumes(found.factors)
    is_misfit = is_peak & (implied > floor) & (has_strayed | (implied > found.log_masses + _MISFIT))
    if len(rows := np.flatnonzero(is_misfit & is_proper(found.factors))):
        misfits = found.centres[rows], found.factors[rows]
        again, better, _ = _ascend_once(rng, evaluate, *misfits, *limits)
        better &= again.log_masses > found.log_masses[rows]
        for kept, new in zip(found[:-1], again, strict=False):
            kept[rows[better]] = new[better]
    return found, is_peak


def _ascend_once(
    rng: np.random.Generator,
    evaluate: Evaluator,
    starts: HostArray,
    guesses: HostArray,
    patient_rounds: int,
    floor: float,
) -> tuple[Modes, HostArray, HostArray]:
    """Also says where matching moments led away from the summit, to a far taller one."""
    noise, points = _antithetic(rng, _MASS_DRAWS, starts.shape[1]), starts.copy()
    values, gradients = evaluate(points)
    scales = _own_scales(rng, evaluate, points, values, gradients, guesses)
    guesses = guesses * scales[:, None, None]
    factors = guesses.copy()
    best = [points.copy(), factors.copy(), np.full(len(points), -np.inf), values.copy()]
    active, last_gain = np.arange(len(points)), np.zeros(len(points))
    few = _antithetic(rng, _PASSING_DRAWS, starts.shape[1])
    is_walled = np.zeros(len(points), bool)
    for index in range(_MOST_ROUNDS):
        here, damping = points[active], 1 if index < _UNDAMPED_ROUNDS else _DAMPING
        heights, slopes = values[active], gradients[active]
        fitted, change, is_walled[active] = _refit(
            evaluate, here, heights, slopes, factors[active], damping
        )
        masses = _typical(_log_weights(evaluate, here, heights, fitted, few))
        is_flat = np.abs(fitted).max(axis=(1, 2)) > WIDEST
        last_gain[active[masses > best[2][active] + 2 * _SETTLED_RISE]] = index
        ends = climb(evaluate, here, fitted, _CLIMB_ROUNDS)
        points[active], values[active], gradients[active] = ends
        is_still = values[active] - heights < _SETTLED_RISE
        # Draws of a Gaussian that is still too wide miss the peak, and so make it look light.
        is_light = np.maximum(masses, heights + _log_volumes(fitted)) < floor
        is_settled = is_still & ((change < _SETTLED_CHANGE) | (index > 0) & is_light)
        # A peak's own Gaussian is preferred: chance alone can favour one beside it.
        better = (masses + is_settled > best[2][active]) | is_flat
        for kept, new in zip(best, (here, fitted, masses, heights), strict=True):
            kept[active[better]] = new[better]
        factors[active] = fitted
        is_stale = (index - last_gain[active] >= _PATIENCE) & (best[2][active] > -np.inf)
        is_stale |= (index + 1 >= patient_rounds) & (index > last_gain[active])
        if not len(active := active[~(is_settled | is_stale | is_flat)]):
            break
    # Refits in a convex tail can crush an axis, along which their climbs then cannot move.
    values = climb(evaluate, points, guesses, _CLIMB_ROUNDS)[1]
    is_peak, rows = values - best[3] < 1, np.flatnonzero(best[2] > floor)
    best[2][rows] = _log_masses(evaluate, best[0][rows], best[3][rows], best[1][rows], noise)
    # A climb can also stall on a slope, where the Gaussian's own mean would lie elsewhere.
    slopes = (evaluate(best[0])[1][:, None] @ best[1])[:, 0]
    is_peak &= is_walled | (np.abs(slopes).max(axis=1) < _STEEPEST)
    is_walled &= (best[2] > floor) & is_proper(best[1])
    summit_heights = best[3].copy()
    if len(rows := np.flatnonzero(is_walled & is_peak)):
        centres, factors, heights = _by_moments(rng, evaluate, best[0][rows], best[1][rows])
        masses = _log_masses(evaluate, centres, heights, factors, noise)
        better = masses > best[2][rows] - _CLIFF
        for kept, new in zip(best, (centres, factors, masses, heights), strict=True):
            kept[rows[better]] = new[better]
    return Modes.of(*best), is_peak, best[3] > summit_heights + _MISFIT


def bases_under(rng: np.random.Generator, evaluate: Evaluator, modes: Modes) -> Modes:
    """Where a spike stands on a slab, the slab has no peak of its own to climb.

    It shows as a second maximum in the mass of shells around the spike.
    """
    count, dim = modes.centres.shape
    rays = np.sqrt(dim) * _unit_rays(rng, _RAYS, dim)
    points = modes.centres[:, None] + np.kron(_RADII[:, None], rays) @ modes.factors.mT
    values = evaluate.values(points.reshape(-1, dim)).reshape(count, -1, _RAYS)
    shells = np.median(values, axis=2) + dim * np.log(_RADII)
    rises = np.nan_to_num(shells - np.minimum.accumulate(shells, axis=1))
    outer = np.where(rises > 1, shells, -np.inf).argmax(axis=1)
    # A mode that is merely wider than its Gaussian rises from the first shell on.
    has_base = (outer > 0) & (outer < len(_RADII) - 1)
    has_base &= [shell[: last + 1].argmin() > 0 for shell, last in zip(shells, outer, strict=True)]
    centres = modes.centres[has_base]
    factors = (modes.factors * _RADII[outer, None, None])[has_base]
    heights = (shells[np.arange(count), outer] - dim * np.log(_RADII[outer]) + dim / 2)[has_base]
    masses = _log_masses(evaluate, centres, heights, factors, _antithetic(rng, _MASS_DRAWS, dim))
    return Modes.of(centres, factors, masses, heights)


def is_proper(factors: HostArray) -> HostArray:
    """Whether each Gaussian has a width in every direction: none is flat, or NaN."""
    return np.abs(factors).max(axis=(1, 2)) < WIDEST


def _antithetic(rng: np.random.Generator, count: int, dim: int) -> HostArray:
    return np.kron([[1], [-1]], rng.normal(size=(count // 2, dim)))


def _unit_rays(rng: np.random.Generator, count: int, dim: int) -> HostArray:
    rays = _antithetic(rng, count, dim)
    return rays / np.linalg.norm(rays, axis=1, keepdims=True)


def _own_scales(
    rng: np.random.Generator,
    evaluate: Evaluator,
    points: HostArray,
    values: HostArray,
    gradients: HostArray,
    guesses: HostArray,
) -> HostArray:
    """Step outwards from far inside each guess, until the density leaves its tangent by a nat.

    Differences that start too wide would measure the slope on which a narrow mode stands.
    """
    count, dim = points.shape
    rays = _unit_rays(rng, 2 * _PROBES, dim)
    offsets = np.kron(_RUNGS[:, None], rays) @ guesses.mT
    reached = evaluate.values((points[:, None] + offsets).reshape(-1, dim)).reshape(count, -1)
    falls = values[:, None] + (offsets @ gradients[..., None])[..., 0] - reached
    # The better of two opposite sides, since the point may lie against a wall.
    falls = np.median(falls.reshape(count, -1, 2, _PROBES).min(axis=2), axis=2)
    is_inside = np.cumprod(falls < 1, axis=1)
    return _RUNGS[np.maximum(is_inside.sum(axis=1) - 1, 0)]


def _refit(
    evaluate: Evaluator,
    centres: HostArray,
    heights: HostArray,
    gradients: HostArray,
    factors: HostArray,
    damping: float,
) -> tuple[HostArray, HostArray, HostArray]:
    """Correct `factors` by the curvature between points one standard deviation either side.

    Differences at that scale, unlike the Hessian, also see kinks, flat tops and walls. Also gives
    the size of the correction, and whether a wall or a cliff was met.
    """
    count, dim = centres.shape
    offsets = np.concatenate([factors.mT, -factors.mT], axis=1)
    values, beside = evaluate((centres[:, None] + offsets).reshape(-1, dim))
    values, beside = values.reshape(count, -1), beside.reshape(offsets.shape)
    inside, slopes = np.isfinite(values), (gradients[:, None] @ factors)[:, 0]
    pulls = np.where(inside[..., None], (beside - gradients[:, None]) @ factors, 0.0)
    sides = inside.reshape(count, 2, dim).sum(axis=1)
    curvature = (pulls[:, dim:] - pulls[:, :dim]) / np.maximum(sides, 1)[..., None]
    diagonal = np.abs(np.einsum("kii->ki", curvature))
    # Between two walls an axis shrinks to a fifth; beside one, it at most doubles.
    diagonal = np.choose(sides, [25.0, np.maximum(diagonal + slopes**2, 0.25), diagonal])
    # No gradient shows a step down to another level, and a Gaussian must not grow over one.
    fallen = _has_fallen(offsets, heights, gradients, values, (offsets * beside).sum(axis=2))
    diagonal = np.maximum(diagonal, (inside & fallen).reshape(count, 2, dim).sum(axis=1))
    norms = np.sqrt(np.maximum(diagonal, _GROWTH**-2))
    correlation = np.nan_to_num((curvature + curvature.mT) / 2 / norms[:, None] / norms[..., None])
    eigenvalues, vectors = np.linalg.eigh(np.where(np.eye(dim), 1, correlation.clip(-1, 1)))
    stretch = np.maximum(np.abs(eigenvalues), _GROWTH**-2) ** (-damping / 2)
    rescale = np.minimum(norms, _GROWTH) ** -damping
    change = np.abs(np.log([rescale, stretch])).max(axis=(0, 2))
    corrected = (factors * rescale[:, None]) @ (vectors * stretch[:, None] @ vectors.mT)
    return corrected, change, fallen.sum(axis=1) > 0


def _has_fallen(
    offsets: HostArray, heights: HostArray, slopes: HostArray, values: HostArray, along: HostArray
) -> HostArray:
    """Whether each of `values` is lower than the slopes at both ends of its offset explain."""
    implied = np.minimum(along, (offsets * slopes[:, None]).sum(axis=2))
    return ~(values > heights[:, None] + implied - _CLIFF)


def _by_moments(
    rng: np.random.Generator, evaluate: Evaluator, centres: HostArray, factors: HostArray
) -> tuple[HostArray, HostArray, HostArray]:
    """A climb ends anywhere along a wall, so match the moments of the draws on its near side."""
    count, dim = centres.shape
    heights, slopes = evaluate(centres)
    for _ in range(_MOMENT_ROUNDS):
        noise = _OVERDRAW * _antithetic(rng, _MOMENT_DRAWS, dim)
        offsets = noise @ factors.mT
        points = (centres[:, None] + offsets).reshape(-1, dim)
        values, along = np.reshape(evaluate.along(points, offsets.reshape(-1, dim)), (2, count, -1))
        logs = values + (noise**2).sum(axis=1) / (2 * _OVERDRAW**2)
        logs[_has_fallen(offsets, heights, slopes, values, along)] = -np.inf
        weights = np.minimum(np.nan_to_num(softmax(logs, axis=1)), _MOMENT_DRAWS**-0.5)
        # Scaled to their effective number, to be weighed against the Gaussian so far.
        weights *= weights.sum(1, keepdims=True) / ((weights**2).sum(1, keepdims=True) + 1e-300)
        total = weights.sum(axis=1, keepdims=True)
        shifts = weights @ noise / (total + 1)
        spread = noise - shifts[:, None]
        scatter = spread.mT * weights[:, None] @ spread + dim * np.eye(dim)
        moved = centres + (factors @ shifts[..., None])[..., 0]
        factors = factors @ np.linalg.cholesky(scatter / (total[..., None] + dim))
        # The mean of a curved region can lie outside it.
        there = evaluate(moved)
        way, reached, beside = (x[:, None] for x in (moved - centres, *there))
        stays = _has_fallen(way, heights, slopes, reached, (way * beside).sum(axis=2))
        centres, slopes = np.where(stays, centres, moved), np.where(stays, slopes, there[1])
        heights = np.where(stays[:, 0], heights, there[0])
    return centres, factors, heights


def _log_weights(
    evaluate: Evaluator, centres: HostArray, heights: HostArray, factors: HostArray, noise: Any
) -> HostArray:
    """Of importance sampling. A draw that lands on a higher mode counts for this one's height."""
    count, dim = centres.shape
    values = evaluate.values((centres[:, None] + noise @ factors.mT).reshape(-1, dim))
    values = np.minimum(values.reshape(count, len(noise)), heights[:, None] + 1)
    return values + _log_volumes(factors)[:, None] + (noise**2).sum(axis=1) / 2


def _log_volumes(factors: HostArray) -> HostArray:
    """A Gaussian's mass over its height."""
    return np.linalg.slogdet(factors)[1] + factors.shape[1] * np.log(2 * np.pi) / 2


def _log_masses(*arguments: Any) -> HostArray:
    log_weights = _log_weights(*arguments)
    log_weights = np.minimum(log_weights, _typical(log_weights)[:, None] + _LUCK)
    return logsumexp(log_weights, axis=1) - np.log(log_weights.shape[1])


def _typical(log_weights: HostArray) -> HostArray:
    """A low estimate of the log mass, which luck cannot raise for a Gaussian that fits badly."""
    inside = np.isfinite(log_weights).sum(axis=1)
    middle = np.take_along_axis(-np.sort(-log_weights, axis=1), inside[:, None] // 2, 1)[:, 0]
    return middle + np.log(inside / log_weights.shape[1])
