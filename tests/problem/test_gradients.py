"""Densities that reverse mode cannot take, and densities that raise."""

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.special import logsumexp, softmax
from scipy.stats import norm
from support import assert_evidence, assert_expectation, problem_of, recorded_compilations

import blackjax_mfm as bm

KEY = jax.random.key(0)
LOG_ROOT_2PI = np.log(2 * np.pi) / 2


def kepler(mean_anomaly):
    """The eccentric anomaly is standard normal, and is found by Newton's method."""

    def miss(anomaly):
        return anomaly - 0.5 * jnp.sin(anomaly) - mean_anomaly

    anomaly = jax.lax.while_loop(
        lambda carry: (jnp.abs(miss(carry[0])) > 1e-5) & (carry[1] < 30),
        lambda carry: (carry[0] - miss(carry[0]) / (1 - 0.5 * jnp.cos(carry[0])), carry[1] + 1),
        (mean_anomaly, 0),
    )[0]
    return -(anomaly**2) / 2 - jnp.log(1 - 0.5 * jnp.cos(anomaly))


def in_numpy(function):
    return lambda x: jax.pure_callback(
        lambda x: function(np.asarray(x)).astype(x.dtype), x, x, vmap_method="expand_dims"
    )


def step_all(logdensity_fn, result):
    kernel, starts = bm.mfm(logdensity_fn, **result.parameters), result.samples[:, -1]
    move = jax.jit(jax.vmap(lambda key, x: kernel.step(key, kernel.init(x))))
    return move(jax.random.split(KEY, len(starts)), starts)[1]


@pytest.mark.slow
def test_a_while_loop_runs_by_forward_mode():
    result = bm.sample(KEY, kepler, 0.3)
    assert_expectation(result.samples**2, 1 - np.exp(-0.5) + (1 - np.exp(-2)) / 8)
    assert_evidence(result, LOG_ROOT_2PI)
    assert step_all(kepler, result).local_acceptance_rate.mean() > 0.5
    with pytest.raises(ValueError, match='reverse mode.*gradient="auto"'):
        bm.sample(KEY, kepler, 0.3, gradient="reverse")


@pytest.mark.slow
def test_a_callback_with_no_derivative_names_finite_differences_which_work():
    logdensity_fn = in_numpy(lambda x: 2 * np.log(x) - x)
    with pytest.raises(ValueError, match='gradient="finite"'):
        bm.sample(KEY, logdensity_fn, 1.0)
    result = bm.sample(KEY, logdensity_fn, 1.0, bounds=(0, None), gradient="finite")
    assert_expectation(result.samples, 3)
    assert_evidence(result, np.log(2))
    assert step_all(logdensity_fn, result).local_acceptance_rate.mean() > 0.5


@pytest.mark.parametrize("gradient", ["reverse", "forward", "finite"])
def test_every_mode_gives_the_gradient(x64, gradient):
    problem = problem_of(lambda x: jnp.sin(x[0] * x[1]), np.ones(2), gradient=gradient)
    gradients = problem.evaluator()(np.array([[2.0, 3.0]]))[1]
    np.testing.assert_allclose(gradients, np.cos(6) * np.array([[3, 2]]), rtol=1e-7)


def raising_by_equinox(limit):
    def twice(x, _):
        return eqx.error_if(x, jnp.abs(x) > limit, "too far"), None

    return lambda x: -(jax.lax.scan(twice, x, length=2)[0] ** 2) / 2


def raising_in_numpy(limit):
    def zero(x):
        if (np.abs(x) > limit).any():
            raise OverflowError("too far")
        return 0 * x

    return lambda x: in_numpy(zero)(jax.lax.stop_gradient(x)) - x**2 / 2


@pytest.mark.parametrize(
    "raising", [raising_by_equinox, pytest.param(raising_in_numpy, marks=pytest.mark.slow)]
)
def test_a_point_that_raises_is_a_counted_zero(raising):
    problem = problem_of(raising(jnp.array(12.0)), 0.0)
    values, _ = problem.evaluator()(np.array([[1.0], [13.0], [2.0]]))
    np.testing.assert_array_equal(values, [-0.5, -np.inf, -2])
    assert problem.host.num_raised == 1

    far = bm.sample(KEY, raising(jnp.array(12.0)), 0.0)
    assert far.diagnostics["raised_points"] > 0 == far.diagnostics["raised_near_draws"]
    assert_evidence(far, LOG_ROOT_2PI)
    with pytest.warns(bm.MFMWarning, match="raises next to the draws"):
        near = bm.sample(KEY, raising(jnp.array(1.5)), 0.0)
    assert_evidence(near, LOG_ROOT_2PI + np.log(1 - 2 * norm.sf(1.5)))
    assert 0.3 < step_all(raising(1.5), near).local_acceptance_rate.mean() < 0.9
    with pytest.raises(ValueError, match="(?s)raised at the starting position.*too far"):
        bm.sample(KEY, raising(jnp.array(1.5)), 2.0)


@pytest.mark.slow
def test_an_ode_solver_that_gives_up_far_from_the_mass(x64):
    times = np.linspace(0.5, 3, 6)

    def exact(first, second):
        return first / (second - first) * (np.exp(-first * times) - np.exp(-second * times))

    observed = exact(1.3, 0.6) + 0.03 * np.random.default_rng(0).normal(size=6)

    def logdensity_fn(x):
        term = diffrax.ODETerm(lambda t, y, k: jnp.array([-k[0] * y[0], k[0] * y[0] - k[1] * y[1]]))
        solution = diffrax.diffeqsolve(
            *(term, diffrax.Tsit5(), 0, 3, None, jnp.array([1.0, 0]), jnp.exp(x)),
            saveat=diffrax.SaveAt(ts=times),
            stepsize_controller=diffrax.PIDController(1e-6, 1e-6),
        )
        return -jnp.sum((solution.ys[:, 1] - observed) ** 2) / 0.0018 - 2 * x @ x

    result = bm.sample(KEY, logdensity_fn, np.zeros(2))
    grid = np.stack(np.meshgrid(np.arange(-2, 2, 0.005), np.arange(-2.001, 2, 0.005)), -1)
    grid = grid.reshape(-1, 2)
    misses = exact(*np.exp(grid).T[..., None]) - observed
    logs = -(misses**2).sum(axis=1) / 0.0018 - 2 * (grid**2).sum(axis=1)
    assert result.diagnostics["raised_points"] > 0
    assert_expectation(result.samples, softmax(logs) @ grid)
    assert_evidence(result, logsumexp(logs) + 2 * np.log(0.005))
    with recorded_compilations() as compiled:
        problem_of(logdensity_fn, np.zeros(2))
    assert not compiled
