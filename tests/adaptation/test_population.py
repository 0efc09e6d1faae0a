"""Whole runs on shapes that no few Gaussians fit, and the options that size them."""

from dataclasses import replace

import jax
import numpy as np
import pytest
from support import assert_evidence, problem_of, z_scores

import blackjax_mfm as bm
from benchmarks import hard, trials
from benchmarks.accuracy import measure
from benchmarks.accuracy.rows import ROWS as TARGETS
from benchmarks.suites.scorecard import ROWS
from blackjax_mfm.adaptation import Warmup, advance, begin, opening, population
from blackjax_mfm.runtime import own_settings

KEY, FRESH_SEED = jax.random.key(0), 101


def test_a_thin_curved_sheet_is_right(x64):
    problem = hard.sheet(3, 10_000)
    result = bm.sample(KEY, problem.logdensity_fn, problem.position, bounds=problem.bounds)
    answer = problem.solve()
    assert answer.error(np.reshape(result.samples, (-1, 3))) < problem.tol
    assert_evidence(result, answer.log_evidence)


@own_settings()
def largest_population(logdensity_fn, position, **options):
    job, sizes = problem_of(logdensity_fn, position, **options), []
    run = begin(KEY, job)
    while run.state.temperature < 1:
        run = advance(run, job)
        sizes.append(len(run.state.population.positions[-1]))
    return max(sizes)


@pytest.mark.slow
def test_the_population_grows_only_where_it_is_needed_and_as_effort_allows(x64):
    assert largest_population(lambda x: -x @ x / 2, np.zeros(3)) == 256
    problem = hard.sheet(5, 1_000_000)  # slow to mix at several temperatures, not just the last
    arguments = problem.logdensity_fn, problem.position
    assert largest_population(*arguments, bounds=problem.bounds) > 512
    assert largest_population(*arguments, bounds=problem.bounds, effort=0.125) == 512


@pytest.mark.slow
@own_settings()
def test_tempering_keeps_the_weights_of_wells_in_many_dimensions(x64):
    problem = hard.well_chain(128, seed=FRESH_SEED)
    job = problem_of(problem.logdensity_fn, problem.position)
    run = begin(KEY, job)
    while run.state.temperature < 1:
        run = advance(run, job)
    points = run.state.population.positions[-1]
    # Four standard errors of a share, if a third of the points are effective.
    assert problem.solve().error(points) < 4 * np.sqrt(0.25 / (len(points) / 3))


@own_settings()
def test_a_bridge_that_falls_short_does_not_set_the_shares_of_reseeded_modes(
    two_modes, monkeypatch
):
    asked = []

    def reseed(rng, modes, positions, log_evidence):
        asked.append(log_evidence)
        return positions

    monkeypatch.setattr(population, "_rough_evidence", lambda *_: -200.0)
    monkeypatch.setattr(population, "reseed", reseed)
    job = problem_of(two_modes.logdensity_fn, np.zeros(2))
    run = begin(KEY, job)
    while run.state.temperature < 1:
        run = advance(run, job)
    assert asked == [run.state.log_evidence]


def test_limits_only_decide_when_to_stop(two_modes, two_modes_result):
    def draws(**options):
        return bm.sample(KEY, two_modes.logdensity_fn, np.zeros(2), **options).samples

    np.testing.assert_array_equal(draws(max_seconds=1e6), two_modes_result.samples)
    fewer = draws(min_ess=1000, max_evaluations=10**8)
    np.testing.assert_array_equal(fewer, two_modes_result.samples[:, : fewer.shape[1]])


