"""A deep field takes over from a law that fits poorly, and is stored like any other."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from support import assert_evidence, assert_expectation, jittered, problem_of

import blackjax_mfm as bm
from benchmarks import trials
from benchmarks.suites.scorecard import FLOWS
from blackjax_mfm.adaptation import Phase, Warmup, reviews, with_deep_field
from blackjax_mfm.adaptation.opening import blank_with_base
from blackjax_mfm.base import host_key
from blackjax_mfm.flows import DeepField, Mixture
from blackjax_mfm.sampling.progress import Progress
from blackjax_mfm.sampling.stored_arrays import from_arrays, to_arrays

KEY = jax.random.key(0)


def test_it_is_the_whole_field_and_survives_both_kinds_of_file(tmp_path):
    job = problem_of(lambda x: -x @ x / 2, np.zeros(2))
    run = Warmup.of(host_key(KEY), blank_with_base(job))
    law = Mixture.of(np.full(2, 0.5), 3 * np.eye(2), np.stack([np.eye(2)] * 2))
    deep = with_deep_field(KEY, run.state.model.with_mixture(law), 8)
    deep = deep.with_weights(jittered(deep.weights, np.random.default_rng(0), 0.3))
    flow, z = deep.frozen_flow(None, job.space), np.ones(2, np.float32)
    assert [type(field) for field in flow.fields] == [DeepField]

    flow.save(tmp_path / "flow.npz")
    run = from_arrays(to_arrays(run.with_state(model=deep), job), job)
    assert run.best_model.is_steered and run.state.model.fitted_mixture().size == 2
    for other in bm.Flow.load(tmp_path / "flow.npz"), run.state.model.frozen_flow(None, job.space):
        np.testing.assert_array_equal(other.forward(z)[0], flow.forward(z)[0])


def wave(x):
    return norm.logpdf(x[0]) + norm.logpdf(x[1], jnp.sin(3 * x[0]), 0.2)


@pytest.mark.slow
def test_a_run_that_stops_in_its_training_draws_through_it(monkeypatch, tmp_path):
    def interrupt(self, run):
        state = run.warmup.state
        if Phase.TRAINING.is_current(state) and state.trainer.num_updates == 400:
            raise KeyboardInterrupt

    def sample():
        return bm.sample(KEY, wave, np.zeros(2), field="steered", checkpoint=tmp_path / "run.npz")

    monkeypatch.setattr("blackjax_mfm.fitting.mixture_growth._MOST", 4)  # so that the law is poor
    monkeypatch.setattr(reviews, "_FEWEST_UPDATES", np.inf)
    monkeypatch.setattr(Progress, "show", interrupt)
    with pytest.raises(KeyboardInterrupt):
        sample()
    result = sample()
    assert [type(field) for field in result.parameters["flow"].fields] == [DeepField]
    assert result.diagnostics["flow_ess"] > 0.6
    assert_evidence(result, 0)
    assert_expectation(result.samples[..., 0] ** 2, 1)


@pytest.mark.slow
def test_adaptation_learns_a_thin_sheet(x64):
    assert trials.run_flow(FLOWS["sheet-flow"], 101)["flow_ess"] > 0.3


@pytest.mark.slow
def test_fit_flow_tries_it_too(monkeypatch):
    monkeypatch.setattr("blackjax_mfm.fitting.mixture_growth._MOST", 4)
    x, across = np.random.default_rng(0).normal(size=(2, 22_000))
    draws = np.column_stack([x, np.sin(3 * x) + 0.2 * across]).astype(np.float32)
    flow, fresh = bm.fit_flow(KEY, draws[2000:]), draws[:2000]
    assert [type(field) for field in flow.fields] == [DeepField]
    assert (
        np.mean(jax.vmap(lambda x: wave(x) - flow.log_prob(x))(fresh)) < 0.12
    )  # steering leaves 0.16
