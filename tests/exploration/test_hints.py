"""A narrow mode inside a wide one is found by its tail, where no point lies in its basin."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm, t
from support import assert_evidence, problem_of

import blackjax_mfm as bm
from benchmarks import hard
from blackjax_mfm.exploration import Search, with_hidden_peaks
from blackjax_mfm.exploration.hints import hidden_peaks
from blackjax_mfm.problem.bounds import Bounds
from blackjax_mfm.runtime import own_settings

pytestmark = pytest.mark.usefixtures("x64")

DIM, PEAK, WIDTH = 6, np.array([1.0, -0.5, 0.3, 0.8, 0.0, -0.6]), 0.08
LEAN = {"max_evaluations": 900_000}  # so that the search is the shorter one


def wide(x):
    return norm.logpdf(x[..., 0]) + norm.logpdf(x[..., 1:], x[..., :1] / 2).sum(axis=-1)


def narrow(x):
    return norm.logpdf(x, PEAK, WIDTH).sum(axis=-1)


def around_the_wide_mode(logdensity_fn, bounds=None):
    """The arguments of `hidden_peaks`, with no point near enough to climb to the narrow mode."""
    job, rng = problem_of(logdensity_fn, np.zeros(DIM), bounds=bounds), np.random.default_rng(0)
    modes = Search(rng, evaluate := job.evaluator(), job.starts, job.draw_prior).modes
    points = modes.draw(rng, np.zeros(8000, int))
    positions = jax.vmap(job.space.constrain)(points)[0]
    points = points[narrow(positions) < wide(positions) - 8]
    return evaluate, modes, points, evaluate.values(points)


@pytest.mark.parametrize("bounds", [None, (-6, 7), (-9, np.inf)], ids=["free", "box", "one bound"])
@own_settings()
def test_a_tail_leads_to_its_mode(bounds):
    arguments = around_the_wide_mode(lambda x: jnp.logaddexp(wide(x), narrow(x)), bounds)
    modes = with_hidden_peaks(np.random.default_rng(1), *arguments)
    assert modes.size == 2 and modes.unseen == 0
    position = arguments[0].density.space.constrain(modes.centres[1])[0]
    np.testing.assert_allclose(position, PEAK, atol=WIDTH / 4)
    assert modes.log_masses[1] == pytest.approx(0, abs=0.05)


@pytest.mark.parametrize(
    "logdensity_fn", [wide, lambda x: t.logpdf(x, 3).sum()], ids=["normal", "t"]
)
@own_settings()
def test_a_lone_mode_gives_no_lead(logdensity_fn):
    starts, _ = hidden_peaks(*around_the_wide_mode(logdensity_fn))
    assert starts.shape == (0, DIM)


def test_unscaled_bounds_are_the_users_coordinates_up_to_shift_and_scale():
    bounds = Bounds(np.array([-1, 2, -np.inf, -np.inf]), np.array([3, np.inf, 5, np.inf]))
    points = 2 * np.random.default_rng(0).normal(size=(20, 4))
    flat, log_dets = jax.vmap(bounds.constrain)(points)
    unscaled, log_slopes = bounds.unscaled(points)
    np.testing.assert_allclose(unscaled * [2, 1, -1, 1] + [1, 2, 5, 0], flat, atol=1e-12)
    np.testing.assert_allclose(log_slopes + np.log(4), log_dets, atol=1e-12)


@pytest.mark.slow
def test_a_mode_that_only_the_draws_hint_at_is_warned_of(monkeypatch):
    def no_wave(search, by_symmetry):
        search.num_waves += 1

    monkeypatch.setattr(Search, "_wave", no_wave)
    problem = hard.two_widths(8, 0.5, 0.1)
    with pytest.warns(bm.MFMWarning):
        result = bm.sample(jax.random.key(0), problem.logdensity_fn, np.zeros(8), min_ess=10_000)
    assert any("did not settle" in text for text in result.warnings)
    assert result.log_evidence == pytest.approx(np.log(0.5), abs=0.02)
    assert abs(result.log_evidence) < 2 * result.log_evidence_error


@pytest.mark.slow
@pytest.mark.parametrize("bounds", [None, (-6, 6)], ids=["free", "box"])
@pytest.mark.parametrize("seed", range(3))
def test_a_short_search_finds_a_narrow_mode_inside_a_wide_one(seed, bounds):
    problem, start = hard.two_widths(8, 0.5, 0.1), np.linspace(-3, 1, 8)
    key = jax.random.key(seed)
    result = bm.sample(key, problem.logdensity_fn, start, bounds=bounds, min_ess=10_000, **LEAN)
    assert problem.solve().error(np.reshape(result.samples, (-1, 8))) < problem.tol
    assert_evidence(result, 0)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_a_mode_that_only_its_tail_leads_to_is_reached_again(seed):
    """Or else it would count as luck, and the search would go on to its last wave and warn."""

    def logdensity_fn(x):
        return jnp.logaddexp(wide(x), narrow(x))

    result = bm.sample(jax.random.key(seed), logdensity_fn, np.ones(DIM), min_ess=2000, **LEAN)
    assert not result.warnings and result.diagnostics["logdensity_evaluations"] < 100_000
    assert_evidence(result, np.log(2))
