"""The microlensing event OGLE-2014-BLG-0939, seen from the ground and by Spitzer.

The data (Yee et al. 2015, ApJ 802, 76) are not distributed here. Set `OB140939` to a table with the
columns site (0 or 1), day, flux and its error; and then the source's shift along and across its
path, for a unit of northern and of eastern parallax.
"""

import os

import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from benchmarks.hard.problem import Answer, Draws, Problem, Scalar, Vector, worst_share

_LOWER, _UPPER = np.array([2456800, -2, 5, -2, -2.0]), np.array([2456870, 2, 100, 2, 2.0])
# From quadrature over the impact parameter, with importance sampling in the other four.
_LOG_EVIDENCE, _POSITIVE, _TAILS = -365.807, 0.620, (0.0274, 0.0132)
_TAIL_START = 1.2

Table = Float[np.ndarray, "times 8"]


def parallax() -> Problem:
    """Two mirror modes, each with a long curved tail.

    The position is the peak's day, the impact parameter, the time scale, and the two parallaxes.
    """
    if not (path := os.environ.get("OB140939")):
        raise FileNotFoundError("set OB140939 to the table of the event's fluxes")
    table = np.loadtxt(path)
    sites = [table[table[:, 0] == site] for site in (0, 1)]

    def logdensity_fn(x: Vector) -> Scalar:
        return sum(_fit(x, rows) for rows in sites) - np.log(_UPPER - _LOWER).sum()

    def error(draws: Draws) -> float:
        in_tails = draws[:, 1:2] * [1, -1] > _TAIL_START
        return max(worst_share(draws[:, 1] > 0, _POSITIVE), 3 * worst_share(in_tails, _TAILS))

    position, answer = np.array([2456836, 0.5, 20, 0.1, 0.1]), Answer(_LOG_EVIDENCE, error)
    return Problem(logdensity_fn, position, lambda: answer, 0.025, (_LOWER, _UPPER))


def _fit(x: Vector, rows: Table) -> Scalar:
    """Minus half of chi squared, with the site's source and blend fluxes at their best."""
    days, fluxes, errors = rows[:, 1:4].T
    along, across = x[3] * rows[:, 4:6].T + x[4] * rows[:, 6:8].T
    squares = ((days - x[0]) / x[2] + along) ** 2 + (x[1] + across) ** 2
    magnifications, weights = (squares + 2) / jnp.sqrt(squares * (squares + 4)), errors**-2
    curve, data = (y - y @ weights / weights.sum() for y in (magnifications, fluxes))
    return ((curve @ (data * weights)) ** 2 / (curve**2 @ weights) - data**2 @ weights) / 2
