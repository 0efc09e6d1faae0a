import jax
import numpy as np
import pytest
from problems import schools_centred

import blackjax_mfm as bm
from blackjax_mfm.adaptation.job import Job
from blackjax_mfm.adaptation.opening import blank_with_base
from blackjax_mfm.adaptation.presets import resolve
from blackjax_mfm.adaptation.shaping import reshaped
from blackjax_mfm.fitting.draws import Draws
from blackjax_mfm.fitting.gaussian import fit_gaussian
from blackjax_mfm.fitting.hierarchy import behind, fit_noncentring


@pytest.mark.parametrize("correlation", [0.0, 0.6])
def test_whitening_is_dense_only_for_correlation_that_new_chains_share(correlation):
    rng = np.random.default_rng(0)
    # Chains stuck in random corners look correlated unless whole chains are held out.
    corners = np.repeat(rng.choice([-1.0, 1.0], (128, 20)), 32, axis=0)
    x = (
        corners
        + 0.1 * rng.normal(size=corners.shape)
        + 2 * correlation * rng.normal(size=(4096, 1))
    )
    _, covariance = fit_gaussian(Draws(x, np.arange(4096) // 32), "auto")
    assert (np.count_nonzero(covariance) > 20) == (correlation > 0)


def test_noncentring_is_chosen_before_chains_reach_the_neck():
    target, rng = bm.targets.funnel(), np.random.default_rng(0)
    log_variance = np.abs(2 * rng.normal(size=(8192, 1)))
    x = np.hstack([log_variance, np.exp(log_variance / 2) * rng.normal(size=(8192, 9))])
    values, scores = jax.vmap(jax.value_and_grad(target.logdensity_fn))(x)
    draws = Draws(x, np.arange(8192) % 256, np.asarray(scores, float), np.asarray(values, float))
    problem = Job.of(target.logdensity_fn, np.zeros(10), resolve({}))
    with np.errstate(all="ignore"):
        model, fit = reshaped(
            blank_with_base(problem).model, draws, problem.options, (np.eye(10),) * 2
        )
    assert model.whitening.noncentring.is_child.sum() == 9 and fit.misfit < 0.01


def test_a_coordinate_that_is_mostly_flat_is_no_child():
    rng = np.random.default_rng(0)
    parent = rng.normal(size=4096)
    x = np.column_stack([parent, np.exp(parent) * rng.normal(size=4096)])
    scores = np.column_stack([-parent, 0 * parent])
    scores[np.argsort(parent)[:2], 1] = 1
    with np.errstate(all="ignore"):
        layer = fit_noncentring(Draws(x, np.arange(4096), scores))
    assert layer is None or not layer.is_child[1]


def test_noncentring_makes_a_normal_hierarchy_exactly_conditionally_standard(x64):
    rng = np.random.default_rng(0)
    mu, log_tau = 4 + 3 * rng.normal(size=(2000, 1)), rng.normal(size=(2000, 1))
    x = np.hstack([mu, log_tau, mu + np.exp(log_tau) * rng.normal(size=(2000, 8))])
    draws = Draws(x, np.arange(2000), np.asarray(jax.vmap(jax.grad(schools_centred))(x)))
    layer = fit_noncentring(draws)
    np.testing.assert_array_equal(layer.is_child, np.arange(10) >= 2)
    plain, _ = behind(draws, layer)
    for child in range(2, 10):
        assert np.corrcoef(plain.positions[:, child], plain.scores[:, child])[0, 1] < -0.9999
