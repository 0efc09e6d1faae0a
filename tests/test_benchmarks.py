"""The comparison's measure, and the tables that the manual prints from it."""

import numpy as np
import pytest

from benchmarks import metrics, report

WEIGHTS = np.array([0.3, 0.7])
CHAINS, DRAWS = 400, 200


def chains_that_redraw(rate):
    """Each step keeps its mode, or with probability `rate` takes an independent one."""
    rng = np.random.default_rng(0)
    fresh = rng.choice(2, (CHAINS, DRAWS), p=WEIGHTS)
    latest = np.maximum.accumulate(np.arange(DRAWS) * (rng.random(fresh.shape) < rate), axis=1)
    return np.take_along_axis(fresh, latest, axis=1)[..., None] == np.arange(2)


def scored(ess, is_mixing):
    costs = {"setup_seconds": 30, "production_seconds": 2}
    costs |= {"setup_evaluations": 0, "production_evaluations": 1}
    to_10k = metrics.cost_to_effective_draws(costs, ess, is_mixing)
    return {"is_markov_chain": True, "ess": ess} | costs | to_10k


def test_effective_draws_match_a_known_autocorrelation():
    exact = CHAINS * DRAWS * 0.2 / (2 - 0.2)
    measured = metrics.chain_efficiency(chains_that_redraw(0.2), WEIGHTS)
    # A mean of squared normal errors over the chains has this relative standard error.
    assert measured["ess"] == pytest.approx(exact, rel=3 * np.sqrt(2 / CHAINS))
    assert measured["is_mixing"]


def test_stuck_chains_are_worth_one_draw_each():
    measured = metrics.chain_efficiency(chains_that_redraw(0), WEIGHTS)
    assert measured["ess"] == pytest.approx(CHAINS, rel=3 * np.sqrt(2 / CHAINS))
    assert not measured["is_mixing"]


def test_a_method_that_never_gets_there_has_only_a_lower_bound():
    summary = metrics.summarise_seeds([scored(500, False), scored(1000, False), scored(2000, True)])
    assert summary["seconds_to_10k"] is None
    assert summary["least_seconds_to_10k"] == 30 + 2 * 10


@pytest.mark.parametrize("page", report.PAGES, ids=lambda page: page.name)
def test_printed_tables_are_those_of_the_recorded_runs(page):
    text = page.read_text()
    assert "<!-- table: headline -->" in text
    assert report.with_tables(text) == text
