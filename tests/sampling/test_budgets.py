"""`min_ess`, `max_evaluations` and `max_seconds`, against the density's own count of its calls."""

import re
import sys
from types import SimpleNamespace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy_densities import HEAVY, Recorded, two_modes
from support import assert_evidence

import blackjax_mfm as bm
from benchmarks import hard
from blackjax_mfm.exploration import Modes
from blackjax_mfm.problem import Journal, meter
from blackjax_mfm.sampling import api, budget
from blackjax_mfm.sampling.draws import Run, Step
from blackjax_mfm.sampling.goal import Goal, effective_size

KEY, START, MIN_ESS = jax.random.key(0), np.zeros(2), 8000


def run(fn, **options):
    density = bm.from_numpy(fn, vectorized=True)
    return bm.sample(KEY, density, START, **{"min_ess": MIN_ESS} | options)


def cut_run(fn, stage, **options):
    with pytest.warns(bm.MFMWarning):
        result = run(fn, **options)
    assert "The budget ran out" in result.warnings[0] and stage in result.warnings[0]
    return result


def count(result):
    return result._measurements.logdensity_evaluations


@pytest.fixture(scope="module")
def whole():
    return run(fn := Recorded()), fn


@pytest.mark.slow
def test_min_ess_is_reached_by_blackjaxs_measure_and_not_far_exceeded(whole):
    assert MIN_ESS <= whole[0].diagnostics["ess_bulk"].min() < 1.2 * MIN_ESS


def test_the_answer_is_right(whole):
    result, _ = whole
    share = np.mean(result.samples[..., 0] < 0)
    assert abs(share - HEAVY) < 4 * np.sqrt(HEAVY * (1 - HEAVY) / MIN_ESS)
    assert abs(result.log_evidence) < 4 * result.log_evidence_error
    narrow = np.asarray(result.samples)[np.asarray(result.samples[..., 0] < 0)]
    assert np.all(abs(narrow.var(axis=0) / 0.25 - 1) < 4 * np.sqrt(2 / (HEAVY * MIN_ESS)))


def test_every_call_is_counted_and_none_is_repeated(whole):
    result, fn = whole
    assert count(result) == len(fn.points) == len(set(fn.points))


@pytest.mark.slow
def test_on_a_good_flow_a_draw_costs_about_one_value(whole):
    short, longer = whole[0], run(two_modes, min_ess=None, num_samples=200)
    assert (
        1 <= (count(longer) - count(short)) / (longer.samples.size - short.samples.size) * 2 < 1.2
    )
    assert (
        longer._measurements.gradient_evaluations <= short._measurements.gradient_evaluations + 256
    )


@pytest.mark.slow
def test_budgets_are_kept_at_every_stage_and_resume_to_the_same_draws(whole, tmp_path, monkeypatch):
    def show(self, progress):
        counts.setdefault(int(progress.warmup.state.temperature), len(fn.points))

    fn, counts, path = Recorded(), {}, tmp_path / "run.npz"
    with monkeypatch.context() as patch:
        patch.setattr(api.Progress, "show", show)
        run(fn)
    # Just past the first temperature and the last, and before the last draws.
    fn, limits = Recorded(), np.add([counts[0], counts[1], count(whole[0]) - 8000], budget._CHECKS)
    stages = "at temperature", "during adaptation", "draws a chain"
    for limit, stage in zip(limits + 100, stages, strict=True):
        result = cut_run(fn, stage, max_evaluations=int(limit), checkpoint=path)
        assert count(result) == len(fn.points) <= limit
        assert np.isnan(result.log_evidence) == ("Nothing was checked" in result.warnings[0])
        assert "WARNING" in result.summary()
    assert abs(result.log_evidence) < 4 * result.log_evidence_error
    result = run(fn, checkpoint=path)
    assert count(result) == len(fn.points)
    np.testing.assert_array_equal(result.samples, whole[0].samples)


def test_a_budget_too_small_to_check_the_start_is_an_error():
    with pytest.raises(ValueError, match="max_evaluations=1 is too small"):
        run(fn := Recorded(), max_evaluations=1)
    assert len(fn.points) <= 1


def test_a_budget_that_ends_in_the_search_returns_its_peaks_and_warns(whole, tmp_path):
    fn, path = Recorded(), tmp_path / "run.npz"
    result = cut_run(fn, "before any chain had moved", max_evaluations=500, checkpoint=path)
    assert count(result) == len(fn.points) <= 500
    assert np.isnan(result.log_evidence)
    assert (two_modes(np.asarray(result.samples[:, 0])) > two_modes(START[None])).all()
    assert "WARNING" in result.summary()
    np.testing.assert_array_equal(run(fn, checkpoint=path).samples, whole[0].samples)


