import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.linalg import expm
from scipy.stats import multivariate_normal, norm
from support import (
    random_field,
    random_flow,
    random_marginal_field,
    random_mixture_field,
    random_whitening,
    z_scores,
)

from blackjax_mfm import Flow, flows
from blackjax_mfm.flows.divergence import dynamics_of
from blackjax_mfm.flows.noncentring import NonCentring
from blackjax_mfm.problem.bounds import Bounds


class Linear(eqx.Module):
    matrix: jax.Array

    def __call__(self, time, x):
        return self.matrix @ x


@eqx.filter_jit
def log_probs(flow, points):
    return jax.vmap(flow.log_prob)(points)


@pytest.mark.parametrize("make", [random_field, random_mixture_field, random_marginal_field])
@pytest.mark.parametrize("dim", [1, 3, 70])
def test_closed_form_and_blocked_divergence_equal_the_jacobian_trace(x64, make, dim):
    @eqx.filter_jit
    def traces(field, time, x):
        ours = [dynamics_of(field, kind)(time, x)[1] for kind in ("exact", "autodiff")]
        return jnp.stack(ours), jnp.trace(jax.jacfwd(lambda y: field(time, y))(x))

    x = np.random.default_rng(0).normal(size=dim)
    for time in (0.0, 0.37, 1.0):
        ours, trace = traces(make(0, dim), np.array(time), x)
        np.testing.assert_allclose(ours, trace, rtol=1e-9, atol=1e-12)
    assert abs(traces(make(0, dim), np.array(0.37), x)[1]) > 1e-3


def test_hutchinson_is_unbiased_and_not_exact():
    field, time, x = random_field(0, 4, 0.3), jnp.array(0.4), jnp.ones(4)
    estimate = jax.jit(jax.vmap(lambda key: dynamics_of(field, "hutchinson", key)(time, x)[1]))
    estimates = estimate(jax.random.split(jax.random.key(0), 4000))
    assert estimates.std() > 0.1
    assert abs(z_scores(estimates, jax.jit(field.dynamics())(time, x)[1])) < 4


@pytest.mark.parametrize("solver", [flows.FixedSteps(48), flows.AdaptiveSteps(1e-7)])
def test_round_trip(x64, solver):
    flow = dataclasses.replace(random_flow(1, 3), solver=solver)
    z = np.array([0.3, -1.2, 0.8])
    position, out = flow.forward(z)
    back, home = flow.inverse(position)
    assert np.abs(position - z).max() > 0.1
    np.testing.assert_allclose(back, z, atol=1e-5)
    np.testing.assert_allclose(out, -home, atol=1e-5)


@pytest.mark.parametrize(("dtype", "tolerance"), [(np.float32, 1e-4), (np.float64, 1e-7)])
def test_linear_flow_has_its_analytic_density(x64, dtype, tolerance):
    matrix = np.array([[0.3, -0.8], [0.5, -0.1]])
    flow = Flow.create(
        np.zeros(2, dtype), Linear(matrix.astype(dtype)), solver=flows.FixedSteps(32)
    )
    points = np.random.default_rng(0).normal(size=(20, 2)).astype(dtype)
    exact = multivariate_normal(cov=expm(matrix) @ expm(matrix).T).logpdf(points)
    assert log_probs(flow, points).dtype == dtype
    np.testing.assert_allclose(log_probs(flow, points), exact, atol=tolerance)


@pytest.mark.slow
def test_density_integrates_to_one_inside_bounds():
    flow = random_flow(2, 2, num_steps=16)
    bounds = Bounds(jnp.array([-jnp.inf, -1.0]), jnp.array([jnp.inf, 3.0]))
    flow = dataclasses.replace(flow, space=dataclasses.replace(flow.space, bounds=bounds))
    # The second axis is spaced by a sine, to resolve the density near the bounds.
    across, angle = np.linspace(-16, 16, 160), (np.arange(160) + 0.5) / 160 * np.pi
    grid = np.stack(np.meshgrid(across, 1 - 2 * np.cos(angle)), axis=-1).reshape(-1, 2)
    density = np.exp(log_probs(flow, grid)).reshape(160, 160)
    mass = density.sum(axis=1) @ (2 * np.sin(angle)) * (across[1] - across[0]) * np.pi / 160
    assert mass == pytest.approx(1, abs=2e-3)
    assert log_probs(flow, grid + np.array([0, 4.5])).max() == -np.inf


@pytest.mark.parametrize("path", [flows.VariancePreserving(-1.0, 0.5), flows.OptimalTransport(0.0)])
def test_mixture_field_arrives_at_its_mixture(x64, path):
    field = random_mixture_field(0, 2, path)
    flow = Flow.create(np.zeros(2), field, solver=flows.FixedSteps(64))
    points = np.random.default_rng(0).normal(size=(20, 2))
    axes = np.linalg.qr(field.mixture.axes)[0] * np.exp(field.mixture.log_scales)[:, None]
    parts = [
        multivariate_normal(m, a @ a.T).pdf(points)
        for m, a in zip(field.mixture.means, axes, strict=True)
    ]
    exact = np.log(jax.nn.softmax(field.mixture.log_weights[:, 0]) @ np.array(parts))
    np.testing.assert_allclose(log_probs(flow, points), exact, atol=1e-5)