def test_effort_scales_the_search_and_must_be_positive(two_modes, two_modes_result):
    result = bm.sample(KEY, two_modes.logdensity_fn, np.zeros(2), effort=0.25)
    counts = [x._measurements.logdensity_evaluations for x in (result, two_modes_result)]
    assert counts[0] < counts[1] - 100_000  # two searches of about 80,000 a wave, at the full size
    with pytest.raises(ValueError, match="effort"):
        bm.sample(KEY, two_modes.logdensity_fn, np.zeros(2), effort=0)


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [None, (-9, 12)], ids=["from a Gaussian", "from a box"])
@own_settings()
def test_the_populations_weights_give_the_evidence(bounds):
    def ring(x):
        return jax.scipy.stats.norm.logpdf(jax.numpy.linalg.norm(x), 3, 0.1)

    job, estimates = problem_of(ring, np.ones(2), bounds=bounds, effort=0.125), []
    for key in jax.random.split(KEY, 32):  # enough for their spread to be a standard error
        run = begin(key, job)
        while run.state.temperature < 1:
            run = advance(run, job)
        estimates.append(run.state.log_evidence)
    assert abs(z_scores(estimates, np.log(6 * np.pi))) < 4.5 and np.std(estimates) < 0.2


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, FRESH_SEED], ids=["deep", "shallow"])
def test_a_peak_in_a_neck_leaves_it_with_its_own_mass(seed, x64):
    problem = hard.blurred(seed=seed)
    result = bm.sample(KEY, problem.logdensity_fn, problem.position)
    answer = problem.solve()
    assert answer.error(np.reshape(result.samples, (-1, 123))) < problem.tol
    assert_evidence(result, answer.log_evidence, 0.05)


@pytest.mark.slow
@own_settings()
def test_tempering_does_not_run_away_into_a_neck(x64):
    """With one preconditioner for both halves, a third of these end 3 to 20 nats high."""

    def tempered(run):
        while run.state.temperature < 1:
            run = advance(run, job)
        return run.state

    problem = hard.blurred(seed=FRESH_SEED)
    job = problem_of(problem.logdensity_fn, problem.position)
    first, estimates = tempered(begin(KEY, job)), []
    points, blank = first.population.positions[-1], opening.blank_with_base(job)
    cover = points.mean(axis=0), np.diag(1.3 * points.std(axis=0))
    for seed in range(16):
        rng = np.random.default_rng(seed)
        state = opening.at_base(rng, replace(blank, modes=first.modes), job, cover, points[0])
        estimates.append(tempered(Warmup.of(np.array([seed, 1], np.uint32), state)).log_evidence)
    # By Markov's inequality, an unbiased estimate is 4 nats high less than one time in fifty.
    assert max(estimates) < problem.solve().log_evidence + 4


@pytest.mark.slow
def test_chains_leave_the_light_modes_of_a_curved_sheet(x64):
    problem = hard.arm()
    result = bm.sample(KEY, problem.logdensity_fn, problem.position)
    assert problem.solve().error(np.reshape(result.samples, (-1, 10))) < problem.tol
    assert result.diagnostics["effective_draws"] > 1500


@pytest.mark.slow
def test_latent_predictors_in_numpyro_raise_no_false_alarm(x64):
    import numpyro
    from numpyro.distributions import Normal

    rng = np.random.default_rng(0)  # as in `hard.blurred`
    truth = rng.normal(size=120)
    seen, data = truth + 0.6 * rng.normal(size=120), 0.8 * truth + 0.4 * rng.normal(size=120)

    def model():
        x = numpyro.sample("x", Normal(np.array([0, -1.0, 0]), np.array([2, 0.7, 1])))
        predictor = numpyro.sample("predictor", Normal(np.zeros(120), jax.numpy.exp(x[2])))
        numpyro.sample("seen", Normal(predictor, 0.6), obs=seen)
        numpyro.sample("data", Normal(x[0] * predictor, jax.numpy.exp(x[1])), obs=data)

    result, answer = bm.interop.sample_numpyro(KEY, model), hard.blurred().solve()
    assert answer.error(np.reshape(result.samples["x"], (-1, 3))) < 0.1
    assert_evidence(result, answer.log_evidence, 0.05)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["decays", "slab", "growth", "ordered", "sensors"])
def test_a_posterior_is_right_and_unwarned(name, x64):
    run = trials.run(ROWS[name], FRESH_SEED)
    assert trials.verdict(run) == "right", run


@pytest.mark.slow
def test_a_first_climb_deep_into_a_neck_is_not_called_improper():
    row = TARGETS["Centred eight schools"]
    target = measure.target_of(row)
    # With this key the climb ends where float32 no longer tells the schools apart.
    result = bm.sample(jax.random.key(213), target.logdensity_fn, np.zeros(10))
    errors = measure.errors_of(row, target, measure.reference_of(row), result)
    assert row.are_right([{"errors": errors}]).all()
