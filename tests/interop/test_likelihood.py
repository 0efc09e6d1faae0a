"""`sample_likelihood`, against conjugate answers and quadrature."""

from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import numpyro.distributions as dist
import pytest
from scipy import integrate, special, stats
from support import assert_evidence, assert_expectation

import blackjax_mfm as bm
from blackjax_mfm.interop import sample_likelihood
from blackjax_mfm.interop.priors.named import named_prior

KEY, QUICK = jax.random.key(0), {"effort": 0.25, "num_samples": 40}
# One normal reading of `mean`, and 7 counts at `rate` in an exposure of 2.
LOG_EVIDENCE = stats.norm.logpdf(2, 1, np.hypot(3, 0.5)) + stats.nbinom.logpmf(7, 3, 1 / 2)
MEAN, RATE = (1 / 9 + 2 / 0.25) / (1 / 9 + 1 / 0.25), 10 / 4
PRIORS = {
    "scipy": {"mean": stats.norm(1, 3), "rate": stats.gamma(3, scale=0.5), "exposure": 2},
    "numpyro": {"mean": dist.Normal(1, 3), "rate": dist.Gamma(3, 2), "exposure": 2},
}


def log_likelihood_in(xp):
    def log_likelihood(p):
        assert p["exposure"] == 2 and isinstance(p["exposure"], int)
        counts = p["rate"] * p["exposure"]
        reading = -2 * (p["mean"] - 2) ** 2 - np.log(np.pi / 2) / 2
        return reading + 7 * xp.log(counts) - counts - special.gammaln(8), {"counts": counts}

    return log_likelihood


@pytest.mark.parametrize("library", PRIORS)
@pytest.mark.parametrize("xp", [jnp, np], ids=["jax", "python"])
def test_named_priors_give_the_evidence_and_draws_on_their_own_scale(library, xp, tmp_path):
    result = sample_likelihood(KEY, log_likelihood_in(xp), PRIORS[library], has_aux=True, **QUICK)
    draws = result.samples
    assert_evidence(result, LOG_EVIDENCE)
    assert_expectation(np.stack([draws["mean"], draws["rate"]], -1), [MEAN, RATE])
    np.testing.assert_array_equal(draws["exposure"], 2)
    np.testing.assert_allclose(result.derived["counts"], 2 * draws["rate"], rtol=1e-6)
    assert draws["mean"].dtype == (np.float32 if xp is jnp else np.float64)
    assert result.best.position["rate"] == pytest.approx(9 / 4, abs=0.05)
    result.save(tmp_path / "result")
    assert bm.Result.load(tmp_path / "result").summary() == result.summary()
    assert "rate" in result.summary() and "nan" not in result.summary()


def test_a_transform_of_the_cube_may_write_in_place_and_wrap():
    calls = []

    def transform(u):
        u[0], u[1] = special.ndtri(u[0]), 2 * np.pi * u[1]
        return u

    def log_likelihood(x):
        calls.append(1)
        try:
            return float(-((x[0] - 1) ** 2) / 2 + 4 * np.cos(x[1]))
        except Exception:  # as many codes do; under a trace, this would make it flat
            return -1e30

    with ThreadPoolExecutor(2) as pool:
        options = {"dim": 2, "periodic": [1], "pool": pool, "min_ess": 1000, "effort": 0.25}
        result = sample_likelihood(KEY, log_likelihood, transform, **options)
    assert len(calls) == result.diagnostics["logdensity_evaluations"]
    assert_evidence(result, -1 / 4 - np.log(2) / 2 + np.log(special.i0(4)))
    moments = np.stack([result.samples[..., 0], np.cos(result.samples[..., 1])], -1)
    assert_expectation(moments, [0.5, special.i1(4) / special.i0(4)])
    assert len(result.modes.weights) == 1 and np.cos(result.modes.means[0, 1]) > 0.99


def test_a_jax_transform_may_name_its_parameters():
    def log_likelihood(p):
        return jax.scipy.stats.norm.logpdf(p["a"], 1, 0.2)

    result = sample_likelihood(KEY, log_likelihood, lambda u: {"a": 10 * u[0] - 5}, dim=1, **QUICK)
    assert_evidence(result, -np.log(10))
    assert_expectation(result.samples["a"], 1)


