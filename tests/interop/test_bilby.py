"""The plugin, through bilby's own `run_sampler`, against exact answers."""

import signal
from concurrent.futures import ThreadPoolExecutor

import bilby
import numpy as np
import pytest
from bilby.core import prior
from scipy import special, stats
from support import assert_expectation

import blackjax_mfm as bm

pytestmark = pytest.mark.filterwarnings("ignore:os.fork")
NOISE = -50.0


class Likelihood(bilby.Likelihood):
    def __init__(self, fn):
        super().__init__()
        self.fn, self.calls = fn, 0

    def log_likelihood(self, parameters=None):
        self.calls += 1
        return self.fn(parameters)

    def noise_log_likelihood(self):
        return NOISE


def reading(p):
    return -(((p["x"] - 1) / 0.3) ** 2) / 2


PRIORS = {"x": prior.Gaussian(0, 2)}
LOG_EVIDENCE = stats.norm.logpdf(1, 0, np.hypot(2, 0.3)) + np.log(0.3 * np.sqrt(2 * np.pi))


@pytest.fixture
def run(tmp_path, monkeypatch):
    # It imports pip, after which PyTensor cannot import setuptools on Python 3.11.
    monkeypatch.setattr(bilby.core.sampler, "env_package_list", lambda as_dataframe: {})

    def run(fn=reading, priors=PRIORS, **options):
        likelihood = fn if isinstance(fn, Likelihood) else Likelihood(fn)
        options = {"outdir": str(tmp_path), "effort": 0.25, "num_samples": 30, "seed": 0} | options
        return bilby.run_sampler(likelihood, priors, sampler="mfm", **options)

    return run


def chains(values):
    return np.reshape(values, (128, -1))


def assert_evidence(result, exact):
    assert abs(result.log_evidence - exact) < 4.5 * result.log_evidence_err < 0.1


# A constraint keeps `a` above `b + offset`. With each offset go the prior means of `a` and of its
# square. The second puts the peak against the constraint, which takes the search far longer.
@pytest.mark.parametrize(
    ("offset", "mean", "square"),
    [(-0.5, 23 / 42, 3 / 8), pytest.param(0.5, 5 / 6, 17 / 24, marks=pytest.mark.slow)],
)
def test_fixed_conditional_constrained_and_periodic_priors(offset, mean, square, run, tmp_path):
    def gap(values):
        return values | {"gap": values["a"] - values["b"] - offset}

    def about_x(reference, x):
        return {"mu": x}

    def fn(p):
        assert p["a"] > p["b"] + p["offset"]
        turn = 5 * np.cos(p["phase"])
        return stats.norm.logpdf(2, p["y"], 0.5) + turn + np.log(p["a"])

    priors = {
        "y": prior.ConditionalGaussian(condition_func=about_x, mu=0, sigma=1),
        "x": prior.Gaussian(0, 1),
        "phase": prior.Uniform(0, 2 * np.pi, boundary="periodic"),
        "a": prior.Uniform(0, 1),
        "b": prior.Uniform(0, 1),
        "offset": offset,
        "gap": prior.Constraint(0, 2),
    }
    result = run(Likelihood(fn), prior.ConditionalPriorDict(priors, conversion_function=gap))
    assert_evidence(result, stats.norm.logpdf(2, 0, 1.5) + np.log(special.i0(5) * mean))
    posterior = result.posterior
    assert_expectation(chains(posterior["x"]), 2 / 2.25)
    assert_expectation(chains(posterior["a"]), square / mean)
    assert_expectation(chains(np.cos(posterior["phase"])), special.i1(5) / special.i0(5))
    assert (posterior["offset"] == offset).all()
    assert result.use_ratio and result.log_bayes_factor == result.log_evidence - NOISE
    assert posterior["log_likelihood"][7] + NOISE == pytest.approx(fn(posterior.iloc[7]))
    stored = bilby.read_in_result(outdir=str(tmp_path), label="label")
    assert stored.meta_data["mfm"]["warnings"] == []
    assert stored.log_evidence == result.log_evidence


@pytest.mark.slow
def test_a_joint_prior_may_have_other_parameters_between_its_own(run):
    joint = prior.MultivariateGaussianDist(["a", "b"], mus=[1, -5], covs=np.eye(2) + 1)
    a, b = (prior.MultivariateGaussian(joint, name) for name in "ab")
    result = run(priors={"b": b, **PRIORS, "a": a}, use_ratio=False)
    assert_evidence(result, LOG_EVIDENCE)
    assert_expectation(chains(result.posterior["a"]), 1)
    assert_expectation(chains(result.posterior["b"]), -5)
    assert_expectation(chains(result.posterior["x"]), 4 / 4.09)


def test_the_seed_alone_decides_the_draws(run):
    serial, parent = run(label="serial"), Likelihood(reading)
    assert_evidence(serial, LOG_EVIDENCE)
    np.testing.assert_array_equal(run(parent, label="forked", npool=2).samples, serial.samples)
    assert parent.calls < 200 < serial.num_likelihood_evaluations  # bilby times 100 itself
    with ThreadPoolExecutor(2) as pool:
        np.testing.assert_array_equal(run(label="own", pool=pool).samples, serial.samples)
    assert not np.array_equal(run(label="other", seed=1).samples, serial.samples)


def test_a_stopped_run_warns_and_resumes_without_a_seed(run):
    with pytest.warns(bm.MFMWarning, match="budget ran out"):
        stopped = run(seed=None, max_evaluations=6000)
    assert "budget ran out" in stopped.meta_data["mfm"]["warnings"][0]
    resumed = run(later := Likelihood(reading), seed=None)
    assert resumed.sampler_kwargs["seed"] == stopped.sampler_kwargs["seed"]
    assert resumed.num_likelihood_evaluations - later.calls > 3000
    assert np.isfinite(resumed.log_evidence) and not resumed.meta_data["mfm"]["warnings"]


def test_a_signal_leaves_a_checkpoint_that_only_resume_uses(run):
    def interrupted(p):
        if likelihood.calls == 6000:
            signal.raise_signal(signal.SIGTERM)
        return reading(p)

    handlers = {x: signal.getsignal(x) for x in (signal.SIGTERM, signal.SIGINT, signal.SIGALRM)}
    with pytest.raises(SystemExit, match="77"):
        run(likelihood := Likelihood(interrupted), exit_code=77)
    for number, handler in handlers.items():  # which bilby restores only after a return
        signal.signal(number, handler)
    resumed = run(later := Likelihood(reading), save=False)
    fresh = run(again := Likelihood(reading), save=False, resume=False)
    np.testing.assert_array_equal(resumed.samples, fresh.samples)
    assert later.calls < again.calls - 3000
