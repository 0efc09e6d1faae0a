"""Find the target's modes and scales from one starting point."""

import numpy as np
from scipy.special import chdtri

from blackjax_mfm.base import HostArray
from blackjax_mfm.exploration import laplace
from blackjax_mfm.exploration.climb import Evaluate, climb
from blackjax_mfm.exploration.cover import covering_gaussian
from blackjax_mfm.exploration.modes import Modes
from blackjax_mfm.problem import Space

_NEGLIGIBLE = 10.0  # nats of mass below the heaviest mode
_MAX_WAVES = 5
_SCOUT_ROUNDS = 60
_PATIENCE = 12  # summits in a row that add nothing


class _Outskirts:
    """Evaluates, and keeps the points at the edge of the bulk: they trace ridges and arms."""

    def __init__(self, evaluate: Evaluate, mode: laplace.Mode) -> None:
        self.evaluate, self.mode = evaluate, mode
        self.depth = chdtri(len(mode.centre), 1e-3) / 2
        self.points = np.zeros((0, len(mode.centre)))

    def __call__(self, points: HostArray) -> tuple[HostArray, HostArray]:
        values, gradients = self.evaluate(points)
        fall = (self.mode.height - values) / self.depth
        self.points = np.concatenate([self.points, points[(fall > 0.5) & (fall < 1)]])
        return values, gradients

    def widened(self, factor: HostArray) -> HostArray:
        """`factor` with more columns for the spread of the points, if there are enough."""
        count, dim = self.points.shape
        if count < 10 * dim:
            return factor
        # Scaled so that around a Gaussian mode they add its own covariance at most.
        offsets = (self.points - self.mode.centre) * np.sqrt(dim / (2 * self.depth * count))
        return np.concatenate([factor, offsets.T], axis=1)


