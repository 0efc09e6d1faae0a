import jax
import jax.numpy as jnp
import numpy as np
import pytest
from circle_problem import (
    KAPPA,
    KEY,
    LOG_EVIDENCE,
    OPTIONS,
    START,
    assert_right_draws,
    exact_draws,
    logdensity_fn,
    shared_result,
)
from scipy import stats
from scipy.special import i0, i1
from support import assert_evidence, assert_expectation

import blackjax_mfm as bm
from blackjax_mfm.kernels.local import MALAState, run_local_steps
from blackjax_mfm.problem import constrain_all, space_of, unconstrain_all
from blackjax_mfm.sampling.progress import Progress


def run_chains(sampler, states, num_steps):
    def chain(key, state):
        def step(state, key):
            state = sampler.step(key, state)[0]
            return state, state.position

        return jax.lax.scan(step, state, jax.random.split(key, num_steps))[1]

    return jax.jit(jax.vmap(chain))(jax.random.split(KEY, len(states.logdensity)), states)


def test_draws_evidence_and_summary():
    result = shared_result()
    assert_right_draws(result.samples)
    assert_evidence(result, LOG_EVIDENCE)
    (row,) = (line.split() for line in result.summary().splitlines() if line.startswith("angle "))
    mean, sd = map(float, row[1:3])
    error = stats.vonmises(KAPPA).std() / np.sqrt(result.diagnostics["ess_bulk"]["angle"])
    assert 0 <= mean <= 2 * np.pi and abs(np.angle(np.exp(1j * mean))) < 4.5 * error
    assert abs(sd - stats.vonmises(KAPPA).std()) < 4.5 * error


def test_local_steps_cross_the_cut_and_keep_the_target():
    space = space_of(np.zeros(1), (0, 2 * np.pi), True)  # cut at the peak

    def density(u):
        angle, log_det = space.constrain(u)
        return KAPPA * jnp.cos(angle[0]) + log_det

    def move(key, u):
        state = MALAState(u, *jax.value_and_grad(density)(u))
        return run_local_steps(key, state, density, jnp.full(1, 0.1), 5, circles=space.bounds)[0]

    before = exact_draws((4096, 1))["angle"]
    keys, starts = jax.random.split(KEY, 4096), unconstrain_all(space, before).astype("f")
    state = jax.jit(jax.vmap(move))(keys, starts)
    after = constrain_all(space, np.asarray(state.position))[0]
    assert_expectation(np.cos(after), i1(KAPPA) / i0(KAPPA))
    assert_expectation((after < np.pi) != (before < np.pi), 0.5)
    values, gradients = jax.jit(jax.vmap(jax.value_and_grad(density)))(state.position)
    np.testing.assert_allclose(state.logdensity, values, atol=1e-3)
    np.testing.assert_allclose(state.logdensity_grad, gradients, atol=1e-3)


@pytest.mark.slow
def test_adaptation_then_mfm_then_check():
    (states, parameters), _ = bm.adaptation(logdensity_fn, **OPTIONS).run(KEY, START)
    draws = run_chains(bm.mfm(logdensity_fn, **parameters), states, 40)
    assert_right_draws(draws)
    assert_evidence(bm.check(KEY, logdensity_fn, parameters, draws), LOG_EVIDENCE)


@pytest.mark.slow
def test_adaptive_mfm():
    algorithm = bm.adaptive_mfm(logdensity_fn, **OPTIONS)
    state = algorithm.init(exact_draws(128), KEY)
    for key in jax.random.split(KEY, 40):
        state, _ = algorithm.step(key, state)
    sampler = bm.mfm(logdensity_fn, **algorithm.parameters(state))
    draws = run_chains(sampler, jax.vmap(sampler.init)(state.position), 40)
    assert_right_draws(jax.tree.map(lambda x: x[:, 10:], draws))


@pytest.mark.slow
def test_a_fitted_flow_is_saved_and_integrates_to_one(tmp_path):
    draws = np.random.default_rng(0).vonmises(0, KAPPA, (4096, 1))
    flow = bm.fit_flow(KEY, draws, bounds=(0, 2 * np.pi), periodic=True, max_steps=0)
    flow.save(tmp_path / "flow.npz")
    grid = (np.arange(4096)[:, None] + 0.5) * 2 * np.pi / 4096
    log_probs = jax.vmap(bm.Flow.load(tmp_path / "flow.npz").log_prob)(grid)
    np.testing.assert_array_equal(log_probs, jax.vmap(flow.log_prob)(grid))
    assert abs(2 * np.pi * np.exp(log_probs).mean() - 1) < 0.01  # the solver's tolerance
    # A cut through the peak would leave no density beside it.
    assert abs(log_probs[0] - stats.vonmises(KAPPA).logpdf(0)) < 0.1


@pytest.mark.slow
def test_a_checkpoint_resumes_to_the_same_draws(tmp_path, monkeypatch):
    shown = []

    def interrupt(self, progress):
        shown.append(1)
        if len(shown) in (2, 12, 90):
            raise KeyboardInterrupt

    expected, path = shared_result(), tmp_path / "run.npz"
    monkeypatch.setattr(Progress, "show", interrupt)
    for _ in range(3):
        with pytest.raises(KeyboardInterrupt):
            bm.sample(KEY, logdensity_fn, START, checkpoint=path, **OPTIONS)
    result = bm.sample(KEY, logdensity_fn, START, checkpoint=path, **OPTIONS)
    jax.tree.map(np.testing.assert_array_equal, result.samples, expected.samples)
    assert result.log_evidence == expected.log_evidence
    with pytest.raises(ValueError, match="another model"):
        start = START | {"angle": 1.0, "flat": 0.0}
        bm.sample(KEY, logdensity_fn, start, checkpoint=path, bounds=OPTIONS["bounds"])


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_seven_angles_that_peak_at_their_ends_in_float64():
    result = bm.sample(
        KEY, lambda x: 20 * jnp.cos(x).sum(), np.ones(7), bounds=(0, 2 * np.pi), periodic=True
    )
    assert result.samples.dtype == np.float64 and len(result.modes.weights) == 1
    assert_evidence(result, 7 * np.log(2 * np.pi * i0(20)))
    assert_expectation(np.cos(result.samples), i1(20) / i0(20))
    assert "weight" not in result.summary()  # no table of modes
