"""Whole runs on problems whose modes are hard to find. The scorecard has more seeds."""

import jax
import numpy as np
import pytest
from hypothesis import assume, given, settings
from hypothesis import strategies as st
from jax.scipy.special import logsumexp
from jax.scipy.stats import norm

import blackjax_mfm as bm
from benchmarks import hard, trials
from benchmarks.suites.scorecard import ROWS

pytestmark = [pytest.mark.slow, pytest.mark.usefixtures("x64")]

SIDE, FRESH_SEED = 10.0, 101
# No search finds a mode in whose basin none of its tries land: see docs/modes.md.
SMALLEST_BASIN, BASIN_DRAWS = 3e-4, 40_000


@pytest.mark.parametrize(
    "name", ["plateau", "spike", "labels-5", "labels-4-numpyro", "tones-1", "weak-period"]
)
def test_a_hard_problem_is_right_and_unwarned(name):
    run = trials.run(ROWS[name], FRESH_SEED)
    assert trials.verdict(run) == "right", run


def test_a_search_that_is_closing_in_on_hundreds_of_modes_goes_on():
    run = trials.run(ROWS["tones-2"], 0)  # after three waves, 36% of the mass is unseen
    assert trials.verdict(run) == "right", run


def components(x, means, scales, log_weights):
    return log_weights + norm.logpdf(x, means, scales[:, None]).sum(axis=1)


owners = jax.jit(jax.vmap(lambda x, *parts: components(x, *parts).argmax(), (0, None, None, None)))


@settings(max_examples=15)
@given(st.integers(2, 10), st.integers(2, 30), st.floats(1, 30), st.integers(0, 10**6))
def test_random_mixtures_are_right_and_unwarned(dim, count, ratio, seed):
    rng = np.random.default_rng(seed)
    weights = rng.dirichlet(np.full(count, 3.0))
    parts = rng.uniform(-7, 7, (count, dim)), 0.5 / ratio ** rng.random(count), np.log(weights)
    basins = np.bincount(owners(rng.uniform(-SIDE, SIDE, (BASIN_DRAWS, dim)), *parts), None, count)
    assume(weights[basins < SMALLEST_BASIN * BASIN_DRAWS].sum() < 0.02)

    result = bm.sample(
        jax.random.key(seed),
        lambda x: logsumexp(components(x, *parts)),
        np.zeros(dim),
        bounds=(-SIDE, SIDE),
    )
    draws = np.asarray(result.samples).reshape(-1, dim)
    shares = jax.nn.softmax(jax.vmap(lambda x: components(x, *parts))(draws), axis=1).mean(axis=0)
    assert np.abs(shares - weights).sum() / 2 < 0.04 and abs(result.log_evidence) < 0.1
    assert not result.warnings


@pytest.mark.parametrize(
    ("data", "seed"),
    [(0, 1), (0, 2), (5, 5), (13, 103)],
    ids=["covered", "listed", "small basins", "misfit"],
)
def test_hundreds_of_peaks_are_right_where_evaluations_count(data, seed):
    problem = hard.tones(2, seed=data)
    result = bm.sample(
        jax.random.key(seed),
        problem.logdensity_fn,
        problem.position,
        bounds=problem.bounds,
        min_ess=10_000,
        max_evaluations=10_000_000,
    )
    answer, draws = problem.solve(), np.asarray(result.samples).reshape(-1, 6)
    assert not result.warnings and answer.error(draws) < problem.tol
    assert abs(result.log_evidence - answer.log_evidence) < 0.1
