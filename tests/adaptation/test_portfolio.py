"""Each move balances, and effort goes to the moves that pay."""

import functools
from dataclasses import replace

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy import special, stats
from support import problem_of, z_scores

from blackjax_mfm.adaptation import Move, new_portfolio, portfolio, proposals
from blackjax_mfm.adaptation.opening import blank_with_base
from blackjax_mfm.adaptation.proposals import Guide
from blackjax_mfm.exploration import GaussianBase
from blackjax_mfm.problem import constrain_all, unconstrain_all

pytestmark = pytest.mark.usefixtures("x64")
COUNT, DIM, TEMPERATURE = 8192, 3, 0.6


@functools.cache
def normal_job():
    return problem_of(lambda x: -x @ x / 2, np.zeros(DIM), num_chains=1024)


def at_temperature(job, rng, temperature=1.0):
    state = replace(blank_with_base(job), temperature=np.float64(temperature))
    return replace(state, portfolio=new_portfolio(rng, np.zeros((0, job.space.dim))))


def imbalance(move, seed, is_oblique):
    """A reversible move makes the pair of its ends exchangeable. In standard errors."""
    rng, job = np.random.default_rng(seed), normal_job()
    centre = rng.normal(size=DIM)
    base = GaussianBase(centre, np.eye(DIM) / 2, np.zeros(DIM, bool))
    state = replace(at_temperature(job, rng, TEMPERATURE), base=base).tuning_with(step_size=0.6)
    state.portfolio.settings[..., 1] /= 6
    precision = TEMPERATURE + (1 - TEMPERATURE) / 4
    mean = (1 - TEMPERATURE) / 4 * centre / precision
    starts = mean + rng.normal(size=(COUNT, DIM)) / np.sqrt(precision)
    # A guide that is skewed, off centre and too narrow.
    axes = np.eye(DIM) + 0.3 * rng.normal(size=(DIM, DIM)) if is_oblique else None
    guide = Guide(rng.gamma(3, 0.5, (200, DIM)) - 1, axes)
    points = portfolio.population_at(starts, state, job)
    if move == Move.JUMP:  # the guide then remembers these points
        proposals.jump(rng, guide, points.positions, None)
    before, points = points, portfolio.moved(rng, move, points, [guide], state, job)[0]
    x, y = before.positions - mean, points.positions - mean
    assert (x != y).any(axis=1).mean() > 0.1
    np.testing.assert_allclose(points.logdensities, -np.sum(points.positions**2, axis=1) / 2)
    antisymmetric = np.c_[x - y, x**2 - y**2, x * y[:, ::-1] ** 2 - y * x[:, ::-1] ** 2]
    return np.abs(z_scores(antisymmetric, 0)).max()


@pytest.mark.parametrize("move", Move, ids=lambda move: move.name)
@settings(max_examples=6)
@given(st.integers(0, 10**6), st.booleans())
def test_a_move_balances(move, seed, is_oblique):
    assert imbalance(move, seed, is_oblique) < 4.5


@pytest.mark.parametrize("move", [Move.JUMP, Move.REDRAW], ids=lambda move: move.name)
def test_a_move_without_its_hastings_ratio_does_not_balance(move, monkeypatch):
    def careless(*arguments, propose=portfolio._PROPOSALS[move]):
        return propose(*arguments)[0], np.zeros(COUNT)

    monkeypatch.setitem(portfolio._PROPOSALS, move, careless)
    assert imbalance(move, 0, False) > 9


def test_a_jump_has_the_ratio_of_its_own_law():
    rng = np.random.default_rng(0)
    guide = Guide(np.r_[rng.normal(-3, 0.3, (300, 2)), rng.normal(2, 1, (300, 2))])
    starts = rng.normal(size=(50, 2))
    ends, log_ratios = proposals.jump(rng, guide, starts, None)
    whitening, mixture = guide.law
    scale = np.exp(whitening.log_scale)
    parts = [
        stats.multivariate_normal(whitening.mean + scale * mean, np.outer(scale, scale) * shape)
        for mean, shape in zip(mixture.means, mixture.covariances, strict=True)
    ]
    here, there = (
        special.logsumexp([part.logpdf(x) for part in parts] + mixture.log_weights, axis=0)
        for x in (starts, ends)
    )
    np.testing.assert_allclose(log_ratios, here - there, atol=1e-6)
    np.testing.assert_allclose(guide.law.log_prob(starts), here, atol=1e-6)


def test_paths_keep_a_target_on_a_circle_and_cross_its_cut():
    def logdensity_fn(x):
        return 2 * jnp.cos(x[0]) + jnp.log(x[1]) + 3 * jnp.log1p(-x[1])

    rng, space = np.random.default_rng(0), {"periodic": [True, False]}
    job = problem_of(logdensity_fn, np.full(2, 0.5), bounds=(0, [2 * np.pi, 1]), **space)
    before = np.c_[rng.vonmises(0, 2, 1024) % (2 * np.pi), rng.beta(2, 4, 1024)]
    state = at_temperature(job, rng).tuning_with(step_size=0.1)
    points = portfolio.population_at(unconstrain_all(job.space, before), state, job)
    for _ in range(10):
        points = portfolio.moved(rng, Move.SHORT_PATH, points, [Guide(before)], state, job)[0]
    x = constrain_all(job.space, points.positions)[0]
    moments = np.c_[np.cos(x[:, 0]), x[:, 1], x[:, 1] ** 2]
    assert np.abs(z_scores(moments, [special.i1(2) / special.i0(2), 1 / 3, 1 / 7])).max() < 4
    assert np.mean((x[:, 0] < np.pi) != (before[:, 0] < np.pi)) > 0.4


def mixed(logdensity_fn, draw, draw_guide=None, costs_allowed=(4, 400, 400)):
    rng = np.random.default_rng(0)
    starts = draw(rng)
    job = problem_of(logdensity_fn, starts[0])
    state = at_temperature(job, rng).tuning_with(step_size=0.02)
    points = portfolio.population_at(starts, state, job)
    guide = Guide((draw_guide or draw)(rng))
    with np.errstate(all="ignore"):
        return portfolio.mix(rng, points, [guide], state, job, 0.2, costs_allowed)


def test_wells_are_left_to_redraws_and_one_mode_to_jumps():
    def wells(x):
        return jnp.logaddexp(*jax.scipy.stats.norm.logpdf(x, np.c_[[-3, 3]], 0.2)).sum()

    def of_wells(rng):
        return rng.choice([-3, 3], (512, 12)) + 0.2 * rng.normal(size=(512, 12))

    many = mixed(wells, of_wells)
    assert many.memory < 0.2 and many.counts.argmax() == Move.REDRAW
    one = mixed(lambda x: -x @ x / 2, lambda rng: rng.normal(size=(512, 1)))
    assert one.memory < 0.2 and one.cost < 8 and not one.counts[Move.SHORT_PATH :].any()


@pytest.mark.parametrize("step, ceiling", [(0, 60), (5, 200)], ids=["level", "uneven"])
def test_moves_pass_their_ceiling_only_while_the_log_density_lags(step, ceiling):
    def far_modes(x):
        return jnp.logaddexp(-((x[0] - 50) ** 2) / 2, step - (x[0] + 50) ** 2 / 2)

    def of_both(rng):
        return rng.choice([-50, 50], (512, 1)) + rng.normal(size=(512, 1))

    def of_one(rng):  # so no move crosses between the modes
        return 50 + rng.normal(size=(512, 1))

    end = mixed(far_modes, of_both, of_one, (4, 60, 200))
    assert ceiling <= end.cost < ceiling + 30  # the last move may be a long path
