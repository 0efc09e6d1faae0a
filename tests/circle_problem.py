"""An angle that peaks where its interval wraps, a flat angle, and two modes on a line."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
from scipy.special import i0, i1
from support import assert_expectation

import blackjax_mfm as bm

KEY = jax.random.key(0)
KAPPA, WEIGHTS, CENTRES = 8.0, np.array([0.7, 0.3]), np.array([4.0, -4.0])
START = {"angle": 0.0, "flat": 7.0, "x": 0.0}  # on its interval's end, and outside it
OPTIONS = {
    "bounds": ({"angle": 0, "flat": -1, "x": None}, {"angle": 2 * np.pi, "flat": 1, "x": None}),
    "periodic": {"angle": True, "flat": True, "x": False},
}
LOG_EVIDENCE = np.log(2 * np.pi * i0(KAPPA) * 2 * np.sqrt(np.pi / 2))


def logdensity_fn(p):
    modes = np.log(WEIGHTS).astype("f") - 2 * (p["x"] - CENTRES.astype("f")) ** 2
    return KAPPA * jnp.cos(p["angle"]) + jax.nn.logsumexp(modes)


@functools.cache
def shared_result():
    return bm.sample(KEY, logdensity_fn, START, **OPTIONS)


def exact_draws(shape, share=WEIGHTS[0]):
    rng = np.random.default_rng(0)
    return {
        "angle": rng.vonmises(0, KAPPA, shape) % (2 * np.pi),
        "flat": rng.uniform(-1, 1, shape),
        "x": np.where(rng.random(shape) < share, *CENTRES) + rng.normal(0, 0.5, shape),
    }


def assert_right_draws(draws):
    angle, flat, x = (np.asarray(draws[name]) for name in START)
    assert ((angle >= 0) & (angle < 2 * np.pi) & (np.abs(flat) <= 1)).all()
    values = np.stack([np.cos(angle), np.sin(angle), flat, flat**2, x > 0], axis=-1)
    assert_expectation(values, [i1(KAPPA) / i0(KAPPA), 0, 0, 1 / 3, WEIGHTS[0]])
