"""The targets of the comparison, the wide start each peer is given, and the right answers."""

from dataclasses import dataclass

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from benchmarks import regression
from blackjax_mfm import targets

# Each is wide enough to cover every mode: a hint that the user of a peer has to supply.
BASE_SCALES = {
    "gmm-40": 30.0,
    "two-modes": 4.0,
    "many-well": 2.0,
    "regression": regression.PRIOR_SCALE,
}


@dataclass(frozen=True)
class Problem:
    """A target, and a centred Gaussian base of sd `base_scale` to start from."""

    name: str
    target: targets.Target
    base_scale: float

    def sample_base(self, key: PRNGKeyArray, n: int) -> Float[Array, "n dim"]:
        return self.base_scale * jax.random.normal(key, (n, self.target.dim))


def load(name: str) -> Problem:
    factory = regression.mixture_of_regressions if name == "regression" else targets.BY_NAME[name]
    return Problem(name, factory(), BASE_SCALES[name])


def reference_log_evidence(problem: Problem) -> float:
    """Takes seconds for the regression: call it after the timed part."""
    if problem.name == "regression":
        return regression.log_evidence(problem.target)[0]
    return problem.target.log_evidence


def reference_weights(problem: Problem) -> Float[np.ndarray, " modes"]:
    """Expectations of the mode indicators. Call it after the timed part."""
    target = problem.target
    if problem.name != "gmm-40":
        return target.mode_weights
    # Some components overlap, so a region's mass is not its component's weight: integrate.
    axis = jnp.linspace(-48, 48, 1200)

    def row_mass(height: Float[Array, ""]) -> Float[Array, " modes"]:
        row = jnp.stack([axis, jnp.full_like(axis, height)], axis=1)
        return jnp.exp(jax.vmap(target.logdensity_fn)(row)) @ jax.vmap(target.mode_indicators)(row)

    mass = np.asarray(jax.lax.map(row_mass, axis), float).sum(0)
    return mass / mass.sum()
