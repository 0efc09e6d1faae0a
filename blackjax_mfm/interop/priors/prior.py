"""What the sampler needs to know of a prior, however it was stated."""

from collections.abc import Callable
from typing import Any, NamedTuple

from jaxtyping import PRNGKeyArray, PyTree

from blackjax_mfm.base import Base, HostArray, Scalar


class Prior(NamedTuple):
    """A position becomes the likelihood's argument by `constrain`, and then by `complete`."""

    start: PyTree
    bounds: tuple[PyTree, PyTree]
    periodic: PyTree
    base: Base | None  # None: uniform within the bounds
    constrain: Callable[[PyTree], tuple[PyTree, Scalar]]  # in JAX; also gives the log density
    complete: Callable[[PyTree], Any]  # in NumPy or JAX, as the likelihood is
    restate: Callable[[PyTree], PyTree]  # both, for positions on a leading axis
    restate_periods: Callable[[dict[str, Any]], dict[str, Any]]


class Factor(NamedTuple):
    """One named distribution, over a leaf of the position."""

    draws: HostArray  # a few, on a leading axis
    lower: Any
    upper: Any
    is_circular: bool
    is_uniform: bool
    constrain: Callable[[Any], tuple[Any, Scalar]]  # the parameter, and the leaf's log density
    draw: Callable[[PRNGKeyArray], Any]


def refusal(name: str, fault: str) -> ValueError:
    return ValueError(f"the prior of {name!r} {fault}")


DISCRETE = (
    "is discrete, or has point masses, and only continuous parameters can be sampled. Sum over it "
    "in the likelihood, or fix it with a plain number."
)
IMPROPER = "is improper, or its parameters are out of range, so it gives no evidence."
FEW_DRAWS = 64  # to start from