def find_modes(
    rng: np.random.Generator, evaluate: Evaluate, starts: HostArray, space: Space
) -> tuple[Modes, HostArray, HostArray]:
    """The modes that hold mass, and the mean and factor of a Gaussian that covers them."""
    dim = space.dim
    home, _ = laplace.ascend(rng, evaluate, starts[0], np.eye(dim), rounds=50)
    _refuse_flat_directions(rng, evaluate, home, starts[0], space)
    modes = Modes.empty(dim).add(home)
    num_scouts = int(np.clip(2**15 // dim, 32, 1024))
    scouts = np.concatenate([starts[1:], _scatter(rng, starts[0], modes, num_scouts)])
    outskirts = _Outskirts(evaluate, home)
    for wave in range(_MAX_WAVES):
        summits, heights, _ = climb(outskirts, scouts, home.factor, _SCOUT_ROUNDS)
        # A wide mode can be far lower than a narrow one of the same mass.
        tall = heights > modes.heights.min() - _NEGLIGIBLE - 3 * dim
        known = len(modes.centres)
        modes, complete = _examine(rng, evaluate, modes, summits[tall], heights[tall])
        if not complete or (wave > 0 and len(modes.centres) == known):
            break
        scouts = _screen(rng, evaluate, starts[0], modes, num_scouts // 2)
    modes = modes.select(modes.log_masses >= modes.log_masses.max() - _NEGLIGIBLE)
    unlisted = summits[heights > modes.heights.min() - _NEGLIGIBLE - dim][: 0 if complete else None]
    blur = outskirts.widened(modes.heaviest[1])
    base = covering_gaussian(np.concatenate([modes.centres, unlisted]), blur, not complete)
    return modes._replace(complete=np.array(complete)), *base


def _radii(rng: np.random.Generator, least: float, most: float, count: int) -> HostArray:
    return np.exp(rng.uniform(np.log(least), np.log(most), (count, 1)))


def _scatter(rng: np.random.Generator, start: HostArray, modes: Modes, count: int) -> HostArray:
    """Points at every scale: in the user's units, and in those of the first mode."""
    near_start, near_mode = rng.normal(size=(2, count // 2, len(start)))
    near_start *= _radii(rng, 0.5, 200, count // 2)
    near_mode *= _radii(rng, 2, 300, count // 2)
    return np.concatenate([start + near_start, modes.centres[0] + near_mode @ modes.factors[0].T])


def _screen(
    rng: np.random.Generator, evaluate: Evaluate, start: HostArray, modes: Modes, count: int
) -> HostArray:
    """Scouts from where the density is higher than the known modes explain.

    One evaluation a point finds small basins that would be too dear to find by climbing.
    """
    dim, batch = len(start), 8 * count
    landmarks = np.concatenate([[start], modes.centres])
    reach = np.sqrt(np.mean((modes.centres - start) ** 2)) + np.sqrt(np.mean(modes.factors[0] ** 2))
    hubs = np.array([start, landmarks.mean(axis=0)])[rng.integers(2, size=2 * batch)]
    around = hubs + reach * _radii(rng, 0.4, 2, 2 * batch) * rng.normal(size=(2 * batch, dim))
    # A wide mode's tails hide a narrow one least on the far side of the start.
    towards = rng.dirichlet(np.ones(len(modes.centres)), 4 * batch) @ (modes.centres - start)
    beyond = start - rng.uniform(0.2, 1.2, (4 * batch, 1)) * towards
    beyond += reach * _radii(rng, 0.6, 1.4, 4 * batch) * rng.normal(size=(4 * batch, dim))
    first, second = landmarks[rng.integers(len(landmarks), size=(2, count))]
    in_line = first + rng.uniform(-3, 4, (count, 1)) * (second - first)
    in_line += rng.normal(size=(count, dim)) @ modes.factors[0].T
    points = np.concatenate([around, beyond, in_line, _scatter(rng, start, modes, batch)])
    values, _ = evaluate(points)
    fall = (modes.heights.max() - modes.heights[:, None] + modes.squared_distances(points) / 2).min(
        0
    )
    surprise = (values - modes.heights.max() + fall) / (fall + dim)
    chosen = np.argsort(-surprise)[: count // 2]
    return np.concatenate([points[chosen], points[rng.choice(len(points), count // 2)]])


def _examine(
    rng: np.random.Generator,
    evaluate: Evaluate,
    modes: Modes,
    summits: HostArray,
    heights: HostArray,
) -> tuple[Modes, bool]:
    """Add the summits that are new modes. Also says whether there was room for them all."""
    dim = summits.shape[1]
    capacity = np.clip(2**22 // dim**2, 4, 96)
    core = 1 + np.sqrt(dim)  # a squared distance within which two summits are one
    unseen = modes.squared_distances(summits).min(axis=0) > core
    tries = idle = 0
    while unseen.any() and idle < _PATIENCE:
        if len(modes.centres) >= capacity:
            return modes, False
        # Mostly the tallest; sometimes one at random, which favours large basins.
        waiting = np.flatnonzero(unseen)
        pick = rng.choice(waiting) if tries % 3 == 2 else waiting[heights[waiting].argmax()]
        mode, is_peak = laplace.ascend(rng, evaluate, summits[pick], modes.factors[0], rounds=6)
        tries, idle, unseen[pick] = tries + 1, idle + (1 if is_peak else _PATIENCE // 3), False
        if np.linalg.cond(mode.factor) > 1e15 * np.linalg.cond(modes.factors[0]) ** 0.5:
            continue
        extended = modes.add(mode)
        unseen &= extended.select(np.array([-1])).squared_distances(summits)[0] > core
        is_new = modes.squared_distances(mode.centre[None]).min() > core
        # A slope has endless points that are no mode; one counts only if it is the best yet.
        if is_new and mode.log_mass > modes.log_masses.max() - (_NEGLIGIBLE if is_peak else -1):
            modes, idle = extended, 0
    return modes, True


def _refuse_flat_directions(
    rng: np.random.Generator, evaluate: Evaluate, mode: laplace.Mode, start: HostArray, space: Space
) -> None:
    def refuse(direction: HostArray, alternative: str = "") -> None:
        involved = np.flatnonzero(np.abs(direction) > np.abs(direction).max() / 4)
        names = ", ".join(space.coordinate_names[i] for i in involved[:6])
        raise ValueError(
            f"the log density is flat or rising along {names}, so it is improper and has no "
            f"draws. Add a prior or bounds there{alternative}."
        )

    scales = np.linalg.norm(mode.factor, axis=1)
    if not scales.max() < laplace.WIDEST:
        refuse(np.nan_to_num(scales))
    axes, lengths, _ = np.linalg.svd(mode.factor / scales[:, None])
    directions = np.concatenate([np.eye(space.dim), [axes[:, 0], (mode.centre - start) / scales]])
    directions = np.concatenate([directions, -directions])[np.tile(directions.any(axis=1), 2)]
    directions /= np.linalg.norm(directions, axis=1, keepdims=True)
    # Off centre, because a proper density can be unbounded along a line of symmetry.
    origin = mode.centre + mode.factor @ rng.normal(size=space.dim) / np.sqrt(space.dim) / 4
    level = evaluate(origin[None])[0][0]
    for distance in (1e3, 1e7):
        if len(directions) and np.isfinite(level):
            directions = directions[
                evaluate(origin + distance * directions * scales)[0] > level - 1
            ]
    if len(directions) and np.isfinite(level):
        refuse(directions[0])
    if lengths[-1] < lengths[0] * max(30 * np.finfo(space.dtype).eps, 1e-7):
        remedy = "reparametrise" if space.dtype == np.float64 else "enable x64 (jax_enable_x64)"
        refuse(axes[:, 0], f"; if it is only very long and thin, {remedy}")
