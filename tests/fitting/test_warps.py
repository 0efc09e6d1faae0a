import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_evidence, assert_expectation

import blackjax_mfm as bm
from blackjax_mfm.fitting import Draws, fit_warp
from blackjax_mfm.flows import Warp


def test_the_inverse_the_volume_and_the_score_agree_with_autodiff(x64):
    origin, log_scale, skew, log_power, y = jnp.asarray(
        np.random.default_rng(0).normal(size=(5, 3))
    )
    warp = Warp(origin, jnp.exp(log_scale), skew / 2, log_power / 3)
    x, log_det = warp.outward(y)
    np.testing.assert_allclose(warp.inward(x)[0], y)
    jacobian = jax.jacfwd(lambda y: warp.outward(y)[0])(y)
    np.testing.assert_allclose(log_det, jnp.linalg.slogdet(jacobian)[1])
    score = jax.grad(lambda y: jnp.sin(warp.outward(y)[0]).sum() + warp.outward(y)[1])(y)
    np.testing.assert_allclose(warp.inward_score(x, jnp.cos(x)), score)


def test_skewed_draws_are_made_symmetric_and_normal_ones_are_left_alone():
    normal, shares = np.random.default_rng(0).normal(size=(4096, 40)), np.ones((1, 4096))
    chains, skewed = np.arange(4096) % 256, np.exp(normal / 5)
    assert fit_warp(Draws(normal, chains), shares) is None
    y = fit_warp(Draws(skewed, chains), shares).inward(skewed)[0]
    assert abs(np.mean(((y - y.mean(axis=0)) / y.std(axis=0)) ** 3)) < 0.15  # it was 0.61


@pytest.mark.slow
def test_a_skewed_and_correlated_target_gets_a_warp_that_is_stored(tmp_path):
    dim, path = 100, tmp_path / "run.npz"

    def logdensity_fn(x):
        """A Gaussian chain, seen through a map of each coordinate."""
        y = x + jnp.sqrt(1 + x**2) / 4
        noise = jnp.append(y[0], (y[1:] - 0.6 * y[:-1]) / 0.8)
        log_slopes = jnp.log1p(x / jnp.sqrt(1 + x**2) / 4)
        return jnp.sum(jax.scipy.stats.norm.logpdf(noise) + log_slopes) - (dim - 1) * np.log(0.8)

    result, again = (
        bm.sample(jax.random.key(0), logdensity_fn, np.zeros(dim), checkpoint=path) for _ in "12"
    )
    flow = result.parameters["flow"]
    assert flow.whitening.warp is not None and result._measurements.flow_ess > 0.3
    assert_evidence(result, 0, largest_error=0.03)
    assert_expectation(result.samples < -1 / np.sqrt(15), 0.5)
    assert again.log_evidence == result.log_evidence
    flow.save(tmp_path / "flow")
    assert eqx.tree_equal(bm.Flow.load(tmp_path / "flow"), flow)