def test_a_search_that_is_stopped_is_not_paid_for_again(whole, tmp_path):
    fn, path = Recorded(fails_after=16_000), tmp_path / "run.npz"
    cut_run(fn, "before any chain had moved", max_evaluations=8000, checkpoint=path)
    with pytest.raises(RuntimeError, match="no orbit"):
        run(fn, checkpoint=path)
    fn.fails_after = np.inf
    result = run(fn, checkpoint=path)
    np.testing.assert_array_equal(result.samples, whole[0].samples)
    # Each stop wastes at most a batch with its differences, and each call checks the start.
    assert count(result) == len(fn.points) < count(whole[0]) + 2 * (3 * 128 + 100) + 2 * 128


@pytest.mark.slow
def test_a_stopped_search_on_a_jax_density_with_an_angle_resumes_alike(tmp_path):
    def sample(**options):
        circle = {"bounds": (-np.pi, np.pi), "periodic": True, "min_ess": 2000}
        return bm.sample(KEY, lambda x: 3 * jnp.cos(2 * x).sum(), START + 0.3, **circle | options)

    unbroken = sample(max_evaluations=900_000)  # a run keeps the way of spending that it began with
    for limit in (3000, 9000):
        with pytest.warns(bm.MFMWarning, match="before any chain had moved"):
            sample(max_evaluations=limit, checkpoint=tmp_path / "run")
    resumed = sample(checkpoint=tmp_path / "run")
    np.testing.assert_array_equal(resumed.samples, unbroken.samples)
    assert count(resumed) < count(unbroken) + 100  # three checks of the start and the model


def test_a_journal_answers_only_the_batches_that_it_was_asked():
    def evaluate(batch):
        host.num_raised += 1
        return batch.sum(axis=1), 2 * batch

    host, batches = SimpleNamespace(num_raised=0), np.arange(12.0).reshape(3, 2, 2)
    first = Journal()
    for batch in batches:
        first.answer(host, True, batch, evaluate)
    second = Journal.from_arrays(first.to_arrays())
    np.testing.assert_array_equal(second.answer(host, True, batches[0], None)[1], 2 * batches[0])
    np.testing.assert_array_equal(second.answer(host, True, -batches[1], evaluate)[0], [-9, -13])
    assert host.num_raised == 5 and len(second.pages) == 2


