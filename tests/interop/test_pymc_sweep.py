"""Every continuous distribution of PyMC's, against PyMC."""

import inspect

import numpy as np
import pytest
import sweep
from sweep import KEY, VALID, quick_compiles  # noqa: F401

pytestmark = pytest.mark.usefixtures("x64", "quick_compiles")

EYE, ONES = np.eye(2), np.ones(2)
RING = 1 - np.eye(3, dtype=int)
GRID = np.linspace(-1, 2, 7)


def walk(pm, ndim=0):
    first = pm.MvNormal.dist(ONES, EYE) if ndim else pm.Normal.dist()
    return {"init_dist": first, "steps": 1 if ndim else 2}


# The keyword arguments of each distribution.
CASES = {
    "AR": lambda pm, p: dict(rho=[0.5], sigma=p, **walk(pm)),
    "AsymmetricLaplace": lambda pm, p: dict(kappa=p, mu=0, b=1),
    "Beta": lambda pm, p: dict(alpha=p, beta=2),
    "CAR": lambda pm, p: dict(mu=np.zeros(3), W=RING, alpha=0.5, tau=p),
    "Cauchy": lambda pm, p: dict(alpha=0, beta=p),
    "Censored": lambda pm, p: dict(dist=pm.Normal.dist(0, p), lower=-1, upper=1),
    "ChiSquared": lambda pm, p: dict(nu=p),
    "CustomDist": lambda pm, p: dict(dist=lambda size: pm.Normal.dist(size=size) * 2 + 1),
    "Dirichlet": lambda pm, p: dict(a=p * np.arange(2, 5)),
    "EulerMaruyama": lambda pm, p: dict(
        dt=1.0, sde_fn=lambda x, s: (-x / 2, s), sde_pars=(p,), **walk(pm)
    ),
    "ExGaussian": lambda pm, p: dict(mu=0, sigma=1, nu=p),
    "Exponential": lambda pm, p: dict(lam=p),
    "GARCH11": lambda pm, p: dict(omega=p, alpha_1=0.2, beta_1=0.2, initial_vol=1.0, steps=2),
    "Gamma": lambda pm, p: dict(alpha=p, beta=2),
    "GaussianRandomWalk": lambda pm, p: dict(sigma=p, **walk(pm)),
    "Gumbel": lambda pm, p: dict(mu=0, beta=p),
    "HalfCauchy": lambda pm, p: dict(beta=p),
    "HalfNormal": lambda pm, p: dict(sigma=p),
    "HalfStudentT": lambda pm, p: dict(nu=3 * p, sigma=1),
    "HurdleGamma": lambda pm, p: dict(psi=p, alpha=2, beta=1, initval=1.0),
    "HurdleLogNormal": lambda pm, p: dict(psi=p, mu=0, sigma=1, initval=1.0),
    "ICAR": lambda pm, p: dict(W=RING, sigma=p),
    "Interpolated": lambda pm, p: dict(x_points=GRID, pdf_points=np.exp(-GRID)),
    "InverseGamma": lambda pm, p: dict(alpha=p, beta=2),
    "KroneckerNormal": lambda pm, p: dict(mu=np.zeros(4), covs=[EYE, p * EYE]),
    "Kumaraswamy": lambda pm, p: dict(a=p, b=2),
    "LKJCholeskyCov": lambda pm, p: dict(
        n=3, eta=2.0, sd_dist=pm.LogNormal.dist(0, p / 3), compute_corr=False
    ),
    "LKJCorr": lambda pm, p: dict(n=3, eta=2.0),
    "Laplace": lambda pm, p: dict(mu=0, b=p),
    "LogNormal": lambda pm, p: dict(sigma=p),
    "Logistic": lambda pm, p: dict(s=p),
    "LogitNormal": lambda pm, p: dict(mu=0, sigma=p),
    "MatrixNormal": lambda pm, p: dict(mu=EYE, rowcov=p * EYE, colcov=EYE),
    "Mixture": lambda pm, p: dict(
        w=[p, 1 - p], comp_dists=[pm.Normal.dist(), pm.Laplace.dist(1, 1)]
    ),
    "Moyal": lambda pm, p: dict(sigma=p),
    "MvGaussianRandomWalk": lambda pm, p: dict(mu=ONES, cov=p * EYE, **walk(pm, 1)),
    "MvNormal": lambda pm, p: dict(mu=ONES, cov=p * EYE),
    "MvStudentT": lambda pm, p: dict(nu=8 * p, mu=ONES, scale=EYE),
    "MvStudentTRandomWalk": lambda pm, p: dict(nu=8 * p, mu=ONES, scale=EYE, **walk(pm, 1)),
    "Normal": lambda pm, p: dict(sigma=p),
    "NormalMixture": lambda pm, p: dict(w=ONES / 2, mu=EYE[0], sigma=p),
    "Pareto": lambda pm, p: dict(alpha=2, m=p),
    "RandomWalk": lambda pm, p: dict(innovation_dist=pm.Laplace.dist(0, p), **walk(pm)),
    "Rice": lambda pm, p: dict(nu=1, sigma=p),
    "SkewNormal": lambda pm, p: dict(alpha=2, sigma=p),
    "SkewStudentT": lambda pm, p: dict(a=3 * p, b=3),
    "StickBreakingWeights": lambda pm, p: dict(alpha=3 * p, K=2),
    "StudentT": lambda pm, p: dict(nu=3 * p),
    "Triangular": lambda pm, p: dict(lower=0, upper=1, c=p),
    "Truncated": lambda pm, p: dict(dist=pm.Laplace.dist(0, p), lower=-1, upper=p),
    "TruncatedNormal": lambda pm, p: dict(mu=0, sigma=p, lower=-1, upper=1),
    "Uniform": lambda pm, p: dict(lower=0, upper=p),
    "VonMises": lambda pm, p: dict(mu=2.5, kappa=p),
    "Wald": lambda pm, p: dict(mu=1, lam=p),
    "Weibull": lambda pm, p: dict(alpha=p, beta=1),
    "ZeroSumNormal": lambda pm, p: dict(sigma=p, shape=3),
}
EXCUSED = {
    **dict.fromkeys(["Continuous", "Distribution", "SymbolicRandomVariable"], "abstract"),
    **dict.fromkeys(["Flat", "HalfFlat"], "improper, and without parameters"),
    **dict.fromkeys(["DensityDist", "Lognormal"], "another name of a covered one"),
    **dict.fromkeys(
        ["HurdleNegativeBinomial", "HurdlePoisson", "OrderedLogistic", "OrderedMultinomial"]
        + ["OrderedProbit", "ZeroInflatedBinomial", "ZeroInflatedNegativeBinomial"]
        + ["ZeroInflatedPoisson"],
        "discrete, though not a subclass of Discrete",
    ),
    "PolyaGamma": "its density is a call to a C library, with no JAX form",
    "Simulator": "has no density",
    "Wishart": "has no transform to symmetric matrices; PyMC says not to use it as a prior",
    "WishartBartlett": "a function that adds Normal and ChiSquared variables",
}
NOTED = {"CAR", "Censored", "HurdleGamma", "HurdleLogNormal", "ICAR"}
# The integral of det(R) over 3 x 3 correlation matrices is 3 pi^2 / 16.
LKJ_AT_IDENTITY = -np.log(3 * np.pi**2 / 16)
QUICK = ["Censored", "LKJCorr", "VonMises"]


