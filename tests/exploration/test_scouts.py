"""Narrow modes among wide ones in a box, whose basins few tries reach."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.stats import special_ortho_group

from blackjax_mfm.adaptation.job import Job
from blackjax_mfm.adaptation.presets import resolve
from blackjax_mfm.adaptation.second_look import fresh_modes
from blackjax_mfm.exploration import Search
from blackjax_mfm.exploration.scouts import Scouting
from blackjax_mfm.problem.meter import Meter
from blackjax_mfm.runtime import own_settings

pytestmark = pytest.mark.usefixtures("x64")

DIM, SIDE = 8, 12


def unequal_mixture(seed, count):
    """Gives the means, the weights, and a function for the log density of each component."""
    rng = np.random.default_rng([seed, DIM, count])
    means = rng.uniform(-7, 7, (count, DIM))
    log_sds = rng.uniform(np.log(0.2), 0, (count, 1)) + rng.uniform(-0.5, 0.5, (count, DIM))
    axes = np.stack([special_ortho_group.rvs(DIM, random_state=rng) for _ in means])
    whiteners, weights = axes / np.exp(log_sds)[..., None], rng.dirichlet(np.full(count, 4.0))
    heights = np.log(weights) - log_sds.sum(axis=1)

    def parts(x):
        return heights - (jnp.einsum("kij,kj->ki", whiteners, x - means) ** 2).sum(axis=1) / 2

    return means, weights, parts


def lean_search(seed, parts, start):
    def logdensity_fn(x):
        return jax.nn.logsumexp(parts(x))

    options, meter = resolve({"bounds": (-SIDE, SIDE)}), Meter(is_strict=True, is_thrifty=True)
    job = Job.of(logdensity_fn, start, options, meter=meter)
    return job, Search(np.random.default_rng(seed), job.evaluator(), job.starts, job.draw_prior)


def components_at(coordinates, parts):
    return np.asarray(jax.vmap(parts)(SIDE * np.tanh(coordinates / 2))).argmax(axis=1)


@own_settings()
def test_a_try_in_an_unknown_basin_is_the_most_surprising_one_in_a_box():
    means, _, parts = unequal_mixture(12, 2)
    widest = np.bincount(components_at(np.random.default_rng(0).normal(size=(99, DIM)), parts))
    job, search = lean_search(0, parts, means[widest.argmax()])
    scouting = Scouting(search.rng, search.evaluate, search.start, job.draw_prior, search.modes)
    tries = scouting._inside(np.zeros(200, int), 250)
    is_new = components_at(tries.reshape(-1, DIM), parts).reshape(200, -1) != widest.argmax()
    has_new = is_new.any(axis=1) & (np.arange(200) % 2 == 0)  # the others are picked by height
    winners = scouting._winners(tries, np.zeros(1, int), np.inf)[0][has_new]
    assert has_new.sum() >= 10
    assert np.mean(components_at(winners, parts) != widest.argmax()) > 0.5


@own_settings()
def test_lean_waves_try_more_once_two_modes_share_the_mass():
    _, search = lean_search(0, unequal_mixture(0, 5)[2], np.zeros(DIM))
    alone = search._tries()
    assert search.glance().main().size > 1 and search._tries() == 4 * alone


@pytest.mark.slow
@own_settings()
def test_a_lean_search_lists_most_modes_of_unequal_mixtures():
    """Some basins are under 1e-6 of the box, so a few must be missed."""
    missed = 0
    for seed in range(30, 80):
        _, weights, parts = unequal_mixture(seed, 5)
        job, search = lean_search(seed, parts, np.zeros(DIM))
        search.glance()
        modes = fresh_modes(search.rng, job, search.finish())
        missed += np.delete(weights, components_at(modes.centres, parts)).sum() > 0.03
    assert missed <= 17  # a rate of 0.2, and 2.5 standard errors
