import sys

import jax
import numpy as np
import pytest
from scipy.special import gammaln
from support import assert_evidence, assert_expectation

import blackjax_mfm as bm
from blackjax_mfm.sampling.export import to_arviz

KEY = jax.random.key(0)
COUNTS = np.array([2, 9, 30])

pytestmark = pytest.mark.usefixtures("x64")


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


def test_numpyro():
    import numpyro
    from numpyro import distributions

    def model(counts):
        with numpyro.plate("site", len(counts)):
            rate = numpyro.sample("rate", distributions.Gamma(2.0, 1.0))
            numpyro.deterministic("doubled", 2 * rate)
            numpyro.sample("counts", distributions.Poisson(rate), obs=counts)

    assert_gamma_poisson(bm.interop.sample_numpyro(KEY, model, (COUNTS,)))


@pytest.fixture
def pymc():
    import pymc

    return pymc


def test_pymc(pymc):
    with pymc.Model(coords={"site": ["a", "b", "c"]}):
        rate = pymc.Gamma("rate", 2.0, 1.0, dims="site")
        pymc.Deterministic("doubled", 2 * rate, dims="site")
        pymc.Poisson("counts", rate, observed=COUNTS)
        result = bm.interop.sample_pymc(KEY)
    assert_gamma_poisson(result)
    assert list(result.to_arviz().posterior["site"]) == ["a", "b", "c"]


def test_pymc_discrete_variables_are_refused(pymc):
    with pymc.Model(), pytest.raises(ValueError, match="count: discrete"):
        pymc.Poisson("count", 3.0)
        bm.interop.sample_pymc(KEY)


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
