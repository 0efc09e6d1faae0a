"""A posterior with a costly likelihood: an equal mixture of two linear regressions."""

import math

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy.stats import norm
from jaxtyping import Array, Float

from blackjax_mfm.targets import Target

PRIOR_SCALE = 2.0

# Four coefficients for each component, intercept first, then the shared log noise sd.
_TRUTH = np.array([1.0, 0.8, -0.5, 0.3, -1.0, -0.4, 0.7, 1.0, -0.5])


def mixture_of_regressions(num_rows: int = 4000) -> Target:
    """Swapping the components leaves the density unchanged, so each mode weighs exactly 0.5."""
    rng = np.random.default_rng(0)
    features = np.vstack([np.ones(num_rows), rng.normal(size=(3, num_rows))])
    means = np.where(rng.random(num_rows) < 0.5, _TRUTH[:4] @ features, _TRUTH[4:8] @ features)
    response = jnp.asarray(means + np.exp(_TRUTH[8]) * rng.normal(size=num_rows))
    design = jnp.asarray(features)

    def logdensity_fn(x: Float[Array, " 9"]) -> Float[Array, ""]:
        first = (response - x[:4] @ design) * jnp.exp(-x[8])
        second = (response - x[4:8] @ design) * jnp.exp(-x[8])
        rows = jnp.logaddexp(-(first**2) / 2, -(second**2) / 2)
        normaliser = num_rows * (x[8] + math.log(2 * math.sqrt(2 * math.pi)))
        return jnp.sum(rows) - normaliser + jnp.sum(norm.logpdf(x, scale=PRIOR_SCALE))

    return Target(
        dim=len(_TRUTH),
        logdensity_fn=logdensity_fn,
        mode_indicators=lambda x: x[:1] > x[4:5],
        mode_weights=np.array([0.5]),
    )


def log_evidence(target: Target, num_draws: int = 65_536) -> tuple[float, float]:
    """Log Z and its standard error, by importance sampling from a Laplace fit to one mode."""
    from scipy import stats  # slow to import, and no timed run needs it

    score, hessian = map(
        jax.jit, (jax.grad(target.logdensity_fn), jax.hessian(target.logdensity_fn))
    )
    mode = _TRUTH
    for _ in range(8):
        covariance = np.linalg.inv(-np.asarray(hessian(mode), float))
        mode = mode + covariance @ np.asarray(score(mode))
    # Student tails keep the weights bounded.
    proposal = stats.multivariate_t(mode, covariance, df=20, seed=0)
    draws = proposal.rvs(num_draws)
    logdensity = jax.lax.map(target.logdensity_fn, jnp.asarray(draws), batch_size=64)
    log_weights = np.asarray(logdensity, float) - proposal.logpdf(draws)
    weights = np.exp(log_weights - log_weights.max())
    one_mode = log_weights.max() + np.log(weights.mean())
    return float(one_mode + np.log(2)), float(weights.std() / weights.mean() / np.sqrt(num_draws))
