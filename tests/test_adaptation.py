import blackjax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from problems import schools_centred
from support import assert_expectation, z_scores

import blackjax_mfm as bm
from blackjax_mfm.adaptation.draws import Draws
from blackjax_mfm.adaptation.gaussian_fit import fit_gaussian
from blackjax_mfm.adaptation.noncentring_fit import fit_noncentring, uncentred
from blackjax_mfm.adaptation.options import resolve
from blackjax_mfm.adaptation.problem import Problem
from blackjax_mfm.adaptation.shaping import reshape
from blackjax_mfm.adaptation.start import blank_state

KEY = jax.random.key(0)


def flow_ess(flow, logdensity_fn, n=2048):
    def log_weight(z):
        return flow.pullback(logdensity_fn)(z) + z @ z / 2

    references = np.random.default_rng(0).normal(size=(n, flow.dim)).astype(np.float32)
    return bm.diagnostics.effective_fraction(jax.jit(jax.vmap(log_weight))(references))


def test_adapt_then_sample(two_modes):
    (state, parameters), info = bm.adaptation(two_modes.logdensity_fn, num_chains=200).run(
        KEY, np.zeros(2)
    )
    assert state.position.shape == (200, 2)
    assert (np.diff(info.temperature) >= 0).all() and 0 < info.temperature[0] < info.temperature[
        -1
    ] == 1
    assert 0.45 < info.local_acceptance_rate[-5:].mean() < 0.75
    assert np.isnan(info.flow_acceptance_rate[0]) and info.flow_acceptance_rate[-1] > 0.9

    step = jax.vmap(bm.mfm(two_modes.logdensity_fn, **parameters).step)

    def one(state, key):
        state, _ = step(jax.random.split(key, 200), state)
        return state, state.position

    _, draws = jax.lax.scan(one, state, jax.random.split(KEY, 40))
    assert_expectation(draws.swapaxes(0, 1)[..., 0] < -1, 0.7)


@pytest.mark.slow
def test_flow_matching_alone_learns_two_modes(two_modes):
    warmup = bm.adaptation(two_modes.logdensity_fn, mixture=False)
    (_, parameters), info = warmup.run(KEY, np.zeros(2))
    losses = info.loss[np.isfinite(info.loss)]
    assert losses[-5:].mean() < losses[0]
    assert [type(field) for field in parameters["flow"].fields] == [bm.flows.ClosedFormField]
    assert flow_ess(parameters["flow"], two_modes.logdensity_fn) > 0.85


class Custom(eqx.Module):
    network: eqx.nn.MLP

    def __call__(self, time, x):
        return self.network(jnp.append(x, time))


@pytest.mark.slow
def test_own_field_optimiser_path_base_and_local_kernel(two_modes):
    base = bm.Base(lambda x: -jnp.sum(x**2) / 128, lambda key: 8 * jax.random.normal(key, (2,)))
    warmup = bm.adaptation(
        two_modes.logdensity_fn,
        field=Custom(eqx.nn.MLP(3, 2, 32, 2, jax.nn.silu, key=KEY)),
        optimizer=optax.adamw(1e-2),
        path=bm.flows.OptimalTransport(),
        base=base,
        local_kernel=blackjax.nuts,
        mixture=False,
        whitening="diagonal",
    )
    (state, parameters), info = warmup.run(KEY, np.zeros(2), 120)
    assert len(info.loss) == 120 and parameters["local_kernel"] is blackjax.nuts
    assert isinstance(parameters["flow"].fields[0], Custom)
    assert info.flow_acceptance_rate[-10:].mean() > 0.5
    assert abs(z_scores(state.position[:, 0] < -1, 0.7)) < 4


def test_paper_preset_alternates_single_moves_and_trains_at_every_step():
    target = bm.targets.gaussian_mixture([[-3, 0], [3, 0]], 1.0, 1.0)
    warmup = bm.adaptation(target.logdensity_fn, preset="paper", step_size=0.2, field_width=32)
    (state, parameters), info = warmup.run(KEY, np.zeros(2), 330)
    is_flow_step = np.arange(1, 331) % 11 == 0
    np.testing.assert_array_equal(np.isfinite(info.flow_acceptance_rate), is_flow_step)
    np.testing.assert_array_equal(np.isnan(info.local_acceptance_rate), is_flow_step)
    assert info.loss[-30:].mean() < 0.8 * info.loss[20:50].mean()
    assert parameters["step_size"] == np.float32(0.2)
    assert isinstance(parameters["flow"].fields[0], bm.flows.ScoreField)
    assert abs(z_scores(state.position[:, 0] ** 2, 10)) < 4


@pytest.mark.slow
def test_adaptive_mfm_runs_under_scan(two_modes):
    algorithm = bm.adaptive_mfm(two_modes.logdensity_fn)
    state = algorithm.init(jax.random.normal(KEY, (128, 2)), KEY)
    state, info = jax.lax.scan(lambda s, k: algorithm.step(k, s), state, jax.random.split(KEY, 70))
    assert state.temperature == 1 and np.isfinite(info.loss[-1])
    assert abs(z_scores(state.position[:, 0] < -1, 0.7)) < 4
    assert flow_ess(algorithm.parameters(state)["flow"], two_modes.logdensity_fn) > 0.8


def test_initial_positions_reveal_a_mode_beyond_any_search():
    target = bm.targets.gaussian_mixture([[0, 0], [3000, -2000]], [[1.0], [0.1]], [0.3, 0.7])

    def logdensity_fn(x):
        # A plateau between the modes, with no slope to follow.
        return jnp.maximum(target.logdensity_fn(x), -200 - 1e-6 * jnp.sum(x**2))

    starts = np.zeros((256, 2))
    starts[-1] = 3000, -2000
    for seed in range(4):
        (state, parameters), _ = bm.adaptation(logdensity_fn, initial_positions=starts).run(
            jax.random.key(seed)
        )
        assert abs(z_scores(state.position[:, 0] > 100, 0.7)) < 4
        assert abs(z_scores(parameters["flow"].sample(KEY, 512)[:, 0] > 100, 0.7)) < 4


def test_adaptation_under_jit_says_why_not(two_modes):
    with pytest.raises(TypeError, match="inside jit"):
        jax.jit(bm.adaptation(two_modes.logdensity_fn).run)(KEY, np.zeros(2))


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
    problem = Problem.build(target.logdensity_fn, np.zeros(10), resolve({}))
    with np.errstate(all="ignore"):
        shape = reshape(blank_state(problem).model, draws, problem.options, (np.eye(10),) * 2)
    assert shape.model.whitening.noncentring.is_child.sum() == 9 and shape.misfit < 0.01


def test_noncentring_makes_a_normal_hierarchy_exactly_conditionally_standard(x64):
    rng = np.random.default_rng(0)
    mu, log_tau = 4 + 3 * rng.normal(size=(2000, 1)), rng.normal(size=(2000, 1))
    x = np.hstack([mu, log_tau, mu + np.exp(log_tau) * rng.normal(size=(2000, 8))])
    draws = Draws(x, np.arange(2000), np.asarray(jax.vmap(jax.grad(schools_centred))(x)))
    layer = fit_noncentring(draws)
    np.testing.assert_array_equal(layer.is_child, np.arange(10) >= 2)
    plain, _ = uncentred(draws, layer)
    for child in range(2, 10):
        assert np.corrcoef(plain.positions[:, child], plain.scores[:, child])[0, 1] < -0.9999
