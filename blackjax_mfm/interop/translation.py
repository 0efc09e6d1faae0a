"""What the sampler needs to know of a model, whichever library it was written in."""

import dataclasses
import itertools
from collections.abc import Callable, Mapping
from typing import Any

import jax
import numpy as np
from jaxtyping import Array, PRNGKeyArray

from blackjax_mfm.base import Base, HostArray, LogDensityFn
from blackjax_mfm.problem import map_rows, shared_jit

Variables = dict[str, Array]

TRIAL_DRAWS = 1024  # notice any cut in a prior that moves the log evidence by a few thousandths
START_ATTEMPTS = 100  # as many as NumPyro makes
START_RADIUS = 2.0  # Stan's and NumPyro's spread of starts, in unconstrained coordinates


@dataclasses.dataclass(frozen=True)
class Translation:
    """A position is the library's unconstrained variables; values are what the user named."""

    logdensity_fn: LogDensityFn
    start: Variables
    postprocess: Callable[[PRNGKeyArray, Variables], Variables]  # a position's values
    log_likelihood: Callable[[Variables, Variables], Variables]  # of a position and its values
    # Built on request, since that takes draws. None if it is improper or cannot be drawn.
    prior: Callable[[], Base | None]
    observed: dict[str, HostArray]
    free: dict[str, str]  # the values that are continuous variables, each with its position's name
    labels: dict[str, Any]  # ArviZ's `coords` and `dims`
    notes: list[str]  # warnings that follow from the model alone
    # Entries of the position that go round from -pi to pi, each with the values that equal it.
    angles: Mapping[str, list[str]]


def find_start(logdensity_fn: LogDensityFn, guess: Any, rng: np.random.Generator) -> Any:
    """`guess`, or failing that a point near it, where the density and its gradient are finite."""

    def nearby(_: int) -> Any:
        return jax.tree.map(
            lambda x: (x + rng.uniform(-START_RADIUS, START_RADIUS, x.shape)).astype(x.dtype), guess
        )

    try:
        evaluate = shared_jit(jax.value_and_grad(logdensity_fn), guess)
        evaluate(guess)
    except (ValueError, NotImplementedError):
        # No reverse derivative, which is for `sample` to judge. Any other error comes again below.
        evaluate = shared_jit(logdensity_fn, guess)
    for position in itertools.chain([guess], map(nearby, range(START_ATTEMPTS))):
        if all_finite(evaluate(position)):
            return position
    return guess  # `sample` says what is wrong with it


def all_finite(tree: Any) -> bool:
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree))


def is_supported(logdensity_fn: LogDensityFn, draws: Any) -> bool:
    """False if a draw has overflowed, or lies where the density is zero."""
    return all_finite(draws) and all_finite(map_rows(logdensity_fn, draws))


def point_mass_note(name: str) -> str:
    return (
        f"{name!r} has a prior with point masses (censored or hurdle), which a sampler of "
        "densities never visits: the draws and log_evidence cover only its continuous part. "
        "Sample an uncensored variable and clip it in a deterministic, or sum over the hurdle."
    )
