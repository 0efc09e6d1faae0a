"""Where the fitted law is poor, a run tempers against it, and the answers are still right."""

import dataclasses

import jax
import numpy as np
import pytest
from blackjax.mcmc.mala import MALAState
from support import assert_evidence, assert_expectation, problem_of, z_scores

import blackjax_mfm as bm
from benchmarks import hard
from blackjax_mfm.adaptation import (
    HostFlow,
    Job,
    Phase,
    Turn,
    Warmup,
    ladders,
    resolve,
    reviews,
)
from blackjax_mfm.adaptation.opening import blank_with_base
from blackjax_mfm.base import host_key
from blackjax_mfm.diagnostics import (
    bridge_estimate,
    importance_estimate,
    largest_shift,
    warnings_for,
)
from blackjax_mfm.flows import Mixture
from blackjax_mfm.sampling import evidence
from blackjax_mfm.sampling.annealing import climb_and_descend
from blackjax_mfm.sampling.draws import Step
from blackjax_mfm.sampling.escapes import count_trapping

KEY = jax.random.key(0)
TARGET = bm.targets.gaussian_mixture([[-1.0] * 6, [1.0] * 6], 0.3, [0.3, 0.7])


@pytest.fixture(scope="module")
def job():
    return problem_of(TARGET.logdensity_fn, np.zeros(6))


@pytest.fixture(scope="module")
def run(job):
    """Most chains in the light mode, under a standard normal that seldom proposes either."""
    centres = np.where(np.arange(256) < 192, -1, 1)[:, None]
    x = (centres + 0.3 * np.random.default_rng(0).normal(size=(256, 6))).astype(np.float32)
    chains = MALAState(x, *(part.astype(np.float32) for part in job.evaluator()(x)))
    state = dataclasses.replace(blank_with_base(job), chains=chains, temperature=np.float32(1))
    return ladders.choose(Warmup.of(host_key(KEY), state), job)


@pytest.mark.slow
def test_the_chosen_ladder_gives_modes_their_weights(job, run):
    state = run.state
    assert state.tuning.lowest_temperature < 1, "plain redraws cannot cross here"
    for index in range(24):
        state = ladders.move_by_ladder(state, Turn(host_key(KEY, index), job, job.eager))
    assert abs(z_scores(state.chains.position.mean(axis=1) > 0, 0.7)) < 4


@pytest.mark.slow
def test_walks_up_and_down_give_the_evidence(job, run):
    flow, draws = HostFlow.of(run.state.model, job), np.asarray(TARGET.sample(KEY, 256))
    rng = np.random.default_rng(0)
    up, down, ends = climb_and_descend(rng, flow, job.evaluator(), draws, None)
    assert largest_shift(ends, up, draws[:, None]) < 4
    for estimate, error in (importance_estimate(up), bridge_estimate(up, down[:, None])):
        assert abs(estimate) < 4 * error < 0.3


@pytest.mark.slow
def test_chains_that_lack_a_mode_disagree_with_the_walks_up(job, run, two_modes_result):
    flow = HostFlow.of(run.state.model, job).as_sampled(KEY, job)
    x = (-1 + 0.3 * np.random.default_rng(0).normal(size=(256, 16, 6))).astype(np.float32)
    survey = Step(x, job.evaluator()(x.reshape(-1, 6))[0].reshape(256, 16))
    with np.errstate(all="ignore"):
        estimate = evidence.estimate(np.random.default_rng(0), flow, job.evaluator(), survey)
    measured = two_modes_result._measurements._replace(**estimate._asdict())
    assert "annealed draws" in " ".join(warnings_for(measured))


@pytest.mark.slow
def test_a_mode_counts_as_left_out_only_if_chains_cannot_leave_it(job, run):
    flow = HostFlow.of(run.state.model, job).as_sampled(KEY, job)
    run = run._replace(state=run.state.tuning_with(num_temperatures=32, lowest_temperature=1))
    peak = np.ones((1, 6))
    log_weight = float(job.evaluator()(peak)[0][0] - flow.log_probs(peak)[0])
    assert count_trapping(run, job, flow, peak, log_weight - 1) == 0
    assert count_trapping(run, job, flow, peak, log_weight - 100) == 1


