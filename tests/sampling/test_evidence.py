"""Where the fitted law is poor the evidence is annealed, and checks the chains."""

from unittest.mock import Mock

import jax
import numpy as np
import pytest
from support import assert_evidence, assert_expectation, problem_of

import blackjax_mfm as bm
from benchmarks import hard
from blackjax_mfm.adaptation import (
    HostFlow,
    Warmup,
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
from blackjax_mfm.sampling.annealing import Annealing
from blackjax_mfm.sampling.draws import Step

KEY = jax.random.key(0)
TARGET = bm.targets.gaussian_mixture([[-1.0] * 6, [1.0] * 6], 0.3, [0.3, 0.7])


@pytest.fixture(scope="module")
def job():
    return problem_of(TARGET.logdensity_fn, np.zeros(6))


@pytest.fixture(scope="module")
def flow(job):
    """A standard normal, which seldom proposes either mode."""
    return HostFlow.of(blank_with_base(job).model, job).as_sampled(KEY, job)


def test_walks_up_and_down_give_the_evidence(job, flow):
    draws = np.reshape(TARGET.sample(KEY, 256 * 4), (256, 4, 6))
    with np.errstate(all="ignore"):
        up, down, ends = Annealing(np.random.default_rng(0), flow, job.evaluator(), draws).run()
    assert largest_shift(ends, up, draws) < 4
    for estimate, error in (importance_estimate(up), bridge_estimate(up, down)):
        assert abs(estimate) < 4 * error < 0.3


def test_chains_that_lack_a_mode_disagree_with_the_walks_up(job, flow, two_modes_result):
    x = (-1 + 0.3 * np.random.default_rng(0).normal(size=(256, 16, 6))).astype(np.float32)
    survey = Step(x, job.evaluator()(x.reshape(-1, 6))[0].reshape(256, 16))
    with np.errstate(all="ignore"):
        estimate = evidence.estimate(np.random.default_rng(0), flow, job.evaluator(), survey)
    measured = two_modes_result._measurements._replace(**estimate._asdict())
    assert "weighted draws, which owe nothing" in " ".join(warnings_for(measured))


@pytest.mark.parametrize("chains_cross", [True, False])
def test_mass_that_the_flow_lacks_is_error_unless_the_chains_cross_into_it(chains_cross):
    target = bm.targets.gaussian_mixture([[0.0, 0.0], [12.0, 0.0]], 1.0, [0.85, 0.15])
    job = problem_of(target.logdensity_fn, np.zeros(2))
    flow = HostFlow.of(blank_with_base(job).model, job).as_sampled(KEY, job)
    x = np.reshape(target.sample(KEY, 256 * 16), (256, 16, 2))
    x = x if chains_cross else np.repeat(x[:, :1], 16, axis=1)
    survey = Step(x, job.evaluator().values(x.reshape(-1, 2)).reshape(256, 16))
    with np.errstate(all="ignore"):
        estimate = evidence.estimate(np.random.default_rng(0), flow, job.evaluator(), survey)
    assert abs(estimate.log_evidence) < 4 * estimate.log_evidence_error
    assert (estimate.log_evidence_error < 0.05) == chains_cross


def test_chains_that_do_not_mix_leave_the_evidence_to_the_population():
    bridged = evidence.Evidence(-9.0, 0.3, "annealing", *[0.0] * 7)
    assert bridged.without_chains(np.nan) == bridged
    assert bridged.without_chains(-8.6)[:3] == (-8.6, pytest.approx(0.5), "tempering")


def test_a_mixture_of_hundreds_of_components_is_not_trained():
    job = problem_of(lambda x: -x @ x / 2, np.zeros(15))
    run = Warmup.of(host_key(KEY), blank_with_base(job))
    for size, trains in ((8, True), (500, False)):
        law = Mixture.of(np.full(2, 0.5), np.eye(2, 15), np.stack([np.eye(15)] * 2))
        poor = run.with_state(model=run.state.model.with_mixture(law, size))
        assert (reviews._affordable_updates(poor, job) >= reviews._FEWEST_UPDATES) == trains


@pytest.mark.parametrize(
    ("weighted_draws", "effective_draws", "warns"),
    [(150, 5000, False), (25, 5000, True), (150, 500, True), (np.nan, 5000, True)],
)
def test_weighted_draws_vouch_for_a_poor_flow_only_if_chains_mix(
    two_modes_result, weighted_draws, effective_draws, warns
):
    measured = two_modes_result._measurements._replace(
        has_unlisted_modes=True,
        flow_ess=0.01,
        weighted_draws=weighted_draws,
        effective_draws=effective_draws,
    )
    assert bool(warnings_for(measured)) == warns


@pytest.mark.slow
def test_coupled_wells_train_a_steered_flow(x64):
    problem = hard.well_chain(16, seed=3)
    result = bm.sample(KEY, problem.logdensity_fn, problem.position, field="steered")
    answer = problem.solve()
    assert answer.error(np.reshape(result.samples, (-1, 16))) < problem.tol
    assert_evidence(result, answer.log_evidence)
    assert result.diagnostics["flow_ess"] > 0.6


@pytest.mark.slow
def test_mfm_from_adaptation_crosses_between_heavy_tailed_modes():
    rng = np.random.default_rng(0)
    means, turns = rng.uniform(-10, 10, (3, 20)), np.linalg.qr(rng.normal(size=(3, 20, 20)))[0]

    def log_parts(x):  # turned, since groups of marginals would fit modes along the axes
        offsets = (turns @ (x - means)[..., None])[..., 0]
        return jax.scipy.stats.t.logpdf(offsets, 3).sum(axis=-1) + np.log([2, 3, 5])

    def logdensity_fn(x):
        return jax.nn.logsumexp(log_parts(x))

    (state, parameters), _ = bm.adaptation(logdensity_fn).run(KEY, np.zeros(20))
    kernel = bm.mfm(logdensity_fn, **parameters)

    def chain(keys):
        def step(state, key):
            return (state := kernel.step(key, state)[0]), log_parts(state.position).argmax()

        return jax.lax.scan(step, kernel.init(means[0].astype(np.float32)), keys)[1]

    labels = jax.jit(jax.vmap(chain))(jax.random.split(KEY, (128, 30)))
    assert_expectation(jax.nn.one_hot(labels[:, 15:], 3), [0.2, 0.3, 0.5])


@pytest.mark.parametrize(
    ("effective", "walks", "total"), [(120, 1, 120), (40, 4, 160), (10, 1, 10)]
)
def test_the_check_is_repeated_only_where_that_would_be_enough(
    effective, walks, total, monkeypatch
):
    rng = np.random.default_rng(0)
    log_weights = np.where(np.arange(1024) < effective, 0.0, -np.inf)
    annealing = Mock(**{"ladder.return_value": (32, 0.5)})
    annealing.up.side_effect = lambda *_: (log_weights, rng.normal(size=(1024, 2)))
    monkeypatch.setattr(evidence, "Annealing", lambda *_: annealing)
    first = evidence.Evidence(0, 0.1, "annealing", 0, 0.01, 0.005, 0, 5, 1, 0)
    survey = Mock(coordinates=rng.normal(size=(64, 16, 2)))
    checked = evidence.with_annealed_check(first, rng, Mock(), None, survey)
    assert annealing.up.call_count == walks and checked.weighted_draws == pytest.approx(total)
