"""Chains that turn out slower than their pilot go on, and are thinned to the draws asked for."""

import jax
import numpy as np
import pytest
from support import assert_expectation

import blackjax_mfm as bm
from blackjax_mfm.sampling.draws import Run, Step
from blackjax_mfm.sampling.goal import Goal


def autoregressive_steps(correlation):
    rng, steps = np.random.default_rng(0), []
    x = rng.normal(size=(256, 1))
    for _ in range(400):
        x = correlation * x + np.sqrt(1 - correlation**2) * rng.normal(size=x.shape)
        steps.append(Step(x, x[:, 0]))
    return tuple(steps)


# About 8,500, 900 and 260 of the first 25,600 draws are effective.
@pytest.mark.parametrize(("correlation", "needed"), [(0.5, 100), (0.94, 400), (0.9999, 100)])
def test_chains_go_on_only_if_that_is_needed_and_would_do(correlation, needed):
    steps, goal = autoregressive_steps(correlation), Goal(256, 100, None, may_thin=True)
    assert next(n for n in range(401) if goal.is_met(Run(None, steps[:n]))) == needed
    assert len(goal.thinned(steps[:needed])) == 100
    assert goal.thinned(steps[:needed])[-1] is steps[needed - 1]


def test_a_run_that_is_cut_while_it_goes_on_has_all_the_draws_asked_for():
    steps, goal = autoregressive_steps(0.94)[:250], Goal(256, 100, None, may_thin=True)
    assert not goal.is_met(Run(None, steps))
    assert len(kept := goal.thinned(steps)) == 100 and kept[-1] is steps[199]


def test_a_thinned_run_keeps_its_shape_and_resumes(two_modes, monkeypatch, tmp_path):
    def run(**options):
        return bm.sample(jax.random.key(0), two_modes.logdensity_fn, np.zeros(2), **options)

    longer = run(num_samples=200)
    monkeypatch.setattr(Goal, "_thinning", lambda self, run: 4)
    for _ in range(2):
        thinned = run(num_samples=50, checkpoint=tmp_path / "run")
        np.testing.assert_array_equal(thinned.samples, longer.samples[:, 3::4])
    assert_expectation(thinned.samples[..., 0] < 0, 0.7)
