"""What a hard problem consists of, and the ways to measure draws against its answer."""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
from jaxtyping import Array, ArrayLike, Bool, Float, Int

Scalar = Float[Array, ""]
Vector = Float[Array, " dim"]
Draws = Float[np.ndarray, "draws dim"]


class Answer(NamedTuple):
    log_evidence: float | None  # None where it is not known
    error: Callable[[Draws], float]


@dataclass(frozen=True, eq=False)
class Problem:
    """Draws are right if `solve().error(draws)` is under `tol`.

    The answer is worked out on request, so that a benchmark can stop its clock first. With a
    NumPyro `model`, sample that, and measure the draws of its site "means".
    """

    logdensity_fn: Callable[[Vector], Scalar]
    position: Float[np.ndarray, " dim"]
    solve: Callable[[], Answer]
    tol: float
    bounds: tuple[ArrayLike, ArrayLike] | None = None
    periodic: Bool[np.ndarray, " dim"] | None = None
    model: Callable[[], None] | None = None


def total_variation(cells: Int[ArrayLike, " draws"], weights: Float[np.ndarray, " cells"]) -> float:
    shares = np.bincount(cells, minlength=len(weights)) / np.size(cells)
    return float(np.abs(shares - weights).sum() / 2)


def worst_share(events: Bool[ArrayLike, "draws ..."], chances: ArrayLike) -> float:
    """The largest gap between how often an event occurs and how often it should."""
    return float(np.abs(np.asarray(events).mean(axis=0) - chances).max())


def worst_moment(draws: Draws, points: Draws, law: Float[np.ndarray, " points"]) -> float:
    """The largest error of a mean or an sd, in sds of the weighted `points`."""
    means = law @ points
    sds = np.sqrt(law @ (points - means) ** 2)
    return float(np.abs([(draws.mean(axis=0) - means) / sds, draws.std(axis=0) / sds - 1]).max())
