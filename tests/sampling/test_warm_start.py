"""An earlier result may save evaluations, and never decides the answer."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.scipy.stats import norm
from support import assert_evidence, assert_expectation

import blackjax_mfm as bm

KEY, START = jax.random.key(1), {"a": 0.0, "b": 0.0}


def ridge(centre, width=1.0, far_share=0.0):
    """A normalised banana, which is too bent for the search's Gaussian; and a second mode."""

    def logdensity_fn(p):
        bent = norm.logpdf(p["a"], centre, width) + norm.logpdf(p["b"], 2 * p["a"] ** 2, 0.05)
        far = norm.logpdf(p["a"], 6, 0.3) + norm.logpdf(p["b"], -8, 0.3)
        return jnp.logaddexp(bent + jnp.log1p(-far_share), far + jnp.log(far_share))

    centre, width, far_share = jnp.array([centre, width, far_share])  # as data, for one program
    return logdensity_fn


def run(logdensity_fn, **options):
    return bm.sample(KEY, logdensity_fn, START, effort=0.25, num_samples=50, **options)


def num_temperatures(result):
    return len(set(result.history.temperature.tolist()))


@pytest.fixture(scope="module")
def earlier(tmp_path_factory):
    path = tmp_path_factory.mktemp("earlier") / "result"
    bm.sample(jax.random.key(0), ridge(0), START, effort=0.25).save(path)
    return bm.Result.load(path)


def test_a_similar_posterior_needs_no_tempering(earlier):
    result = run(ridge(0.4, 0.8), warm_start=earlier)
    assert num_temperatures(result) == 1 < num_temperatures(earlier)
    assert_evidence(result, 0)
    assert_expectation(result.samples["a"], 0.4)
    assert_expectation(result.samples["b"], 2 * (0.4**2 + 0.8**2))


def test_a_distant_posterior_is_tempered_as_ever(earlier):
    result = run(ridge(4.0, 0.2), warm_start=earlier)
    assert num_temperatures(result) > 1
    assert_evidence(result, 0)
    assert_expectation(result.samples["a"], 4)


def test_a_mode_that_the_earlier_posterior_lacks_gets_its_weight(earlier):
    result = run(ridge(0, far_share=0.4), warm_start=earlier)
    assert_evidence(result, 0)
    assert_expectation(result.samples["b"] < -4, 0.4)


@pytest.mark.slow
def test_mass_beyond_the_earlier_bounds_is_found():
    half = run(ridge(0), bounds=(-np.inf, {"a": 0.5, "b": np.inf}))
    result = run(ridge(0), warm_start=half)
    assert_evidence(result, 0)
    assert_expectation(result.samples["a"] > 1.5, norm.sf(1.5))


@pytest.mark.slow
def test_earlier_draws_beyond_the_bounds_are_left_out(earlier):
    result = run(ridge(0), bounds=({"a": -0.5, "b": -np.inf}, np.inf), warm_start=earlier)
    assert_evidence(result, np.log(norm.sf(-0.5)))


def test_a_warm_start_must_be_a_result_over_the_same_parameters(earlier):
    with pytest.raises(TypeError, match="must be a Result, got dict"):
        run(ridge(0), warm_start=earlier.samples)
    with pytest.raises(ValueError, match="same parameters, but b is in only one"):
        bm.sample(KEY, lambda p: -(p["a"] ** 2), {"a": 0.0}, warm_start=earlier)


@pytest.mark.slow
def test_a_few_earlier_draws_are_no_population():
    few = bm.sample(KEY, ridge(0), START, effort=0.25, num_chains=2, num_samples=2)
    assert num_temperatures(run(ridge(0), warm_start=few)) > 1
