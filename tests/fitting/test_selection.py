"""The choice among laws."""

from dataclasses import replace

import numpy as np
import pytest
from scipy import stats
from scipy.special import gammaln

from blackjax_mfm.fitting import Draws, Law, refit_law
from blackjax_mfm.flows import NonCentring, Whitening

DIM = 9


def short_of_the_neck(rng, least_sd):
    """Effects round zero with a half-normal sd, whose log is first. No draw has a small sd."""
    sds = stats.truncnorm(least_sd, np.inf).rvs(8192, random_state=rng)
    noise = rng.normal(size=(8192, DIM - 1))
    squares = np.square(noise).sum(axis=1)
    values = -(sds**2) / 2 - (DIM - 2) * np.log(sds) - squares / 2
    scores = np.column_stack([squares - sds**2 - (DIM - 2), -noise / sds[:, None]])
    positions = np.column_stack([np.log(sds), sds[:, None] * noise])
    return Draws(positions, np.arange(8192) % 256, scores, values)


@pytest.mark.parametrize("least_sd", [0.1, 0.2])
def test_a_law_has_the_neck_that_lagging_draws_lack(least_sd):
    rng = np.random.default_rng(0)
    whitening = Whitening.from_moments(np.zeros(DIM), np.eye(DIM), float)
    blank = Law.of(replace(whitening, noncentring=NonCentring.identity(DIM, float)))
    law = refit_law(blank, short_of_the_neck(rng, least_sd), "auto", 8).law
    fresh = short_of_the_neck(rng, 0.01)
    assert fresh.misfit(law.log_prob(fresh.positions)) < 0.5


def ordered_normals(rng):
    return np.sort(rng.normal(size=(8192, DIM)), axis=1), gammaln(DIM + 1)


def positive_normals(rng):
    return np.abs(rng.normal(size=(8192, DIM))), DIM * np.log(2)


@pytest.mark.parametrize("make", [ordered_normals, positive_normals])
def test_a_law_that_matches_the_density_inside_walls_must_lie_there_too(make):
    """The whole normal has the right values and scores at every draw, and next to no mass there."""
    positions, log_excess = make(np.random.default_rng(0))
    values = log_excess - np.square(positions).sum(axis=1) / 2  # laws leave out 2 pi too
    draws = Draws(positions, np.arange(8192) % 256, -positions, values)
    blank = Law.of(Whitening.from_moments(np.zeros(DIM), np.eye(DIM), float))
    law = refit_law(blank, draws, "auto", 8, (np.eye(DIM), np.eye(DIM))).law
    assert np.mean(values - law.log_prob(positions)) < log_excess / 2
