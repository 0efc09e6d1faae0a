"""The search alone: every mode is listed once, at its own scale and with its mass."""

import itertools
import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm, t
from scipy.special import logsumexp
from support import problem_of

import blackjax_mfm as bm
from benchmarks import hard
from blackjax_mfm.exploration import Modes, Search, reseed, swaps
from blackjax_mfm.exploration.laplace import ascend
from blackjax_mfm.exploration.modes import NEGLIGIBLE
from blackjax_mfm.flows.distances import squared_distances
from blackjax_mfm.runtime import own_settings

pytestmark = pytest.mark.usefixtures("x64")


@own_settings()
def found(logdensity_fn, position, **options):
    job = problem_of(logdensity_fn, position, **options)
    search = Search(np.random.default_rng(0), job.evaluator(), job.starts, job.draw_prior)
    search.glance()
    return search.finish()


@pytest.mark.parametrize(
    ("problem", "count"),
    [
        (hard.two_widths(), 2),
        (hard.two_widths(8, 0.5, 0.1), 2),
        (hard.spike(20, 0.0), 2),
        (hard.plateau(), 2),
        (hard.eggbox(), 18),
    ],
    ids=["on a slope", "inside another", "spike on a slab", "plateau", "eggbox"],
)
def test_modes_are_listed_with_their_mass(problem, count):
    modes = found(problem.logdensity_fn, problem.position, bounds=problem.bounds)
    assert modes.complete and modes.main().size == count and modes.unseen < 0.01
    # One mode's 128 weights have a standard error of at most 0.05 here.
    assert abs(logsumexp(modes.log_masses) - problem.solve().log_evidence) < 0.2


def test_a_base_says_where_to_look():
    target = bm.targets.gaussian_mixture([[0, 0], [5e4, -3e4]], [[1.0], [30.0]], [0.5, 0.5])

    def logdensity_fn(x):
        return jnp.maximum(target.logdensity_fn(x), -500 - 1e-9 * x @ x)

    base = bm.Base(lambda x: -x @ x / 3.2e9, lambda key: 4e4 * jax.random.normal(key, (2,)))
    assert found(logdensity_fn, np.zeros(2)).main().size == 1
    assert found(logdensity_fn, np.zeros(2), base=base).main().size == 2


def test_thousands_of_signed_permutations():
    """Sorted sizes are fixed, so all 5! orders and 2**5 signs are modes."""

    def logdensity_fn(x):
        return norm.logpdf(jnp.sort(jnp.abs(x)), jnp.arange(1, 6.0), 0.05).sum()

    modes = found(logdensity_fn, np.arange(1, 6.0)).main()
    assert modes.complete and modes.size > 0.998 * math.factorial(5) * 2**5
    assert len(np.unique(modes.centres.round(), axis=0)) == modes.size


@pytest.mark.parametrize("order", ["C", "F"])
def test_swaps_are_found_in_any_layout_and_only_if_exact(order):
    def found_swaps(tilt):
        def logdensity_fn(x):
            parts = x.reshape(3, 2, order=order)
            return -((parts[:, 0] @ jnp.exp(parts[:, 1]) - 3) ** 2) - x @ x + tilt @ parts[:, 0]

        modes = Modes.of(np.zeros((1, 6)), np.eye(6)[None], np.zeros(1), np.zeros(1))
        evaluate = problem_of(logdensity_fn, np.zeros(6)).evaluator()
        return {tuple(s.source) for s in swaps(np.random.default_rng(0), evaluate, modes)}

    places = np.arange(6).reshape(3, 2, order=order)
    exact = {tuple(places[list(p)].ravel(order)) for p in itertools.permutations(range(3))}
    assert len(both := found_swaps(np.zeros(3))) == 2 and both < exact
    assert found_swaps(np.array([0, 0, 1.0])) == {tuple(places[[1, 0, 2]].ravel(order))}


def test_modes_reached_once_count_as_unseen():
    masses = np.log([0.6, 0.3, 0.1])
    modes = Modes.of(np.zeros((3, 1)), np.ones((3, 1, 1)), masses, masses)
    assert modes._replace(hits=np.array([5, 2, 1])).unseen == pytest.approx(0.1)


@own_settings()
def test_a_gaussian_on_a_funnels_slope_is_no_rare_basin_but_one_on_another_funnel_is():
    funnel, shift = bm.targets.funnel().logdensity_fn, 60 * np.eye(10)[0]
    job = problem_of(lambda x: jnp.logaddexp(funnel(x), funnel(x - shift)), np.full(10, 0.3))
    search = Search(np.random.default_rng(0), job.evaluator(), job.starts, job.draw_prior)
    centres = np.r_[-2.0, [0.15] * 9] + np.outer([0, 1], shift)
    masses, factors = search.modes.log_masses.repeat(2), np.stack([0.3 * np.eye(10)] * 2)
    lone = Modes.of(centres, factors, masses, search.evaluate.values(centres))
    search.atlas.modes = search.modes.add(lone)
    search._pass_over_shoulders(1)
    assert search.modes.hits.tolist() == [2, 2, 0]


@pytest.mark.parametrize("width", [1.0, 1e-7], ids=["monomials", "too narrow for them"])
def test_distances_from_many_gaussians(width):
    rng = np.random.default_rng(0)
    means, whiteners = 10 * rng.normal(size=(40, 3)), rng.normal(size=(40, 3, 3)) / width
    points = means[:5] + width * rng.normal(size=(5, 3))
    direct = np.square((points - means[:, None]) @ whiteners.mT).sum(axis=2)
    np.testing.assert_allclose(squared_distances(points, means, whiteners), direct, rtol=1e-6)