def test_a_mixture_of_hundreds_of_components_is_not_trained():
    job = problem_of(lambda x: -x @ x / 2, np.zeros(15))
    run = Warmup.of(host_key(KEY), blank_with_base(job))
    for size, trains in ((8, True), (500, False)):
        law = Mixture.of(np.full(2, 0.5), np.eye(2, 15), np.stack([np.eye(15)] * 2))
        poor = run.with_state(model=run.state.model.with_mixture(law, size))
        assert (reviews._affordable_updates(poor, job) >= reviews._FEWEST_UPDATES) == trains


@pytest.mark.parametrize(
    ("annealed_ess", "effective_draws", "warns"),
    [(0.6, 5000, False), (0.1, 5000, True), (0.6, 500, True), (np.nan, 5000, True)],
)
def test_annealing_vouches_for_a_poor_flow_only_if_chains_mix(
    two_modes_result, annealed_ess, effective_draws, warns
):
    measured = two_modes_result._measurements._replace(
        has_unlisted_modes=True,
        flow_ess=0.01,
        annealed_ess=annealed_ess,
        effective_draws=effective_draws,
    )
    assert bool(warnings_for(measured)) == warns


@pytest.mark.slow
def test_coupled_wells_train_a_steered_flow(x64):
    problem = hard.well_chain(16, seed=3)
    result, answer = bm.sample(KEY, problem.logdensity_fn, problem.position), problem.solve()
    assert answer.error(np.reshape(result.samples, (-1, 16))) < problem.tol
    assert_evidence(result, answer.log_evidence)
    assert result.diagnostics["flow_ess"] > 0.6


@pytest.mark.slow
def test_mfm_gets_the_ladder_from_adaptation():
    rng = np.random.default_rng(0)
    means, turns = rng.uniform(-10, 10, (3, 20)), np.linalg.qr(rng.normal(size=(3, 20, 20)))[0]

    def log_parts(x):  # turned, since groups of marginals would fit modes along the axes
        offsets = (turns @ (x - means)[..., None])[..., 0]
        return jax.scipy.stats.t.logpdf(offsets, 3).sum(axis=-1) + np.log([2, 3, 5])

    def logdensity_fn(x):
        return jax.nn.logsumexp(log_parts(x))

    (state, parameters), _ = bm.adaptation(logdensity_fn).run(KEY, np.zeros(20))
    assert parameters["num_temperatures"] > 0
    kernel = bm.mfm(logdensity_fn, **parameters)

    def chain(keys):
        def step(state, key):
            return (state := kernel.step(key, state)[0]), log_parts(state.position).argmax()

        return jax.lax.scan(step, kernel.init(means[0].astype(np.float32)), keys)[1]

    labels = jax.jit(jax.vmap(chain))(jax.random.split(KEY, (128, 30)))
    assert_expectation(jax.nn.one_hot(labels[:, 15:], 3), [0.2, 0.3, 0.5])


def test_wells_that_flip_only_together_leave_the_side_that_the_marginals_were_fitted_to():
    def cluster(x):
        return (6 * x**2 - x**4).sum() + 1.2 * x[1:] @ x[:-1]

    job = Job.of(cluster, np.zeros(4), resolve({}))
    state, ones = blank_with_base(job).entering(Phase.SHAPING), np.ones(4)
    law = Mixture(
        np.log(np.c_[[0.97, 0.03]] * ones),
        np.c_[[1.9, -1.9]] * ones,
        -1.6 * ones[None].repeat(2, 0),
    )
    chains = state.chains._replace(position=np.full((256, 4), 1.9, np.float32))
    state = dataclasses.replace(state, model=state.model.with_mixture(law), chains=chains)
    state = state.tuning_with(num_temperatures=1000, lowest_temperature=1, redraw_share=1)
    moved = ladders.move_by_ladder(state, Turn(host_key(KEY, 0), job, job.eager)).chains.position
    assert abs(np.mean(moved[:, 0] > 0) - 0.5) < 4 * np.sqrt(0.25 / 256)
