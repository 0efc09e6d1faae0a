"""Every continuous distribution of NumPyro's, against NumPyro."""

import inspect
from importlib.util import find_spec

import jax
import jax.numpy as jnp
import numpy as np
import numpyro
import pytest
import sweep
from numpyro import distributions as d
from numpyro.infer.util import log_density, potential_energy
from sweep import KEY, VALID, quick_compiles  # noqa: F401

from blackjax_mfm.interop.numpyro_model.translate import translate

pytestmark = pytest.mark.usefixtures("x64", "quick_compiles")

EYE, ONES = np.eye(2), np.ones(2)
RING = 1 - np.eye(3)


def halves():
    return d.Categorical(ONES / 2)


def correlation(p):
    return EYE + (1 - EYE) * (1 - p)


CASES = {
    "AsymmetricLaplace": lambda p: d.AsymmetricLaplace(0.0, 1.0, p),
    "AsymmetricLaplaceQuantile": lambda p: d.AsymmetricLaplaceQuantile(0.0, 1.0, p),
    "Beta": lambda p: d.Beta(p, 2.0),
    "BetaProportion": lambda p: d.BetaProportion(p, 5.0),
    "CAR": lambda p: d.CAR(np.zeros(3), 0.5, p, RING),
    "Cauchy": lambda p: d.Cauchy(0.0, p),
    "Chi2": d.Chi2,
    "CirculantNormal": lambda p: d.CirculantNormal(np.zeros(3), p * np.array([1, 0.2, 0.2])),
    "Dagum": lambda p: d.Dagum(p, 2.0, 1.0),
    "Dirichlet": lambda p: d.Dirichlet(p * np.arange(2, 5)),
    "DoublyTruncatedPowerLaw": lambda p: d.DoublyTruncatedPowerLaw(-2.0, p, 3.0),
    "EulerMaruyama": lambda p: d.EulerMaruyama(
        jnp.arange(3.0), lambda x, t: (-x / 2, 1.0), d.Normal(0.0, p)
    ),
    "ExpandedDistribution": lambda p: d.Exponential(p).expand([2]),
    "Exponential": d.Exponential,
    "FoldedDistribution": lambda p: d.FoldedDistribution(d.Normal(1.0, p)),
    "Gamma": lambda p: d.Gamma(p, 2.0),
    "GaussianCopula": lambda p: d.GaussianCopula(d.Normal(0.0, p), correlation(VALID)),
    "GaussianCopulaBeta": lambda p: d.GaussianCopulaBeta(3 * p * ONES, 2.0, correlation(VALID)),
    "GaussianRandomWalk": lambda p: d.GaussianRandomWalk(p, 3),
    "GaussianStateSpace": lambda p: d.GaussianStateSpace(2, EYE / 2, p * EYE),
    "Gompertz": lambda p: d.Gompertz(p, 1.0),
    "Gumbel": lambda p: d.Gumbel(0.0, p),
    "HalfCauchy": d.HalfCauchy,
    "HalfNormal": d.HalfNormal,
    "HurdleGamma": lambda p: d.HurdleGamma(p, 2.0, 1.0),
    "HurdleLogNormal": lambda p: d.HurdleLogNormal(p, 0.0, 1.0),
    "HurdleLogits": lambda p: d.HurdleLogits(d.Exponential(p), 0.0),
    "HurdleProbs": lambda p: d.HurdleProbs(d.Exponential(1.0), p),
    "Independent": lambda p: d.Exponential(p * ONES).to_event(1),
    "InverseGamma": lambda p: d.InverseGamma(p, 2.0),
    "InverseWishart": lambda p: d.InverseWishart(5.0, p * EYE),
    "InverseWishartCholesky": lambda p: d.InverseWishartCholesky(5.0, p * EYE),
    "Kumaraswamy": lambda p: d.Kumaraswamy(p, 2.0),
    "LKJ": lambda p: d.LKJ(3, 3 * p),
    "LKJCholesky": lambda p: d.LKJCholesky(3, 3 * p),
    "Laplace": lambda p: d.Laplace(0.0, p),
    "LeftCensoredDistribution": lambda p: d.LeftCensoredDistribution(d.Normal(0.0, p), True),
    "LeftTruncatedDistribution": lambda p: d.LeftTruncatedDistribution(d.Normal(0.0, p), p),
    "LeftTruncatedGamma": lambda p: d.LeftTruncatedGamma(d.Gamma(2.0, p), 1.0),
    "Levy": lambda p: d.Levy(0.0, p),
    "LogNormal": lambda p: d.LogNormal(0.0, p),
    "LogUniform": lambda p: d.LogUniform(p, 3.0),
    "Logistic": lambda p: d.Logistic(0.0, p),
    "LowRankMultivariateNormal": lambda p: d.LowRankMultivariateNormal(ONES, EYE[:, :1], p * ONES),
    "LowerTruncatedPowerLaw": lambda p: d.LowerTruncatedPowerLaw(-2.5, p),
    "MaskedDistribution": lambda p: d.Exponential(p).mask(np.array(True)),
    "MatrixNormal": lambda p: d.MatrixNormal(EYE, p * EYE, EYE),
    "MixtureGeneral": lambda p: d.MixtureGeneral(halves(), [d.Normal(), d.Laplace(1.0, p)]),
    "MixtureSameFamily": lambda p: d.MixtureSameFamily(halves(), d.Normal(EYE[0], p)),
    "MultivariateNormal": lambda p: d.MultivariateNormal(ONES, correlation(p)),
    "MultivariateStudentT": lambda p: d.MultivariateStudentT(8 * p, ONES, EYE),
    "Normal": lambda p: d.Normal(0.0, p),
    "Pareto": lambda p: d.Pareto(p, 2.0),
    "RelaxedBernoulliLogits": lambda p: d.RelaxedBernoulliLogits(2 * p, 0.3),
    "RightCensoredDistribution": lambda p: d.RightCensoredDistribution(d.Normal(0.0, p), True),
    "RightTruncatedDistribution": lambda p: d.RightTruncatedDistribution(d.Normal(0.0, p), p),
    "RightTruncatedGamma": lambda p: d.RightTruncatedGamma(d.Gamma(2.0, p), 3.0),
    "SineBivariateVonMises": lambda p: d.SineBivariateVonMises(3.0, 0.0, p, 2.0, 0.5),
    "SineSkewed": lambda p: d.SineSkewed(d.VonMises(ONES, p).to_event(1), ONES / 4),
    "SoftLaplace": lambda p: d.SoftLaplace(0.0, p),
    "StudentT": lambda p: d.StudentT(3 * p),
    "TransformedDistribution": lambda p: d.TransformedDistribution(
        d.Normal(0.0, p).expand([2]), d.transforms.OrderedTransform()
    ),
    "TruncatedPolyaGamma": lambda p: d.TruncatedPolyaGamma(),
    "TwoSidedTruncatedDistribution": lambda p: d.TruncatedCauchy(0.0, p, low=-1.0, high=p),
    "TwoSidedTruncatedGamma": lambda p: d.TwoSidedTruncatedGamma(d.Gamma(2.0, p), 1.0, 3.0),
    "Uniform": lambda p: d.Uniform(0.0, p),
    "VonMises": lambda p: d.VonMises(3.0, p),
    "Weibull": lambda p: d.Weibull(1.0, p),
    "Wishart": lambda p: d.Wishart(5.0, p * EYE),
    "WishartCholesky": lambda p: d.WishartCholesky(5.0, p * EYE),
    "ZeroSumNormal": lambda p: d.ZeroSumNormal(p, (3,)),
}
EXCUSED = {
    "Delta": "refused as a latent site",
    "Distribution": "abstract",
    "ImproperUniform": "improper, and without parameters",
    "IntervalCensoredDistribution": "its values are pairs of observed limits",
    "ProjectedNormal": "NumPyro has no transform to a sphere, and asks for its reparametriser",
    "Unit": "the carrier of `factor`, with no values",
}
NOTED = {name for name in CASES if "Hurdle" in name or "Censored" in name}
# NumPyro draws this one only with TensorFlow Probability.
UNDRAWABLE = set() if find_spec("tensorflow_probability") else {"GaussianCopulaBeta"}
QUICK = ["HurdleGamma", "InverseGamma", "Uniform", "VonMises"]
CIRCULAR = {"SineBivariateVonMises", "SineSkewed", "VonMises"}


