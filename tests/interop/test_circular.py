import pickle

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
from numpyro import distributions as dist
from numpyro import sample
from numpyro.contrib.control_flow import scan
from numpyro.infer.reparam import CircularReparam
from scipy import stats
from scipy.special import i0, i1
from support import assert_evidence, assert_expectation

import blackjax_mfm as bm
from blackjax_mfm.base import Base
from blackjax_mfm.interop import circles
from blackjax_mfm.interop.numpyro_model.translate import translate

KEY = jax.random.key(0)
# A prior and one observation, both centred where the interval wraps.
PRIOR, DATA = 2.0, 6.0
LOG_EVIDENCE = np.log(i0(PRIOR + DATA) / (2 * np.pi * i0(PRIOR) * i0(DATA)))

pytestmark = pytest.mark.usefixtures("x64")


def direction():
    angle = sample("angle", dist.VonMises(np.pi, PRIOR))
    sample("y", dist.VonMises(angle, DATA), obs=np.pi)


def with_others():
    direction()
    sample("scale", dist.HalfNormal())
    sample("x", dist.Normal())


def reparametrised(model):
    return numpyro.handlers.reparam(model, {"angle": CircularReparam()})


def assert_direction(result):
    assert_evidence(result, LOG_EVIDENCE)
    angle = np.asarray(result.samples["angle"])
    moments = np.stack([np.cos(angle), np.sin(angle)], axis=-1)
    assert_expectation(moments, [-i1(PRIOR + DATA) / i0(PRIOR + DATA), 0])
    (row,) = (line.split() for line in result.summary().splitlines() if line.startswith("angle "))
    error = stats.vonmises(PRIOR + DATA).std() / np.sqrt(result.diagnostics["ess_bulk"]["angle"])
    assert np.pi - abs(float(row[1])) < 4.5 * error + 5e-4  # the last digit shown
    assert (np.cos(result.modes.means["angle"]) < -0.99).all()


@pytest.mark.slow
@pytest.mark.parametrize("model", [direction, reparametrised(direction)])
def test_numpyro_needs_no_option(model):
    assert_direction(bm.interop.sample_numpyro(KEY, model))


@pytest.mark.slow
def test_pymc_needs_no_option():
    import pymc as pm

    with pm.Model():
        angle = pm.VonMises("angle", np.pi, PRIOR)
        pm.Potential("y", DATA * pm.math.cos(angle - np.pi) - np.log(2 * np.pi * i0(DATA)))
        assert_direction(bm.interop.sample_pymc(KEY))


@pytest.mark.slow
def test_modes_of_a_model_with_an_integer_site_and_the_users_bounds():
    def model():
        direction()
        z = sample("z", dist.Bernoulli(0.3))
        sample("x", dist.Normal(12.0 * z, 1.0))

    result = bm.interop.sample_numpyro(KEY, model, bounds=({"angle": None, "x": 0}, None))
    assert_evidence(result, LOG_EVIDENCE + np.log(0.35 + 0.3))
    modes = pickle.loads(pickle.dumps(result)).modes
    assert (np.abs(modes.weights - np.array([0.35, 0.3]) / 0.65) < 4.5 * modes.weight_errors).all()
    np.testing.assert_allclose(modes.means["z"], [0, 1], atol=1e-3)
    assert (np.cos(modes.means["angle"]) < -0.99).all() and "mode " in result.summary()


def test_angles_in_a_scan_have_no_jacobian():
    def model():
        scan(lambda last, _: (sample("a", dist.VonMises(last, 2.0)), None), 0.0, None, length=3)

    model, angles = translate(KEY, model), np.array([0.5, 3.0, -3.0])
    exact = stats.vonmises.logpdf(np.diff(angles, prepend=0), 2).sum()
    np.testing.assert_allclose(jax.jit(model.logdensity_fn)({"a": angles}), exact)
    np.testing.assert_allclose(jax.jit(model.postprocess)(KEY, {"a": angles})["a"], angles)


def test_a_reparametrised_angle_has_a_flat_prior():
    prior = translate(KEY, reparametrised(direction)).prior()
    draws = jax.jit(jax.vmap(prior.sample_fn))(jax.random.split(KEY, 2000))["angle_unwrapped"]
    assert stats.kstest(draws, stats.uniform(-np.pi, 2 * np.pi).cdf).pvalue > 1e-5
    np.testing.assert_allclose(prior.logdensity_fn({"angle_unwrapped": 1.0}), -np.log(2 * np.pi))


def test_the_users_limits_join_the_models():
    model = translate(KEY, with_others)

    def limits(periodic=None, **given):
        bounds = [{k: given.get(k, (None, None))[side] for k in model.start} for side in (0, 1)]
        return circles.limits(
            KEY, model, bounds, periodic and {k: k == periodic for k in model.start}
        )

    both = limits("x", x=(0, 1))
    assert both["periodic"] == {"angle": True, "scale": False, "x": True}
    assert both["bounds"][1] == {"angle": np.pi, "scale": np.inf, "x": 1}
    arc = limits(angle=(0, None))
    assert not arc["periodic"]["angle"] and [side["angle"] for side in arc["bounds"]] == [0, np.pi]
    with pytest.raises(ValueError, match="angle is circular"):
        limits(angle=(0, 2 * np.pi))
    with pytest.raises(ValueError, match="'scale' is sampled through a transform"):
        limits("scale", scale=(0, 1))

    # Wrapped draws would not follow the prior's density, and far bounds would leave no draws.
    prior = Base(None, lambda key: dict.fromkeys(model.start, jnp.sin(jax.random.normal(key))))
    assert circles.suits(KEY, prior, model, limits(x=(0, 1)))
    assert not circles.suits(KEY, prior, model, both)
    assert not circles.suits(KEY, prior, model, limits(x=(8, 9)))


def test_pymcs_transform_is_found_on_any_distribution():
    import pymc as pm

    from blackjax_mfm.interop.pymc_model.angles import angles, repetition_notes

    transforms = pm.distributions.transforms
    with pm.Model() as model:
        pm.Uniform("flat", -np.pi, np.pi, default_transform=transforms.circular)
        pm.Normal("normal", transform=transforms.circular)
        pm.Uniform("chained", -np.pi, np.pi, transform=transforms.circular)
        pm.VonMises("sorted", 0, 1, shape=2, transform=transforms.ordered)
        pm.Normal("plain")
    assert angles(model) == {
        "flat_circular__": ["flat"],
        "normal_circular__": ["normal"],
        "chained_chain__": [],
    }
    (note,) = repetition_notes(model)
    assert "'sorted'" in note
