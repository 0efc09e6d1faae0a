"""The sampler among BlackJAX's own."""

import functools

import blackjax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from blackjax.util import run_inference_algorithm
from support import assert_expectation, z_scores

import blackjax_mfm as bm

KEY = jax.random.key(0)


def run_chains(algorithm, starts, num_steps):
    def chain(key, start):
        keep = lambda state, info: state.position  # noqa: E731
        return run_inference_algorithm(
            key, algorithm, num_steps, initial_position=start, transform=keep
        )[1]

    return jax.vmap(chain)(jax.random.split(KEY, len(starts)), starts)


def assert_two_modes(draws):
    assert_expectation(draws[..., 0] < -1, 0.7)
    assert_expectation(draws[..., 1] ** 2, 0.7 * 0.25 + 0.3 * 5)


@pytest.mark.slow
def test_whole_runs_under_vmap_and_the_progress_bar(two_modes, two_modes_result, capfd):
    sampler = bm.mfm(two_modes.logdensity_fn, **two_modes_result.parameters)
    with blackjax.progress_bar(label="frozen mfm"):
        draws = jax.block_until_ready(run_chains(sampler, np.full((64, 2), 4.0), 60))
    assert_two_modes(draws[:, 5:])
    assert "frozen mfm" in capfd.readouterr().err


@pytest.mark.parametrize(
    "kernels",
    [
        {"local_kernel": blackjax.nuts, "flow_kernel": bm.flow_cis},
        {"local_kernel": functools.partial(blackjax.hmc, num_integration_steps=3)},
    ],
    ids=["nuts", "hmc"],
)
@pytest.mark.slow
def test_other_kernels(two_modes, two_modes_result, kernels):
    sampler = bm.mfm(two_modes.logdensity_fn, **two_modes_result.parameters, **kernels)
    draws = run_chains(sampler, np.full((64, 2), 4.0), 60)
    assert_two_modes(draws[:, 5:])


def test_flow_kernel_mutates_tempered_smc(two_modes, two_modes_result):
    def log_prior(x):
        return jax.scipy.stats.norm.logpdf(x, 0, 5).sum()

    smc = blackjax.adaptive_tempered_smc(
        log_prior,
        lambda x: two_modes.logdensity_fn(x) - log_prior(x),
        functools.partial(bm.flow_pcn.build_kernel(), flow=two_modes_result.parameters["flow"]),
        bm.flow_pcn.init,
        blackjax.smc.extend_params({"step_size": 0.9}),
        blackjax.smc.resampling.systematic,
        target_ess=0.7,
        num_mcmc_steps=10,
    )
    state, step = smc.init(5 * jax.random.normal(KEY, (1000, 2))), jax.jit(smc.step)
    for key in jax.random.split(KEY, 30):
        state, info = step(key, state)
        if state.tempering_param == 1:
            break
    # One more step at the target leaves equal weights.
    state, info = step(KEY, state)
    assert state.tempering_param == 1 and info.update_info.acceptance_rate.mean() > 0.8
    assert abs(z_scores(state.particles[:, 0] < -1, 0.7)) < 4


@pytest.mark.slow
def test_nuts_crosses_modes_on_the_pullback(two_modes, two_modes_result):
    flow = two_modes_result.parameters["flow"]
    nuts = blackjax.nuts(
        flow.pullback(two_modes.logdensity_fn), 0.5, jnp.ones(2), max_num_doublings=4
    )
    references = run_chains(nuts, np.ones((32, 2), np.float32), 60)[:, 10:]
    assert_two_modes(jax.vmap(jax.vmap(lambda z: flow.forward(z)[0]))(references))


@pytest.mark.slow
def test_flow_fitted_to_existing_draws(two_modes):
    draws = {"x": two_modes.sample(KEY, 4000)}
    flow = bm.fit_flow(KEY, draws)
    sampler = bm.flow_imh(lambda p: two_modes.logdensity_fn(p["x"]), flow)
    start = jax.vmap(sampler.init)(draws)
    _, info = jax.jit(jax.vmap(sampler.step))(jax.random.split(KEY, 4000), start)
    assert info.acceptance_rate.mean() > 0.85


@pytest.mark.parametrize(
    ("draws", "message"),
    [
        (np.ones((5, 2)), "at least 64"),
        (np.ones((99, 2)), "same in all"),
        (np.full(99, np.nan), "draw 0"),
    ],
)
def test_unusable_draws_are_refused(draws, message):
    with pytest.raises(ValueError, match=message):
        bm.fit_flow(KEY, draws)