@pytest.mark.parametrize(("log_evidence", "seeded"), [(-np.inf, 128), (np.log(4), 32), (30, 0)])
def test_a_listed_mode_gets_points_by_its_share_of_the_evidence(log_evidence, seeded):
    mode = Modes.of(np.full((1, 2), 50.0), np.eye(2)[None], np.zeros(1), np.zeros(1))
    positions = reseed(np.random.default_rng(0), mode, np.zeros((256, 2)), log_evidence)
    assert np.sum(positions[:, 0] > 40) == seeded


def test_a_singular_gaussian_and_a_needle_of_rounding_are_not_listed():
    job = problem_of(lambda x: -x @ x / 2, np.zeros(2))
    atlas = Search(np.random.default_rng(0), job.evaluator(), job.starts, job.draw_prior).atlas
    factors, fake = np.array([np.ones((2, 2)), 1e-18 * np.eye(2)]), np.full(2, 100.0)
    found = Modes.of(np.array([[9.0, 9.0], [-9.0, 9.0]]), factors, fake, fake)
    assert (atlas.take_in(found, np.ones(2, bool)) == -1).all() and atlas.modes.size == 1


def scattered(count, dim, logpdf, seed):
    centres = np.random.default_rng(seed).uniform(-10, 10, (count, dim))
    return centres, lambda x: jax.nn.logsumexp(logpdf(x - centres).sum(axis=1))


@pytest.mark.parametrize(("dim", "freedom"), [(50, 2), (90, 1)])
@own_settings()
def test_a_peak_that_is_reached_from_far_down_a_heavy_tail_gets_its_mass(dim, freedom):
    centres, logdensity_fn = scattered(2, dim, lambda x: t.logpdf(x, freedom), 0)
    job = problem_of(logdensity_fn, centres[0])
    rng, evaluate = np.random.default_rng(0), job.evaluator()
    known = Search(rng, evaluate, job.starts, job.draw_prior).modes
    starts = centres[1] + 20 * rng.normal(size=(16, dim))
    guesses, floor = known.factors.repeat(16, axis=0), known.log_masses[0] - 20
    reached, is_peak = ascend(rng, evaluate, starts, guesses, 12, floor)
    assert is_peak.sum() >= 4
    assert (reached.log_masses[is_peak] > known.log_masses[0] - NEGLIGIBLE).all()


@own_settings()
def test_a_peak_that_is_reached_from_a_low_walled_one_gets_its_mass():
    means, sds = np.r_[0.5, 0.5, [0] * 4], np.r_[0.03, 0.03, [0.5] * 4]

    def logdensity_fn(x):
        low = jnp.where(jnp.abs(x[-1]) < 0.9, norm.logpdf(x).sum() - 20, -40 - x @ x)
        return jnp.logaddexp(low, norm.logpdf(x, means, sds).sum())

    rng, evaluate = np.random.default_rng(0), problem_of(logdensity_fn, np.zeros(6)).evaluator()
    guesses, masses = np.eye(6) * np.geomspace(0.5, 2, 8)[:, None, None], []
    for _ in range(32):  # a batch shares its draws, which lead to the tall peak only by chance
        reached, is_peak = ascend(rng, evaluate, np.zeros((8, 6)), guesses, 12)
        masses.extend(reached.log_masses[is_peak & (reached.heights > -5)])
    assert len(masses) >= 8
    np.testing.assert_allclose(masses, 0, atol=0.2)


@own_settings()
def test_images_that_one_scout_reached_stay_unseen_in_a_later_search():
    centres = np.array([[1.0, 5.0], [5.0, 1.0]])
    job = problem_of(lambda x: jax.nn.logsumexp(norm.logpdf(x, centres, 0.1).sum(1)), centres[0])
    rng, evaluate, factors = np.random.default_rng(0), job.evaluator(), [0.1 * np.eye(2)] * 2
    known = Modes.of(centres, np.array(factors), np.zeros(2), evaluate.values(centres))
    search = Search(rng, evaluate, job.starts, job.draw_prior, known._replace(hits=np.ones(2)))
    search.orbits.complete()
    assert search.orbits.with_pooled_hits().unseen == pytest.approx(1)
    search.modes.hits[0] += 1
    assert search.orbits.with_pooled_hits().hits.tolist() == [2, 2]


def test_coordinates_that_match_by_chance_do_not_make_modes_images_of_each_other():
    centres, logdensity_fn = scattered(6, 60, norm.logpdf, 0)
    modes = found(logdensity_fn, np.zeros(60)).main()
    assert modes.size == 6
    # Images share their hits, so that one which was reached once would not count as a rare one.
    assert len(np.unique(modes.hits)) > 4


@own_settings()
def test_a_low_summit_elsewhere_is_weighed_before_climbs_that_fell_short_of_a_known_mode():
    centres, logdensity_fn = scattered(2, 60, lambda x: t.logpdf(x, 1), 0)
    job = problem_of(logdensity_fn, centres[0])
    atlas = Search(np.random.default_rng(0), job.evaluator(), job.starts, job.draw_prior).atlas
    summits = np.vstack([centres[0] + 30 * np.eye(60), centres[1] + 40 * np.eye(60)[0]])
    atlas.examine(summits, atlas.evaluate.values(summits), atlas.modes.factors[0])
    np.testing.assert_allclose(
        atlas.modes.main().centres.sum(axis=0), centres.sum(axis=0), atol=0.1
    )
