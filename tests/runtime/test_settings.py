"""The caller's JAX and BLAS settings neither break a run nor are changed by it."""

import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import on_sharded_data
import pytest
import threadpoolctl
from support import assert_expectation

import blackjax_mfm as bm
from blackjax_mfm.runtime import sparing_blas


def normal(x):
    return -jnp.sum(x**2) / 2


@pytest.mark.parametrize(
    "setting",
    [
        lambda: jax.debug_nans(True),
        lambda: jax.numpy_dtype_promotion("strict"),
        lambda: jax.numpy_rank_promotion("raise"),
        lambda: jax.default_prng_impl("rbg"),
    ],
    ids=["debug_nans", "strict types", "strict ranks", "rbg"],
)
def test_runs_under_a_setting(setting):
    bm.sample(jax.random.PRNGKey(0), normal, np.zeros(2))
    with setting():
        key = jax.random.PRNGKey(0)
        result = bm.sample(key, normal, np.zeros(2))
        assert result.diagnostics["rhat"].max() < 1.05
        (states, parameters), _ = bm.adaptation(normal).run(key, np.zeros(2))
        kernel = bm.mfm(normal, **parameters)
        assert jnp.isfinite(kernel.init(jnp.zeros(2)).logdensity)
        states, _ = jax.jit(jax.vmap(kernel.step))(jax.random.split(key, 256), states)
    assert_expectation(result.samples**2, 1)
    assert_expectation(states.position[:, None] ** 2, 1)


def test_overlapping_runs_restore_the_blas_threads():
    def threads():
        return {
            i["num_threads"] for i in threadpoolctl.threadpool_info() if i["user_api"] == "blas"
        }

    with threadpoolctl.threadpool_limits(2, "blas"):
        first, second = sparing_blas(2), sparing_blas(2)
        first.__enter__(), second.__enter__()
        first.__exit__(None, None, None)
        assert threads() == {1}
        second.__exit__(None, None, None)
        assert threads() == {2}


@pytest.mark.slow
def test_sharded_data_stay_on_their_devices():
    subprocess.run([sys.executable, on_sharded_data.__file__], check=True, timeout=400)