@pytest.mark.slow
def test_vectors_circles_and_simplices_keep_their_constants():
    prior = {
        "shares": dist.Dirichlet(np.array([2.0, 3, 4])),
        "pair": stats.multivariate_normal([1, -1], [[1, 0.8], [0.8, 1]]),
        "scales": stats.loguniform([0.1, 1], 10),
        "turn": stats.vonmises(2, loc=3),
        "phase": stats.uniform(0, 2 * np.pi),
    }

    def log_likelihood(p):
        return 2 * jnp.log(p["shares"][0]) + 3 * jnp.cos(p["phase"])

    result = sample_likelihood(KEY, log_likelihood, prior, periodic=["phase"], **QUICK)
    draws = result.samples
    assert_evidence(result, np.log(2 * 3 / (9 * 10) * special.i0(3)))
    assert_expectation(draws["shares"], np.array([4, 3, 4]) / 11)
    assert_expectation(draws["pair"].prod(axis=-1), -0.2)
    assert_expectation(np.log10(draws["scales"]), [0, 0.5])
    assert_expectation(np.cos(draws["turn"] - 3), special.i1(2) / special.i0(2))
    assert result._periods.keys() == {"turn", "phase"}


def test_a_likelihood_that_is_undefined_in_the_middle_of_the_prior_needs_no_start():
    def log_likelihood(p):
        return np.log(p["x"] - 0.8)

    prior = {"x": stats.uniform()}
    result = sample_likelihood(KEY, log_likelihood, prior, vectorized=True, **QUICK)
    assert_evidence(result, np.log(integrate.quad(lambda x: x - 0.8, 0.8, 1)[0]))


@pytest.mark.parametrize(
    "frozen",
    [stats.lognorm(0.5, scale=1e-8), stats.t(3, [1e6, 0], 2), stats.multivariate_t([0, 1], df=4)],
)
def test_a_scipy_prior_has_its_own_density_and_gradient(frozen, x64):
    prior = named_prior({"x": frozen}, None)
    x = prior.start["x"] * (1 + 1e-6) + 0.3 * prior.start["x"].clip(-1, 1)
    value, slope = jax.value_and_grad(lambda x: prior.constrain({"x": x})[1])(x)
    step = 1e-4 * x.clip(-1, 1)
    rise = np.sum(frozen.logpdf(x + step) - frozen.logpdf(x - step))
    assert value == pytest.approx(np.sum(frozen.logpdf(x)), rel=1e-12)
    assert 2 * np.sum(slope * step) == pytest.approx(rise, rel=1e-4)


@pytest.mark.parametrize(
    ("bad", "message"),
    [
        (stats.poisson(3), "discrete"),
        (dist.Bernoulli(0.5), "discrete"),
        (dist.Delta(1.0), "point masses"),
        (stats.uniform(0, np.inf), "improper"),
        (stats.norm(0, np.inf), "improper"),
        (stats.norm(0, -1), "improper"),
        (stats.vonmises(1, scale=3), "improper"),
        (dist.ImproperUniform(dist.constraints.real, (), ()), "improper"),
        (dist.Normal().mask(False), "improper"),
        (dist.Uniform(0, np.inf), "improper"),
        (stats.norm, "frozen"),
        (dist.Normal, "with its parameters"),
        ((0, 1), "frozen"),
        (stats.dirichlet([1, 1]), "NumPyro"),
    ],
)
def test_a_bad_prior_is_named(bad, message):
    with pytest.raises((ValueError, TypeError), match=f"'culprit'.*{message}"):
        sample_likelihood(KEY, lambda p: 0.0, {"a": stats.norm(), "culprit": bad})


@pytest.mark.parametrize(
    ("prior", "options", "message"),
    [
        (lambda u: u, {}, "needs dim"),
        (lambda u: None, {"dim": 2}, "returned None"),
        (lambda u: u, {"dim": 3, "periodic": [0, 1, 0]}, "distinct indices"),
        (stats.norm(), {"dim": 1}, "dict of distributions"),
        ({"a": 1.0}, {}, "at least one distribution"),
        ({"a": stats.norm()}, {"dim": 1}, "dim is for"),
        ({"a": stats.norm()}, {"bounds": (0, 1)}, "Truncate"),
        ({"a": stats.norm()}, {"periodic": "a"}, "a needs finite bounds"),
        ({"a": stats.uniform()}, {"periodic": "b"}, "'b' is none of a"),
    ],
)
def test_a_bad_call_says_what_to_change(prior, options, message):
    with pytest.raises((ValueError, TypeError), match=message):
        sample_likelihood(KEY, lambda p: 0.0, prior, **options)
