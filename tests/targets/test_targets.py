import jax
import numpy as np
import pytest
from scipy.stats import multivariate_normal
from support import z_scores

from blackjax_mfm import targets


@pytest.mark.parametrize("name", [name for name in targets.BY_NAME if name != "cox"])
def test_exact_draws_belong_to_the_density(name):
    target = targets.BY_NAME[name]()
    x = target.sample(jax.random.key(0), 20_000)
    values, scores = jax.jit(jax.vmap(jax.value_and_grad(target.logdensity_fn)))(x)
    # Stein's identity ties the draws to the density without using its constant.
    assert np.abs(z_scores(scores * x, -1)).max() < 4.5
    error = np.sqrt(target.mode_weights * (1 - target.mode_weights) / len(x))
    assert (np.abs(target.estimate_weights(x) - target.mode_weights) < 4.5 * error).all()
    if target.mean_logdensity is not None:
        assert abs(z_scores(values, target.mean_logdensity)) < 4


def test_known_constants():
    wells, field = targets.many_well(), targets.allen_cahn()
    found = [wells.log_evidence, wells.mode_weights[0], wells.mean_logdensity]
    np.testing.assert_allclose(found, [164.6957, 0.8443, 137.198], atol=6e-4)
    np.testing.assert_allclose(
        [field.log_evidence, field.mean_logdensity], [-119.870, -50.233], atol=6e-4
    )


@pytest.mark.parametrize("make", [targets.sixteen_modes, lambda: targets.allen_cahn(2)])
def test_log_evidence_by_quadrature(make):
    target, (axis, spacing) = make(), np.linspace(-20, 20, 1001, retstep=True)
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    total = jax.nn.logsumexp(jax.jit(jax.vmap(target.logdensity_fn))(grid)) + 2 * np.log(spacing)
    assert total == pytest.approx(target.log_evidence, abs=1e-3)


def test_cox_density_is_prior_times_poisson_likelihood(x64):
    target = targets.log_gaussian_cox([[0.1, 0.1], [0.2, 0.3], [1.0, 0.0]], grid_size=2)
    cells = np.array([[0, 0], [0, 1], [1, 0], [1, 1]])
    covariance = 1.91 * np.exp(-np.linalg.norm(cells[:, None] - cells, axis=-1) * 33 / 2)
    x, counts, mean = np.array([0.5, -1, 2, 0]), np.array([2, 0, 1, 0]), np.log(3) - 1.91 / 2
    prior = multivariate_normal(np.full(4, mean), covariance).logpdf(x)
    value, gradient = jax.value_and_grad(target.logdensity_fn)(x)
    assert value == pytest.approx(prior + counts @ x - np.exp(x).sum() / 4)
    np.testing.assert_allclose(
        gradient, np.linalg.solve(covariance, mean - x) + counts - np.exp(x) / 4
    )


def test_simulated_pattern_follows_its_seed():
    values = [
        targets.log_gaussian_cox(grid_size=5, seed=s).logdensity_fn(np.ones(25)) for s in (0, 0, 1)
    ]
    assert values[0] == values[1] != values[2]


@pytest.mark.parametrize("points", [[[0.5, 7.0]], [[np.nan, 0.5]], [0.5, 0.5], np.zeros((0, 2))])
def test_cox_refuses_bad_points(points):
    with pytest.raises(ValueError, match="points must"):
        targets.log_gaussian_cox(points, grid_size=2)
