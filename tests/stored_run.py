"""The call behind the checkpoints in data/. As a script: CHECKPOINT COMPILATION_CACHE."""

import signal
import sys

import jax
import jax.numpy as jnp
from jax.scipy.stats import norm

import blackjax_mfm as bm

KEY = jax.random.key(0)
START = {"rate": 1.0, "x": 0.0}
OPTIONS = {
    "num_chains": 128,
    "num_samples": 50,
    "num_steps": 64,
    "field_width": 8,
    "bounds": ({"rate": 0, "x": None}, None),
}


def logdensity_fn(p):
    modes = jnp.log(jnp.array([0.7, 0.3])) + norm.logpdf(p["x"], jnp.array([-6.0, 6.0]))
    return jax.nn.logsumexp(modes) + 4 * jnp.log(p["rate"]) - p["rate"]


def oblique_logdensity_fn(x):
    y = jnp.array([x[0] + x[1], x[0] - 2 * x[1]])
    return jnp.sum(y - jnp.exp(y))


if __name__ == "__main__":
    # A parent that runs in the background hands down an ignored SIGINT.
    signal.signal(signal.SIGINT, signal.default_int_handler)
    jax.config.update("jax_compilation_cache_dir", sys.argv[2])
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.1)
    bm.sample(KEY, logdensity_fn, START, checkpoint=sys.argv[1], **OPTIONS)
