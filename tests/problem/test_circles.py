import dataclasses

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import blackjax_mfm as bm
from blackjax_mfm.fitting import with_least_cuts
from blackjax_mfm.problem import constrain_all, space_of, starts_of, unconstrain_all

BOUNDS = np.array([1.0, 0, 0, -np.inf]), np.array([4.0, 2, np.inf, np.inf])


def cut_at(cut):
    bounds = space_of(np.ones(4), BOUNDS, [True, False, False, False]).bounds
    return dataclasses.replace(bounds, cuts=np.array([cut, 0, 0, 0]))


@pytest.mark.usefixtures("x64")
@pytest.mark.parametrize("cut", [0.0, 0.3])
def test_the_map_is_a_bijection_with_its_log_determinant(cut):
    bounds, points = cut_at(cut), np.random.default_rng(0).uniform(-8, 8, (200, 4))
    flat, log_dets = jax.vmap(bounds.constrain)(points)
    back, inverse_log_dets = jax.vmap(bounds.unconstrain)(flat)
    jacobians = jax.jit(jax.vmap(jax.jacfwd(lambda u: bounds.constrain(u)[0])))(points)
    np.testing.assert_allclose(back, points, atol=1e-8)
    np.testing.assert_allclose(log_dets, np.linalg.slogdet(jacobians)[1], atol=1e-8)
    np.testing.assert_allclose(inverse_log_dets, -log_dets, atol=1e-8)
    assert 1 < flat[:, 0].min() < 1.2 and 3.8 < flat[:, 0].max() < 4


def test_a_start_on_or_outside_the_interval_is_wrapped():
    space = space_of(np.zeros(4), (0, 2), True)
    starts = starts_of(space, np.array([0.0, 2, 4.5, -0.5]), None)
    flat = constrain_all(space, unconstrain_all(space, starts))[0][0]
    np.testing.assert_allclose(np.exp(1j * np.pi * flat), [1, 1, 1j, -1j], atol=1e-5)
    assert ((flat > 0) & (flat < 2)).all()


def test_a_circle_is_cut_opposite_its_draws():
    space = space_of(np.zeros(2), (0, 1), True)
    draws = np.random.default_rng(0).vonmises([0, np.pi / 2], 2, (4000, 2)) / (2 * np.pi)
    cuts = with_least_cuts(space, unconstrain_all(space, draws)).bounds.cuts
    np.testing.assert_allclose(cuts, [0.5, 0.75], atol=0.1)


@pytest.mark.parametrize(
    ("options", "error", "message"),
    [
        ({"periodic": True}, ValueError, "periodic: a needs finite bounds"),
        ({"periodic": True, "bounds": (0, {"a": 1, "b": None})}, ValueError, r"b\[0\] needs"),
        ({"periodic": {"c": True}, "bounds": (0, 1)}, ValueError, "periodic must be shaped like"),
        ({"periodic": [0, 1], "bounds": (0, 1)}, TypeError, "periodic must be a boolean"),
        ({"periodic": 6.28, "bounds": (0, 1)}, TypeError, "periodic must be a boolean"),
    ],
)
def test_errors(options, error, message):
    with pytest.raises(error, match=message):
        bm.sample(jax.random.key(0), lambda p: p["a"], {"a": 0.5, "b": jnp.ones(2) / 2}, **options)


@pytest.mark.parametrize(
    ("periodic", "expected"),
    [
        ("a", [1, 0, 0, 0, 0]),
        (["ab[1]", "c.e"], [0, 0, 1, 0, 1]),
        ({"ab", "c"}, [0, 1, 1, 1, 1]),
        ({"ab": [True, False], "c": {"e": True}}, [0, 1, 0, 0, 1]),
    ],
)
def test_periodic_may_name_only_what_wraps(periodic, expected):
    position = {"a": 0.5, "ab": np.full(2, 0.5), "c": {"d": 0.5, "e": 0.5}}
    np.testing.assert_array_equal(space_of(position, (0, 1), periodic).bounds.is_periodic, expected)


@pytest.mark.parametrize("periodic", ["b", {"b": True}])
def test_a_periodic_name_must_be_a_parameter(periodic):
    with pytest.raises(ValueError, match="periodic.*'b'"):
        space_of({"a": 0.5}, (0, 1), periodic)
