import pickle
import sys
import warnings

import jax
import numpy as np
import pytest
from scipy import stats
from scipy.special import gammaln
from support import assert_evidence, assert_expectation

import blackjax_mfm as bm
from blackjax_mfm.sampling import pointwise
from blackjax_mfm.sampling.export import to_arviz

KEY = jax.random.key(0)
COUNTS = np.array([2, 9, 30])


def assert_gamma_poisson(result):
    """Rates are Gamma(2, 1) a priori, with one Poisson count each."""
    assert set(result.samples) == {"rate", "doubled"}
    assert_expectation(result.samples["rate"], (2 + COUNTS) / 2)
    np.testing.assert_allclose(result.samples["doubled"], 2 * result.samples["rate"])
    assert_evidence(
        result, (gammaln(2 + COUNTS) - gammaln(1 + COUNTS) - (2 + COUNTS) * np.log(2)).sum()
    )
    posterior = result.to_arviz().posterior
    assert posterior["rate"].dims == posterior["doubled"].dims == ("chain", "draw", "site")
    assert "doubled[2]" in result.summary()


def assert_log_likelihood(data, result):
    assert data.observed_data["counts"].dims == ("site",)
    np.testing.assert_array_equal(data.observed_data["counts"], COUNTS)
    assert data.log_likelihood["counts"].dims == ("chain", "draw", "site")
    exact = stats.poisson.logpmf(COUNTS, np.asarray(result.samples["rate"]))
    np.testing.assert_allclose(data.log_likelihood["counts"], exact)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_numpyro():
    import numpyro
    from numpyro import distributions

    def model(counts):
        with numpyro.plate("site", len(counts)):
            rate = numpyro.sample("rate", distributions.Gamma(2.0, 1.0))
            numpyro.deterministic("doubled", 2 * rate)
            numpyro.sample("counts", distributions.Poisson(rate), obs=counts)

    counts = COUNTS.copy()
    result = bm.interop.sample_numpyro(KEY, model, (counts,))
    counts[:] = 0  # too late to matter
    assert_gamma_poisson(result)
    assert "log_likelihood" not in result.to_arviz()
    assert "observed_data" in result.to_arviz()
    assert_log_likelihood(pickle.loads(pickle.dumps(result)).to_arviz(log_likelihood=True), result)


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_enumerated_sites_are_drawn_and_models_compare():
    import arviz
    import numpyro
    from numpyro import distributions

    y = np.linspace(-1, 2, 12)

    def model():
        m = numpyro.sample("m", distributions.Normal())
        z = numpyro.sample("z", distributions.Bernoulli(0.5))
        mean = numpyro.deterministic("mean", m + z)
        with numpyro.plate("n", len(y)):
            numpyro.sample("y", distributions.Normal(mean), obs=y)

    def evidence(y):
        """For each value of z."""
        return np.array(
            [stats.multivariate_normal(cov=np.eye(len(y)) + 1).pdf(y - z) for z in (0, 1)]
        )

    result = bm.interop.sample_numpyro(KEY, model, log_likelihood=True)
    assert_evidence(result, np.log(evidence(y).mean()))
    assert_expectation(result.samples["z"], evidence(y)[1] / evidence(y).sum())
    np.testing.assert_allclose(result.samples["mean"], result.samples["m"] + result.samples["z"])
    data = result.to_arviz()
    exact = [np.log(evidence(y).sum() / evidence(np.delete(y, i)).sum()) for i in range(len(y))]
    # Each term's error is at most the sd of its log likelihood over the root of the ESS.
    error = data.log_likelihood["y"].std(("chain", "draw")) / np.sqrt(
        result.diagnostics["ess_bulk"]["mean"]
    )
    loo = arviz.loo(data, pointwise=True)
    terms = loo.loo_i if arviz.__version__.startswith("0.") else loo.elpd_i
    assert (abs(terms - np.array(exact)) < 4.5 * error).all()
    assert len(arviz.compare({"a": data, "b": data})) == 2


@pytest.fixture
def pymc():
    import pymc

    return pymc


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_pymc(pymc):
    with pymc.Model(coords={"site": ["a", "b", "c"]}):
        rate = pymc.Gamma("rate", 2.0, 1.0, dims="site")
        pymc.Deterministic("doubled", 2 * rate, dims="site")
        pymc.Poisson("counts", rate, observed=pymc.Data("data", COUNTS), dims="site")
        result = bm.interop.sample_pymc(KEY)
        pymc.set_data({"data": 0 * COUNTS})  # too late to matter
    assert_log_likelihood(result.to_arviz(log_likelihood=True), result)
    assert_gamma_poisson(result)
    assert list(result.to_arviz().posterior["site"]) == ["a", "b", "c"]


