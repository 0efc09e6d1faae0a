"""The calls behind the version 4 files in data/: one for each kind of flow.

`KIND_flow_v4.npz` is the run's flow, and each row of `KIND_flow_v4_log_probs.txt` a point and the
flow's log density there. `KIND_finished_v4.npz` is the run's checkpoint; the steered one takes
10 MB, and is left out. All are from 8edc728.
"""

import jax
import jax.numpy as jnp
import numpy as np
from jax.scipy import stats

import blackjax_mfm as bm

KEY = jax.random.key(0)
CENTRES = np.array([[-9.0, 4, 7, -3] * 3, [8, -6, -5, 9] * 3])


def two_modes(x):
    terms = stats.norm.logpdf(x, CENTRES[:, :2] / 2).sum(axis=1)
    return jax.nn.logsumexp(terms + np.log([0.7, 0.3]))


def wells(x):
    return jnp.logaddexp(stats.norm.logpdf(x, -3), stats.norm.logpdf(x, 3)).sum()


def coupled_wells(x):
    return jnp.sum(4 * x**2 - x**4) + x[1:] @ x[:-1] / 5


def far_groups(x):
    return jax.nn.logsumexp(stats.t.logpdf(x - CENTRES, 2).sum(axis=1) + np.log([0.7, 0.3]))


def skewed_chain(x):
    y = x + jnp.sqrt(1 + x**2) / 4
    noise = jnp.append(y[0], (y[1:] - 0.6 * y[:-1]) / 0.8)
    return jnp.sum(stats.norm.logpdf(noise) + jnp.log1p(x / jnp.sqrt(1 + x**2) / 4))


def funnel(x):
    return stats.norm.logpdf(x[0], 0, 2) + stats.norm.logpdf(x[1:], 0, jnp.exp(x[0] / 2)).sum()


def angles(x):
    return 4 * jnp.cos(x[0]) + 2 * jnp.cos(x[1] - x[0])


def narrow_in_a_box(x):
    """One float of a position moves this by more than a checkpoint allows for rounding."""
    return stats.norm.logpdf(x, np.array([0.3, 17]), 0.002).sum()


# The log density, its dimension, and the options.
KINDS = {
    "mixture": (two_modes, 2, {}),
    "marginals": (wells, 6, {}),
    "groups": (far_groups, 12, {}),
    "warp": (skewed_chain, 64, {}),
    "noncentring": (funnel, 4, {}),
    "steered": (coupled_wells, 16, {"num_steps": 96, "field_width": 16}),
    "periodic": (angles, 2, {"bounds": (0, 2 * np.pi), "periodic": True}),
    "boxed": (narrow_in_a_box, 2, {"bounds": ([-100, -3], [100, 50])}),
}


def run(kind, checkpoint, num_samples=8):
    logdensity_fn, dim, options = KINDS[kind]
    options = {"num_chains": 128, "field_width": 8, "num_samples": num_samples} | options
    return bm.sample(KEY, logdensity_fn, np.full(dim, 0.1), checkpoint=checkpoint, **options)
