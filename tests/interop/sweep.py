"""Checks shared by the sweeps over each library's distributions.

A case is a function of one parameter, which is valid at `VALID` and not at `INVALID`.
"""

import jax
import numpy as np
import pytest
from scipy import stats

from blackjax_mfm.problem import map_rows

VALID, INVALID = 0.7, -0.5
KEY = jax.random.key(0)

NUM_POINTS, NUM_DRAWS = 2**15, 512


@pytest.fixture
def quick_compiles():
    """Each program runs once."""
    before = jax.config.read("jax_disable_most_optimizations")
    jax.config.update("jax_disable_most_optimizations", True)
    yield
    jax.config.update("jax_disable_most_optimizations", before)


def cases(names, quick):
    assert set(quick) <= set(names)
    return [n if n in quick else pytest.param(n, marks=pytest.mark.slow) for n in names]


def positions(model):
    """Near the start; with `p` valid, and then invalid, if the model has it."""
    rng = np.random.default_rng(0)
    for p in (VALID, VALID, INVALID):
        position = {k: x + rng.uniform(-0.3, 0.3, np.shape(x)) for k, x in model.start.items()}
        yield position | ({"p": np.array(p)} if "p" in position else {})


def assert_agreement(model, reference, offset=0.0):
    """`reference(position)` is the library's log density and its value of `x`."""
    ours = jax.jit(lambda u: (model.logdensity_fn(u), model.postprocess(KEY, u)["x"]))
    compared = 0
    for position in positions(model):
        (logdensity, x), (expected, expected_x) = ours(position), reference(position)
        if np.isfinite(expected):
            np.testing.assert_allclose(logdensity, expected + offset, rtol=1e-6, atol=1e-6)
            np.testing.assert_allclose(x, expected_x, rtol=1e-6, atol=1e-9)
            compared += 1
        else:
            assert not logdensity > -np.inf  # NaN counts as zero density too
    assert compared


def assert_normalised(model, has_prior):
    """The density integrates to one, and the prior's draws have its medians."""
    ((name, start),) = model.start.items()
    prior, dim = model.prior(), np.size(start)
    assert (prior is not None) == has_prior
    draws = np.random.default_rng(0).normal(size=(NUM_DRAWS, dim))
    if prior:
        draws = jax.jit(jax.vmap(prior.sample_fn))(jax.random.split(KEY, NUM_DRAWS))[name]
        draws = np.reshape(draws, (NUM_DRAWS, dim))
    if model.angles:  # one turn of each
        points = stats.qmc.Sobol(dim, seed=0).random(NUM_POINTS) * 2 * np.pi - np.pi
        log_volumes = dim * np.log(2 * np.pi) - np.log(NUM_POINTS)
    elif dim == 1:  # a grid that reaches far enough for a Cauchy
        t, step = np.linspace(-13, 13, NUM_POINTS, retstep=True)
        points, log_volumes = np.sinh(t)[:, None], np.log(step * np.cosh(t))
    else:
        proposal = stats.multivariate_t(draws.mean(axis=0), np.cov(draws.T), df=3, seed=0)
        points = proposal.rvs(NUM_POINTS)
        log_volumes = -proposal.logpdf(points) - np.log(NUM_POINTS)
    logdensity = map_rows(model.logdensity_fn, {name: points.reshape(-1, *start.shape)})
    weights = np.nan_to_num(np.exp(np.asarray(logdensity) + log_volumes), posinf=np.inf)
    # On the grid, a jump in the density costs up to half of one weight.
    error = weights.max() / 2 if dim == 1 else weights.std() * np.sqrt(NUM_POINTS)
    assert error < 0.02
    assert abs(weights.sum() - 1) < 4.5 * error, weights.sum()
    if prior:
        below = weights @ (points < np.median(draws, axis=0))
        # Twice the variance, for a prior that picks from a pool of as many draws.
        assert np.abs(below - 0.5).max() < 4.5 * np.hypot(np.sqrt(0.5 / NUM_DRAWS), error), below


def assert_noted(model):
    assert len(model.notes) == 1 and "'x'" in model.notes[0]
    assert model.prior() is None