def test_every_continuous_distribution_is_covered():
    offered = {
        name
        for name, kind in inspect.getmembers(d, inspect.isclass)
        if issubclass(kind, d.Distribution) and not is_discrete(kind)
    }
    assert offered - CASES.keys() - EXCUSED.keys() == set()


def is_discrete(kind):
    try:
        return kind.support.is_discrete
    except (AttributeError, NotImplementedError):  # it depends on the instance
        return False


def reference(model, make, is_circular):
    @jax.jit
    def evaluate(position):
        if is_circular:  # its position is the angle itself
            return log_density(model, (), {}, position)[0], position["x"]
        x = d.biject_to(make(position.get("p", VALID)).support)(position["x"])
        return -potential_energy(model, (), {}, position), x

    def checked(position):
        try:
            make(float(position.get("p", VALID)))  # NumPyro checks parameters only outside `jit`
        except ValueError:
            return -np.inf, None
        return evaluate(position)

    return checked


@pytest.mark.parametrize("name", sweep.cases(CASES, QUICK))
def test_a_distribution(name):
    if not hasattr(d, name):
        pytest.skip("not in this release of NumPyro")
    make = CASES[name]

    def alone():
        numpyro.sample("x", make(VALID))

    def with_parameter():
        numpyro.sample("x", make(numpyro.sample("p", d.Normal())))

    for model in (with_parameter, alone):
        translation = translate(KEY, model)
        sweep.assert_agreement(translation, reference(model, make, name in CIRCULAR))
    assert bool(translation.angles) == (name in CIRCULAR)
    if name in NOTED:
        sweep.assert_noted(translation)
    else:
        assert translation.notes == []
        sweep.assert_normalised(translation, name not in UNDRAWABLE)