@pytest.mark.slow
@pytest.mark.usefixtures("x64")
def test_pymc_notes_are_warnings_and_imputed_data_stay_out_of_the_summary(pymc):
    data = np.r_[np.linspace(-1, 1, 12), np.nan]
    ordered = pymc.distributions.transforms.ordered
    with pymc.Model():
        x = pymc.Normal("x", shape=2, transform=ordered, initval=[0, 1])
        with pytest.warns(pymc.exceptions.ImputationWarning):
            pymc.Normal("y", x.sum(), observed=data)
        with pytest.warns(bm.MFMWarning, match="'ordered' transform of 'x'") as caught:
            result = bm.interop.sample_pymc(KEY, log_likelihood=True)
    assert result.warnings == [str(w.message) for w in caught if w.category is bm.MFMWarning]
    marginal = stats.multivariate_normal(cov=np.eye(12) + 2).logpdf(data[:-1])
    assert_evidence(result, marginal - np.log(2))
    lines = result.summary().split("\n\n")[1].splitlines()
    assert lines[0].endswith(" 4 parameters")
    assert [line.split()[0] for line in lines[2:6]] == ["x[0]", "x[1]", "y[12]", "y_unobserved[0]"]
    assert result.to_arviz().log_likelihood["y_observed"].shape == (256, 100, 12)


def test_a_plain_result_has_no_log_likelihood(two_modes_result):
    with pytest.raises(ValueError, match="needs a result of sample_numpyro or sample_pymc"):
        two_modes_result.to_arviz(log_likelihood=True)


def test_a_large_log_likelihood_is_pickled_only_once_asked_for(monkeypatch):
    monkeypatch.setattr(pointwise, "MAX_UNASKED_VALUES", 5)
    lazy = pointwise.Pointwise.of(lambda x: {"y": -x}, np.ones((2, 3)))
    with pytest.raises(ValueError, match="stored without.*log_likelihood=True"):
        pickle.loads(pickle.dumps(lazy))()
    lazy()
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(lazy))()["y"], -np.ones((2, 3)))


@pytest.mark.parametrize(
    ("module", "extra", "call"),
    [
        ("numpyro.infer.util", "numpyro", lambda: bm.interop.sample_numpyro(KEY, None)),
        ("pymc", "pymc", lambda: bm.interop.sample_pymc(KEY)),
        ("arviz", "arviz", lambda: to_arviz({}, {}, {})),
        ("matplotlib.pyplot", "plot", lambda: bm.plots.history(None)),
    ],
)
def test_a_missing_extra_gives_the_install_command(monkeypatch, module, extra, call):
    monkeypatch.setitem(sys.modules, module, None)
    with pytest.raises(ImportError, match=rf"pip install 'blackjax_mfm\[{extra}\]'"):
        call()


def test_the_export_is_written_to_netcdf(two_modes_result, tmp_path):
    import arviz

    two_modes_result.to_arviz().to_netcdf(str(tmp_path / "run.nc"))
    posterior = arviz.from_netcdf(str(tmp_path / "run.nc")).posterior
    np.testing.assert_array_equal(posterior["x"], two_modes_result.samples)
    assert posterior.attrs["log_evidence"] == two_modes_result.log_evidence


@pytest.mark.parametrize(("name", "shape", "bound"), [("Beta", 0.1, 1), ("Gamma", 0.01, 0)])
def test_mass_beyond_the_last_float_of_a_site_is_named(name, shape, bound):
    import numpyro

    prior = getattr(numpyro.distributions, name)(shape, shape)
    with pytest.warns(bm.MFMWarning, match=f"draws of 'p' are within rounding of {bound} in"):
        bm.interop.sample_numpyro(KEY, lambda: numpyro.sample("p", prior))


def test_a_site_that_its_wide_prior_rounds_to_one_value_is_named():
    import numpyro

    def model():
        values = numpyro.sample("p", numpyro.distributions.Uniform(-1e8, np.array([1e8])))
        numpyro.factor("data", -jax.numpy.sum(values**2) / 2)

    with pytest.warns(bm.MFMWarning, match="float32 is too coarse for 'p'"):
        bm.interop.sample_numpyro(KEY, model)


@pytest.mark.slow
@pytest.mark.parametrize(
    "add_prior",
    [
        lambda pm: pm.LKJCorr("r", n=3, eta=2.0),
        lambda pm: pm.Beta("p", 0.05, 0.05),  # PyMC works in logs, so nothing is lost at a bound
    ],
    ids=["LKJCorr", "Beta"],
)
def test_a_pymc_prior_alone_has_an_evidence_of_one(add_prior, x64):
    import pymc as pm

    with pm.Model():
        add_prior(pm)
        assert_evidence(bm.interop.sample_pymc(KEY), 0)


@pytest.mark.slow
def test_a_pymc_prior_warns_just_if_it_loses_its_mass_to_underflow(x64):
    """PyMC 5 takes the log of the rounded value, and so loses half. PyMC 6 stays in logs."""
    import pymc as pm

    with pm.Model(), warnings.catch_warnings(action="ignore", category=bm.MFMWarning):
        pm.Gamma("p", 0.001, 0.001)
        result = bm.interop.sample_pymc(KEY)
    is_right = abs(result.log_evidence) < 4.5 * result.log_evidence_error
    assert is_right != any("draws of 'p' are within rounding of 0" in x for x in result.warnings)
