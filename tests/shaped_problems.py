"""Posteriors whose peaks say little of their modes."""

import jax.numpy as jnp
import numpy as np

import blackjax_mfm as bm


def wedge(key):
    """Log-concave, on a thin part of a simplex."""

    def logdensity_fn(x):
        is_inside = (x.sum() < 1) & (jnp.abs(x[0] - x[1]) < 0.05 * x[2]) & (x[3] < x[2])
        return jnp.where(is_inside, -8 * jnp.sum((x - 0.5) ** 2), -jnp.inf)

    return bm.sample(key, logdensity_fn, np.array([0.2, 0.2, 0.3, 0.1]), bounds=(0, 1))


def particles(key, dim):
    """A stiff triangle. Its two mirror images are apart in a plane, and joined in space."""

    def logdensity_fn(x):
        sides = jnp.linalg.norm(x - jnp.roll(x, 1, axis=0), axis=1)
        stretches = (sides - jnp.array([1.0, 1.2, 1.4])) / 0.05
        return -(stretches @ stretches + jnp.sum(x.mean(axis=0) ** 2) / 0.25) / 2

    return bm.sample(key, logdensity_fn, np.eye(3, dim))


def unit_vector(key, dim=3):
    """Two opposite directions, whose cones meet at the peak of the normal behind them."""
    import numpyro

    def model():
        raw = numpyro.sample("raw", numpyro.distributions.Normal().expand([dim]).to_event(1))
        direction = numpyro.deterministic("direction", raw / jnp.linalg.norm(raw))
        along = direction.sum() / np.sqrt(dim)
        numpyro.factor("data", jnp.logaddexp(40 * along + np.log(0.82), -40 * along + np.log(0.18)))

    return bm.interop.sample_numpyro(key, model)
