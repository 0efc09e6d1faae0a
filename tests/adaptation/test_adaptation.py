import blackjax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest
from support import assert_expectation, recorded_compilations, z_scores

import blackjax_mfm as bm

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
    assert ((0 < info.flow_acceptance_rate) & (info.flow_acceptance_rate <= 1)).all()

    step = jax.vmap(bm.mfm(two_modes.logdensity_fn, **parameters).step)

    def one(state, key):
        state, info = step(jax.random.split(key, 200), state)
        return state, (state.position, info)

    _, (draws, info) = jax.lax.scan(one, state, jax.random.split(KEY, 40))
    assert_expectation(draws.swapaxes(0, 1)[..., 0] < -1, 0.7)
    assert 0.45 < info.local_acceptance_rate.mean() < 0.75 and info.acceptance_rate.mean() > 0.9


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


@pytest.mark.slow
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


def bounded_loop():
    algorithm = bm.adaptive_mfm(lambda x: -x.sum(), bounds=(0, None))
    return algorithm, algorithm.init(np.random.default_rng(0).exponential(size=(64, 2)), KEY)


def test_a_step_from_python_compiles_only_the_stages_that_it_reaches():
    algorithm, state = bounded_loop()
    with recorded_compilations() as compiled:
        stepped, _ = algorithm.step(KEY, state)
    assert "jit(_local_moves)" in compiled
    assert not {"jit(_flow_moves)", "jit(_descend)", "jit(traced_step)"} & set(compiled)
    assert jax.eval_shape(lambda: stepped) == jax.eval_shape(lambda: state)


@pytest.mark.slow
def test_a_step_from_python_is_the_step_under_jit():
    algorithm, state = bounded_loop()
    jitted = jax.jit(algorithm.step)
    for key in jax.random.split(KEY, 40):
        (expected, theirs), (state, ours) = jitted(key, state), algorithm.step(key, state)
        np.testing.assert_allclose(state.position, expected.position, atol=1e-3)
        np.testing.assert_allclose(ours, theirs, rtol=1e-3)
    assert np.isfinite(ours.loss)
