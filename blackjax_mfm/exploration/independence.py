"""Find oblique axes along which the target is a product of independent coordinates.

Along such axes the curvature is diagonal at every point. So they follow from a few gradient
differences, however many modes there are and before any chain has crossed between them.
"""

from typing import NamedTuple

import numpy as np

from blackjax_mfm.base import HostArray
from blackjax_mfm.exploration.lines import Scan
from blackjax_mfm.exploration.modes import Modes
from blackjax_mfm.problem import Evaluator

_MAX_DIM = 256  # beyond this, the joint diagonalisation takes longer than a run
_SITES = 12  # for curvatures: in one mode, between modes, and twice over at other modes
_STEP = 0.03  # of the differences, in standard deviations
_ASYMMETRY = 0.03  # of a white curvature, beyond which it counts for less
_TURNS = 16
_PAIRS = 32
_GAIN = 50  # the axes must leave this many times less dependence than the usual ones
_NEGLIGIBLE = 1e-3
_ROUGH = 3, 0.5  # the same two for rough axes, whose errors pay only if the usual ones are useless


class Product(NamedTuple):
    axes: HostArray | None = None  # oblique ones, if the whitening should keep to them
    draws: HostArray | None = None  # of the target, if the lines through a mode describe it


def find_product(
    rng: np.random.Generator, evaluate: Evaluator, modes: Modes, may_turn: bool, num_draws: int
) -> Product:
    """Independent axes; and draws along them, if tempering could lose one of their modes."""
    centre, factor = modes.heaviest
    oblique = independent_axes(rng, evaluate, modes) if may_turn else None
    axes = np.diag(np.linalg.norm(factor, axis=1)) if oblique is None else oblique
    if not num_draws or not is_product(rng, evaluate, modes, axes):
        return Product(oblique)
    scan = Scan.through(evaluate, centre, axes, modes)
    if scan.fewest_modes <= len(modes.centres):
        return Product(oblique)
    return Product(oblique, scan.target_draws(rng, evaluate, modes, num_draws))


def independent_axes(
    rng: np.random.Generator, evaluate: Evaluator, modes: Modes, is_rough: bool = False
) -> HostArray | None:
    """The axes as columns; `None` if there are none, or if the usual whitening does as well."""
    centre, factor = modes.heaviest
    if (dim := len(centre)) > _MAX_DIM:
        return None
    noise = rng.normal(size=(2, _SITES, dim)) @ factor.T
    within = _curvatures(evaluate, centre + noise[0], factor)
    if not len(within):
        return None
    values, vectors = np.linalg.eigh((within + within.mT).mean(axis=0) / 2)
    if not values.min() > 0:
        return None
    root = vectors / np.sqrt(values)
    white = factor @ root
    # Gaussian modes show their axes only by their unequal widths, or on the ridges between them.
    ends = rng.choice(modes.centres, (2, _SITES))
    elsewhere = _curvatures(evaluate, np.concatenate([ends.mean(axis=0) + noise[1], *ends]), white)
    curvatures = np.concatenate([elsewhere, root.T @ within @ root])
    axes = white @ _joint_eigenvectors(_weighed(curvatures))

    # A Gaussian is independent along any white axes, and Many Well along the user's own.
    arbitrary = white @ np.linalg.qr(rng.normal(size=(dim, dim)))[0]
    frames = axes, arbitrary, np.diag(np.linalg.norm(white, axis=1))
    found, *usual = (_dependence(rng, evaluate, modes, frame) for frame in frames)
    gain, least = _ROUGH if is_rough else (_GAIN, _NEGLIGIBLE)
    return axes if min(usual) > max(gain * found, least) else None


def is_product(
    rng: np.random.Generator, evaluate: Evaluator, modes: Modes, axes: HostArray
) -> bool:
    return _dependence(rng, evaluate, modes, axes) < 1 / _GAIN


def _curvatures(evaluate: Evaluator, sites: HostArray, factor: HostArray) -> HostArray:
    """Minus the Hessian in the frame of `factor`, at the sites that are inside the support."""
    count, dim = sites.shape
    points = sites[:, None] + _STEP * np.concatenate([-factor.T, factor.T])
    values, gradients = evaluate(points.reshape(-1, dim))
    before, after = (gradients @ factor).reshape(count, 2, dim, dim).swapaxes(0, 1)
    slopes = (before - after) / (2 * _STEP)
    return slopes[np.isfinite(values).reshape(count, -1).all(axis=1)]


def _weighed(curvatures: HostArray) -> HostArray:
    """Made symmetric, and smaller if they were not: differences across a sharp ridge mislead."""
    errors = np.abs(curvatures - curvatures.mT).max(axis=(1, 2), keepdims=True)
    return (curvatures + curvatures.mT) / 2 / np.maximum(errors / _ASYMMETRY, 1)


def _joint_eigenvectors(matrices: HostArray) -> HostArray:
    """The rotation that makes all of `matrices` most nearly diagonal."""
    vectors = np.linalg.eigh(matrices.mean(axis=0))[1]
    for _ in range(_TURNS):
        turned = vectors.T @ matrices @ vectors
        diagonals = np.einsum("kii->ki", turned)
        gaps = diagonals[:, None] - diagonals[..., None]
        # Jacobi's angle for every pair at once. Pairs that no matrix tells apart stay put.
        stiffness = (gaps**2 - 4 * turned**2).sum(axis=0) + _NEGLIGIBLE**2
        angles = np.triu(np.arctan2(4 * (gaps * turned).sum(axis=0), stiffness), 1) / 4
        left, _, right = np.linalg.svd(np.eye(len(angles)) + angles - angles.T)
        vectors = vectors @ left @ right
    return vectors


def _dependence(
    rng: np.random.Generator, evaluate: Evaluator, modes: Modes, axes: HostArray
) -> float:
    """Swap coordinates between two points: if they are independent, the scores swap with them.

    This is the squared error of that, as a share of the squared distance between the scores.
    """
    noise = 1.5 * rng.normal(size=(2, _PAIRS, len(axes))) @ modes.heaviest[1].T
    first, second = rng.choice(modes.centres, (2, _PAIRS)) + noise
    swaps = rng.random(first.shape) < 0.5
    mixed = first + (swaps * np.linalg.solve(axes, (second - first).T).T) @ axes.T
    values, gradients = evaluate(np.concatenate([first, second, mixed]))
    inside = np.isfinite(values).reshape(3, -1).all(axis=0)
    one, other, actual = (gradients @ axes).reshape(3, *first.shape)
    errors = np.square(actual - np.where(swaps, other, one)).sum(axis=1)
    shares = np.fmin(errors / np.square(one - other).sum(axis=1), 1)[inside]
    return float(shares.mean()) if len(shares) >= _PAIRS // 4 else np.inf