def test_marginal_field_arrives_at_its_marginals(x64):
    field = random_marginal_field(0, 3)
    flow = Flow.create(np.zeros(3), field, solver=flows.FixedSteps(64))
    points = np.random.default_rng(0).normal(size=(20, 3))
    parts = norm.pdf(points[:, None], field.mixture.means, np.exp(field.mixture.log_scales))
    exact = np.log((jax.nn.softmax(field.mixture.log_weights, axis=0) * parts).sum(axis=1)).sum(
        axis=1
    )
    np.testing.assert_allclose(log_probs(flow, points), exact, atol=1e-5)


def test_paths():
    time = jnp.array(0.3)
    even = flows.VariancePreserving().coefficients(time)
    np.testing.assert_allclose(even, [np.sin(0.15 * np.pi), np.cos(0.15 * np.pi)], rtol=1e-5)
    weights, rates = flows.OptimalTransport(0.1).with_rates(time)
    np.testing.assert_allclose([*weights, *rates], [0.3, 0.73, 1, -0.9], rtol=1e-6)


def test_whitening_has_its_moments_and_transforms_scores(x64):
    covariance = np.array([[1e-6, 0.999e1], [0.999e1, 1e8]])
    plain = flows.Whitening.from_moments([1.0, 2.0], covariance)
    factor = jax.jacfwd(lambda white: plain.colour(white)[0])(jnp.zeros(2))
    np.testing.assert_allclose(factor @ factor.T, covariance, rtol=1e-9)

    whitening, white = random_whitening(0, 4), jnp.array([0.5, -1, 2, 0.3])

    def logdensity(x):
        return jnp.sin(x).sum()

    def white_logdensity(white):
        x, log_det = whitening.colour(white)
        return logdensity(x) + log_det

    x = whitening.colour(white)[0]
    expected = jax.jit(jax.grad(white_logdensity))(white)
    np.testing.assert_allclose(whitening.whiten_score(x, jnp.cos(x)), expected, rtol=1e-9)


def test_flow_works_in_pytree_space():
    position = {"a": 0.0, "b": np.zeros((1, 2))}
    flow = Flow.create(position, random_field(0, 3))
    draws = flow.sample(jax.random.key(0), 600)
    assert {name: x.shape for name, x in draws.items()} == {"a": (600,), "b": (600, 1, 2)}
    z, _ = eqx.filter_vmap(flow.inverse)(draws)
    assert np.abs(z_scores(z**2, 1)).max() < 4
    with pytest.raises(ValueError, match="expected a position like"):
        flow.log_prob({"a": 0.0, "b": np.zeros(2)})
    with pytest.raises(ValueError, match="vmap"):
        flow.forward(np.zeros((5, 3)))


def test_score_field_starts_still_and_then_follows_the_score():
    field = flows.ScoreField.create(jax.random.key(0), lambda x: -jnp.sum(x**2), 2, width=8)
    time, x = jnp.array(0.5), jnp.array([1.0, -3.0])
    np.testing.assert_array_equal(field(time, x), 0)
    opened = eqx.tree_at(lambda f: f.gate_and_weight[1], field, jnp.array([1.0, 0.5, 0.0]))
    np.testing.assert_allclose(opened(time, x), [-2, 3])


def test_solver_out_of_steps_gives_nan():
    flow = Flow.create(np.zeros(2), Linear(5 * jnp.eye(2)), solver=flows.AdaptiveSteps(max_steps=2))
    assert np.isnan(flow.forward(np.ones(2))[1])


def test_methods_go_under_plain_jit_each_with_its_own_flow():
    for mean in (0.0, 3.0):
        whitening = flows.Whitening.from_moments([mean], [1.0])
        log_prob = jax.jit(Flow.create(0.0, whitening=whitening).log_prob)
        assert log_prob(0.0) == pytest.approx(-(mean**2 + np.log(2 * np.pi)) / 2)


def test_a_neck_too_narrow_for_the_float_type_is_a_failed_solve():
    # The second coordinate is 5 + exp(first) * noise.
    layer = dataclasses.replace(
        NonCentring.identity(2, np.float32),
        is_child=np.array([False, True]),
        origin=np.array([0.0, 5.0]),
        scale_weights=np.array([[0.0, 1.0], [0.0, 0.0]]),
        log_data_precision=np.full(2, -100.0),
    )
    whitening = flows.Whitening(np.zeros(2), np.zeros(2), None, layer)
    forward = Flow.create(np.zeros(2), whitening=whitening).forward
    assert forward(jnp.array([-8.0, 3.0]))[1] == pytest.approx(-8)
    assert np.isnan(forward(jnp.array([-20.0, 3.0]))[1])
