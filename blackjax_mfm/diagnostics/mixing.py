"""Convergence checks for many short chains. Draws are shaped (chain, draw, quantity)."""

from collections.abc import Iterator

import numpy as np
from jaxtyping import Bool

from blackjax_mfm.base import HostArray

_SUPERCHAINS = 16  # enough for a variance between them, with 8 of the usual 128 chains in each
_NOISE_ERRORS = 3  # the worst of many quantities seldom strays further by chance
_TAIL = 0.005  # clipped at each end: just over one chain of 256, which alone decides nothing
_HELD_VARIANCE = 0.2  # of the rest's, which widens a standard deviation by a tenth
_THINNING = 4  # neighbouring draws place that quantile no better
_MOST_DIRECTIONS = 256  # beyond this, the chains are too few to find the slowest
_COLUMNS = 64  # quantities handled at once


def nested_rhat(draws: HostArray) -> HostArray:
    """Nested R-hat (Margossian et al. 2024) for each quantity: 1 if chains forget their start.

    Plain R-hat stays above 1 for short chains however many there are. Here a superchain is a
    group of chains whose first draws lie close together, and its later draws are pooled.
    What noise alone would give, at three standard errors, is taken off.
    """
    size = len(draws) // _SUPERCHAINS
    results = []
    for block in _clipped_blocks(draws):
        order = np.argsort(block[:, 0], axis=0)
        order = order[np.linspace(0, len(order) - 1, size * _SUPERCHAINS).round().astype(int)]
        means = np.take_along_axis(block[:, 1:].mean(axis=1), order, 0)
        means = means.reshape(_SUPERCHAINS, size, -1)
        among_members = means.var(axis=1, ddof=min(size - 1, 1)).mean(axis=0)
        noise = among_members / size * (1 + _NOISE_ERRORS * np.sqrt(2 / (_SUPERCHAINS - 1)))
        between = np.maximum(means.mean(axis=1).var(axis=0, ddof=1) - noise, 0)
        within = among_members + block[:, 1:].var(axis=1).mean(axis=0)
        results.append(np.sqrt(1 + between / np.maximum(within, 1e-300)))
    return np.concatenate(results)


def effective_draws(draws: HostArray) -> float:
    """The least effective sample size of any quantity, or along the slowest direction."""
    least = _effective_draws(draws)
    if draws.shape[2] > _MOST_DIRECTIONS:
        return least
    # A mode that lies across the axes hardly shows in any one coordinate. Half the chains find
    # the direction and the others measure it, or noise alone would make it look slow.
    points = np.asarray(draws[::2], float)
    points = (points - points.mean(axis=(0, 1))) / (scale := points.std(axis=(0, 1)) + 1e-300)
    values, vectors = np.linalg.eigh(np.tensordot(points, points, ((0, 1), (0, 1))))
    white = vectors / np.sqrt(np.maximum(values, 1e-12 * values[-1] + 1e-300))
    axis = white @ np.linalg.svd(points.mean(axis=1) @ white, full_matrices=False)[2][0] / scale
    others = next(_clipped_blocks(draws @ axis[:, None]))[1::2]
    return min(least, _effective_draws(others) * len(draws) / len(others))


def _effective_draws(draws: HostArray) -> float:
    """From the spread of the chains' means."""
    ratios = (
        block.var(axis=(0, 1)) / np.maximum(block.mean(axis=1).var(axis=0), 1e-300)
        for block in _clipped_blocks(draws)
    )
    return float(min(np.inf, *(len(draws) * x.min() for x in ratios)))


def held_chains(draws: HostArray) -> Bool[np.ndarray, " chain"]:
    """Those that the clipping hides, though they stay so far out as to distort a variance."""
    is_held = np.zeros(len(draws), bool)
    for start, block in zip(_starts(draws), _clipped_blocks(draws), strict=True):
        medians = np.median(draws[:, :, start : start + _COLUMNS], axis=1)
        is_beyond = (medians < block.min(axis=(0, 1))) | (medians > block.max(axis=(0, 1)))
        added = np.mean(is_beyond * np.square(medians - block.mean(axis=(0, 1))), axis=0)
        is_held |= is_beyond[:, added > _HELD_VARIANCE * block.var(axis=(0, 1))].any(axis=1)
    return is_held


def _starts(draws: HostArray) -> range:
    return range(0, draws.shape[2], _COLUMNS)


def _clipped_blocks(draws: HostArray) -> Iterator[HostArray]:
    """One far excursion, in a heavy tail or a very light mode, says little of how the rest mix."""
    for start in _starts(draws):
        block = np.asarray(draws[:, :, start : start + _COLUMNS], float)
        yield np.clip(block, *np.quantile(block[:, ::_THINNING], [_TAIL, 1 - _TAIL], axis=(0, 1)))


def widest_projection(draws: HostArray) -> HostArray:
    """The draws along the first draws' leading axis, where modes overlap least."""
    first = np.asarray(draws[:, 0], float)
    centre, spread = first.mean(axis=0), first.std(axis=0) + 1e-300
    axis = np.linalg.svd((first - centre) / spread, full_matrices=False)[2][0] / spread
    return np.stack([(chain - centre) @ axis for chain in draws])


def longest_standstill(draws: HostArray) -> HostArray:
    """For each chain, the most steps in a row that left it exactly where it was."""
    run = longest = np.zeros(len(draws), int)
    for step in range(1, draws.shape[1]):
        run = (run + 1) * (draws[:, step] == draws[:, step - 1]).all(axis=1)
        longest = np.maximum(longest, run)
    return longest