def test_the_bar_counts_evaluations_during_the_search(monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    result = cut_run(two_modes, "before any chain had moved", max_evaluations=500)
    shown = re.findall(r"searching.*?(\d+) evaluations", capsys.readouterr().err)
    assert 0 < int(shown[-1]) <= count(result)


def test_a_budget_that_ends_in_the_checks_keeps_the_draws_and_their_modes(whole, monkeypatch):
    monkeypatch.setattr(budget, "_CHECKS", 0)
    result = cut_run(two_modes, "during the final checks", max_evaluations=count(whole[0]) - 1)
    np.testing.assert_array_equal(result.samples, whole[0].samples)
    assert np.isnan(result.log_evidence) and len(result.modes.weights) == 2


def test_a_large_budget_that_ends_in_the_draws_still_pays_for_the_checks():
    target = bm.targets.gaussian_mixture([[-3, 0], [3, 0]], [[0.5], [1.0]], [0.7, 0.3])
    limits = {"min_ess": 10**7, "max_evaluations": 10**6}
    with pytest.warns(bm.MFMWarning, match="budget ran out|Too few effective"):
        result = bm.sample(jax.random.key(0), target.logdensity_fn, np.zeros(2), **limits)
    assert "draws a chain" in result.warnings[0]
    assert_evidence(result, 0)


def test_max_seconds_is_kept(whole, monkeypatch):
    fn = Recorded()
    for module in (meter, api):
        monkeypatch.setattr(module, "now", lambda: len(fn.points))  # a second a call
    result = cut_run(fn, "max_seconds", max_seconds=(seconds := count(whole[0]) // 2))
    assert len(fn.points) <= seconds + 3 * 128  # the batch that was under way
    fn.points *= 2
    assert result.parameters["flow"].dim == 2


@pytest.mark.slow
def test_the_checkpoint_survives_an_error(whole, tmp_path):
    with pytest.raises(RuntimeError, match=r"raised at position \[.*no orbit"):
        run(Recorded(fails_after=0.9 * count(whole[0])), checkpoint=tmp_path / "run.npz")
    result = run(fn := Recorded(), checkpoint=tmp_path / "run.npz")
    np.testing.assert_array_equal(result.samples, whole[0].samples)
    assert len(fn.points) < 0.2 * count(whole[0])


@pytest.mark.slow
def test_num_samples_caps_min_ess_and_the_bar_shows_the_counts(monkeypatch, capsys):
    monkeypatch.setattr(sys.stderr, "isatty", lambda: True)
    with pytest.warns(bm.MFMWarning, match="Too few effective draws"):
        assert run(two_modes, num_samples=20).samples.shape == (128, 20, 2)
    shown = capsys.readouterr().err
    assert " evaluations, " in shown and " effective draws" in shown


@pytest.mark.parametrize("name", ["min_ess", "max_evaluations", "max_seconds"])
def test_limits_must_be_positive(name):
    with pytest.raises(ValueError, match=name):
        run(two_modes, **{name: 0})


def test_a_slow_mode_indicator_holds_a_run_back():
    """Among eight overlapping coordinates, each of which mixes better than the mode does."""
    rng, centres = np.random.default_rng(0), np.outer([-1, 1], np.ones(8))
    modes = Modes.of(centres, np.stack([np.eye(8)] * 2), np.zeros(2), np.zeros(2))
    labels = np.cumsum(rng.random((200, 128)) < 0.1, axis=0) % 2
    steps = tuple(Step(centres[row] + rng.normal(size=(128, 8)), None) for row in labels)
    warmup = SimpleNamespace(state=SimpleNamespace(modes=modes))
    # The indicator's autocorrelation time is 9, and a coordinate's 5.
    assert Goal(128, 200, 1).look(Run(warmup, steps)) < labels.size / 7


def test_effective_size_of_an_autoregression_and_of_chains_that_never_cross():
    values = np.random.default_rng(0).normal(size=(256, 400))
    for step in range(1, 400):
        values[:, step] = 0.5 * values[:, step - 1] + np.sqrt(0.75) * values[:, step]
    # Summed over some ten lags, the estimate has a relative sd of sqrt(2 * 21 / size).
    assert abs(effective_size(values) / (values.size / 3) - 1) < 4 * np.sqrt(42 / values.size)
    assert effective_size(np.arange(256)[:, None] % 2 * np.ones(400)) < 2 * 256


@pytest.mark.slow
@pytest.mark.parametrize("gradient", ["auto", "finite"])
def test_a_jax_density_is_counted_truly_through_every_move(gradient):
    calls = []

    def tally(x):
        calls.append(np.size(x) // 2)
        return np.zeros(np.shape(x)[:-1], np.float32)

    def ring(x):
        still = jax.lax.stop_gradient(x)
        zero = jax.pure_callback(
            tally, jax.ShapeDtypeStruct((), x.dtype), still, vmap_method="broadcast_all"
        )
        return zero * x[0] - ((jnp.linalg.norm(x) - 3) / 0.02) ** 2 / 2

    limit = 120_000 if gradient == "auto" else 300_000  # a differenced gradient costs five values
    options = {"max_evaluations": limit, "num_samples": 2000, "gradient": gradient}
    with pytest.warns(bm.MFMWarning) as caught:
        # A ring has no last mode, and with some keys the search alone takes the whole budget.
        result = bm.sample(jax.random.key(2), ring, START + 2.1, **options)
    assert "The budget ran out" in str(caught[0].message)
    assert count(result) == sum(calls) <= limit


def test_a_gaussian_that_the_first_fit_settles_draws_without_gradients():
    def gradients(min_ess):
        result = bm.sample(KEY, lambda x: -x @ x / 2, START, min_ess=min_ess)
        return result._measurements.gradient_evaluations

    assert gradients(8000) == gradients(16_000)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(10, 16))
def test_a_short_search_without_a_prior_finds_a_narrow_mode(x64, seed):
    problem, options = hard.two_widths(), {"min_ess": 4000, "max_evaluations": 500_000}
    result = bm.sample(jax.random.key(seed), problem.logdensity_fn, START, **options)
    assert abs(result.log_evidence) < 0.05


@pytest.mark.slow
def test_an_ode_posterior_is_right_where_a_run_spends_less(x64):
    problem = hard.lotka_volterra()
    answer = problem.solve()
    for seed in range(100, 109):
        options = {"min_ess": 10_000, "max_evaluations": 500_000}
        result = bm.sample(jax.random.key(seed), problem.logdensity_fn, problem.position, **options)
        assert answer.error(np.reshape(result.samples, (-1, 8))) < 0.04  # four standard errors
        assert abs(result.log_evidence - answer.log_evidence) < 4 * result.log_evidence_error
