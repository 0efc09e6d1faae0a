import jax
import numpy as np
import pytest
from scipy import integrate, stats
from support import z_scores

KEY = jax.random.key(0)

pytestmark = pytest.mark.usefixtures("x64")


@pytest.fixture
def pm():
    import pymc

    return pymc


def translate(model):
    from blackjax_mfm.interop.pymc_model.translate import translate

    return translate(KEY, model)


def test_parameter_checks_are_kept(pm):
    with pm.Model() as model:
        pm.Poisson("y", pm.Normal("m"), observed=[0, 0, 0])
    logdensity_fn = jax.jit(translate(model).logdensity_fn)
    assert logdensity_fn({"m": -1.0}) == -np.inf
    total = integrate.quad(lambda m: np.exp(logdensity_fn({"m": m})), -9, 9, points=[0])[0]
    np.testing.assert_allclose(np.log(total), 4.5 + stats.norm.logsf(3))


def test_checks_inside_a_scan_and_assertions_are_kept(pm):
    import pytensor
    from pymc.sampling.jax import get_jaxified_logp
    from pytensor.raise_op import Assert

    with pm.Model() as model:
        m = pm.Normal("m", initval=1.0)
        terms = pytensor.scan(
            lambda y, m: pm.logp(pm.Poisson.dist(m), y),
            sequences=np.zeros(3, int),
            non_sequences=m,
            return_updates=False,
        )
        pm.Potential("terms", terms)
        pm.Potential("guard", Assert()(0 * m, m < 5))
    values = jax.vmap(translate(model).logdensity_fn)({"m": np.array([-1.0, 1.0, 6.0])})
    np.testing.assert_allclose(values, [-np.inf, stats.norm.logpdf(1) - 3, np.nan])
    assert np.isfinite(get_jaxified_logp(model)([-1.0])), "PyMC's back end is left as it was"


def test_a_start_with_zero_density_is_replaced(pm):
    with pm.Model() as model:
        pm.Poisson("y", pm.Normal("m"), observed=[1, 2])
    assert translate(model).start["m"] > 0


@pytest.mark.parametrize(("n", "eta"), [(2, 1.0), (3, 1.0), (4, 1.0), (4, 2.5)])
def test_the_lkj_constant_is_numpyros(pm, n, eta):
    from numpyro import distributions as dist

    with pm.Model() as model:
        pm.LKJCorr("r", n=n, eta=eta, default_transform=None)
    ours = translate(model).logdensity_fn(model.initial_point())  # the identity
    np.testing.assert_allclose(ours, jax.jit(dist.LKJCholesky(n, eta).log_prob)(np.eye(n)))


def test_transforms_that_cut_a_prior_are_named(pm):
    transforms = pm.distributions.transforms
    with pm.Model() as model:
        pm.Normal("sorted", shape=3, transform=transforms.ordered, initval=[-1, 0, 1])
        pm.Normal("positive", transform=transforms.log, initval=1)
        pm.Uniform("narrowed", 0, 4, default_transform=transforms.Interval(0, 1), initval=0.5)
        pm.HalfNormal("whole", default_transform=transforms.log_exp_m1)
        pm.Uniform("default", 0, 4)
    model = translate(model)
    exact = {"sorted": 1 / 6, "positive": 1 / 2, "narrowed": 1 / 4}
    for note, (name, share) in zip(model.notes, exact.items(), strict=True):
        assert f"of '{name}' cuts its prior" in note
        assert abs(float(note.split("about ")[1][:4]) - share) < 4.5 * np.sqrt(0.25 / 1024)
    assert model.prior() is None


def test_a_missing_constant_is_named_in_a_likelihood_too(pm):
    with pm.Model() as model:
        ring = 1 - np.eye(3)
        pm.CAR("y", np.zeros(3), ring, 0.5, pm.LogNormal("tau"), observed=np.ones(3))
    (note,) = translate(model).notes
    assert "CAR" in note and "'y'" in note


def test_discrete_variables_are_refused_by_name(pm):
    with pm.Model() as model, pytest.raises(ValueError, match="count: discrete.*pm.Mixture"):
        pm.Poisson("count", 3.0)
        translate(model)


def test_the_prior_has_jacobians_and_no_likelihood_or_potential(pm):
    with pm.Model() as model:
        s = pm.LogNormal("s")
        given = pm.Normal("given", 0, s, observed=3.0)
        pm.Potential("pull", -s)
        pm.Normal("x", given + pm.math.log(s))
    prior = translate(model).prior()
    exact = stats.norm.logpdf([0.3, -2.3]).sum()
    np.testing.assert_allclose(prior.logdensity_fn({"s_log__": 0.3, "x": 1.0}), exact)
    # Few enough that the pool's own error adds little.
    s, x = jax.vmap(prior.sample_fn)(jax.random.split(KEY, 1000)).values()
    assert np.abs(z_scores(np.c_[s, s**2, x, s * x], [0, 1, 3, 1])).max() < 4.5


def test_no_prior_where_it_is_improper_or_cannot_be_drawn(pm):
    with pm.Model() as flat:
        pm.Flat("x")
    with pm.Model() as invalid:
        pm.Normal("x", 0, pm.Normal("s", 1))
    assert translate(flat).prior() is None
    assert translate(invalid).prior() is None
