"""Types shared by every layer."""

from collections.abc import Callable
from typing import NamedTuple

from jaxtyping import Array, Float, PRNGKeyArray, PyTree

Scalar = Float[Array, ""]
Vector = Float[Array, " dim"]
Points = Float[Array, "points dim"]
LogDensityFn = Callable[[PyTree], Scalar]


class Base(NamedTuple):
    """Where tempering starts: a log density, and a function from a key to one draw of it."""

    logdensity_fn: LogDensityFn
    sample_fn: Callable[[PRNGKeyArray], PyTree]