def test_every_continuous_distribution_is_covered():
    import pymc as pm

    offered = {
        name
        for name in pm.distributions.__all__
        if not (inspect.isclass(kind := getattr(pm, name)) and issubclass(kind, pm.Discrete))
    }
    assert offered - CASES.keys() - EXCUSED.keys() == set()


def reference(model):
    outputs = [model.logp(), *model.replace_rvs_by_values([model["x"]])]
    return model.compile_fn(outputs, inputs=model.value_vars, on_unused_input="ignore")


@pytest.mark.parametrize("name", sweep.cases(CASES, QUICK))
def test_a_distribution(name, monkeypatch):
    import pymc as pm

    from blackjax_mfm.interop.pymc_model import graphs, prior
    from blackjax_mfm.interop.pymc_model.translate import translate

    monkeypatch.setattr(prior, "POOL_SIZE", sweep.NUM_DRAWS)
    with graphs.uncompiled(), np.errstate(all="ignore"):
        offset = 0.0
        if name.startswith("LKJ"):
            unit = pm.LKJCorr.dist(3, 2.0)
            identity = np.eye(3) if unit.ndim == 2 else np.zeros(3)
            offset = LKJ_AT_IDENTITY - pm.logp(unit, identity).eval()
        for has_parameter in (True, False):
            with pm.Model() as model:
                p = pm.Normal("p", initval=VALID) if has_parameter else VALID
                getattr(pm, name)("x", **CASES[name](pm, p))
            translation = translate(KEY, model)
            sweep.assert_agreement(translation, reference(model), offset)
    if name in NOTED:
        sweep.assert_noted(translation)
    else:
        assert translation.notes == []
        sweep.assert_normalised(translation, has_prior=True)
