"""Bad input is refused before the long work, with its cause."""

import jax
import jax.numpy as jnp
import numpy as np
import optax
import pytest

import blackjax_mfm as bm
from blackjax_mfm.adaptation import algorithm

KEY = jax.random.key(0)


@pytest.fixture(autouse=True)
def no_long_work(monkeypatch):
    monkeypatch.setattr(algorithm, "step", lambda *_: pytest.fail("adaptation started"))


def normal(x):
    return -jnp.sum(x**2) / 2


@pytest.mark.parametrize(
    ("logdensity_fn", "message"),
    [
        (lambda x: jnp.log(x).sum(), "-inf at the starting position.*bounds"),
        (lambda x: jnp.log(x - 1).sum(), "NaN at the starting position"),
        (lambda x: -(x**2), r"scalar.*shape \(2,\).*jnp.sum"),
        (lambda x: None, "scalar"),
        (lambda x: -np.sum(np.square(x)), "jax.numpy"),
        (lambda x: 0.0 if x[0] > 0 else -1.0, "jnp.where"),
        ("normal", "must be a function"),
        (lambda x: -(x[0] ** 2), r"flat.*x\[1\].*improper"),
        (lambda x: -((x[0] + x[1] - 1) ** 2), r"flat.*x\[0\], x\[1\].*improper"),
        (lambda x: jax.nn.log_sigmoid(x[0]) - x[1] ** 2, r"flat.*x\[0\].*improper"),
        (lambda x: x[0] - x[1] ** 2, "rising.*improper"),
    ],
)
def test_bad_log_density(logdensity_fn, message):
    with pytest.raises((TypeError, ValueError), match=message):
        bm.sample(KEY, logdensity_fn, np.zeros(2))


def test_nan_gradient_names_the_leaf():
    def logdensity_fn(p):
        return normal(p["fine"]) - jnp.sqrt(p["rough"] ** 2).sum()

    with pytest.raises(ValueError, match=r"gradient.*position\['rough'\] \(first at rough\[1\]"):
        bm.sample(KEY, logdensity_fn, {"fine": 0.0, "rough": [1.0, 0.0]})


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"num_chains": 0}, "num_chains"),
        ({"num_chains": 2.5}, "num_chains"),
        ({"num_samples": -1}, "num_samples"),
        ({"num_steps": 0}, "num_steps"),
        ({"step_size": -0.1}, "step_size"),
        ({"target_ess": 1.5}, "target_ess"),
        ({"batch_size": 0}, "batch_size"),
        ({"preset": "papers"}, "preset"),
        ({"optimizer": "adam"}, "optimizer"),
        ({"optimizer": optax.lbfgs()}, "optimizer must work from gradients"),
        ({"gradient": "backward"}, "gradient"),
        ({"base": normal}, "base"),
        ({"mesh": 4}, "mesh"),
        ({"field": lambda time, x: x[0]}, "field"),
        ({"num_sample": 5}, "'num_sample'; did you mean 'num_samples'"),
        ({"bounds": (1, -1)}, r"bounds.*x\[0\] has lower 1 and upper -1"),
        ({"bounds": ([-1, 1], np.inf)}, r"position.*inside bounds.*x\[1\]"),
        ({"bounds": (np.zeros(3), 1)}, "bounds must be shaped like position"),
        ({"bounds": 1}, "bounds must be a pair"),
        ({"initial_positions": np.zeros((9, 3))}, "initial_positions"),
        ({"checkpoint": "no/such/folder/run.npz"}, "checkpoint"),
        ({"num_samples": 10**7}, "5,120,000,000 values.*limit"),
    ],
)
def test_bad_option(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        bm.sample(KEY, normal, np.zeros(2), **options)


@pytest.mark.parametrize(
    ("position", "message"),
    [
        (np.zeros(5000), "5,000 dimensions; the limit is 4,096"),
        ([0.0, np.nan], r"x\[1\] is nan"),
        ({}, "no numbers"),
        ({"a": 1j}, r"position\['a'\] has type complex"),
    ],
)
def test_bad_position(position, message):
    with pytest.raises((TypeError, ValueError), match=message):
        bm.sample(KEY, normal, position)


def test_bad_key():
    with pytest.raises(TypeError, match=r"jax.random.key\(0\)"):
        bm.sample(0, normal, 0.0)
