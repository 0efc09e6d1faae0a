import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import jittered, random_marginal_field, random_mixture_field

from blackjax_mfm import Flow
from blackjax_mfm.flows import Mixture, MixtureField, SteeredField, Steering, VariancePreserving


def gaussian_field(seed, dim):
    return MixtureField(Mixture.standard(dim), VariancePreserving(-0.5, 0.2))


LAWS = [random_marginal_field, random_mixture_field, gaussian_field]


def steered(fitted, scale):
    steering = Steering.create(jax.random.key(0), fitted.mixture.means.shape[1], 8, 4)
    steering = jax.tree.map(lambda x: x.astype(float), steering)
    steering = jittered(steering, np.random.default_rng(0), scale)
    return SteeredField(fitted.mixture, fitted.path, steering)


@pytest.mark.parametrize("make", LAWS)
@pytest.mark.parametrize("dim", [pytest.param(1, marks=pytest.mark.slow), 5])
def test_the_divergence_is_the_jacobian_trace_and_no_steering_changes_nothing(x64, make, dim):
    @eqx.filter_jit
    def measures(field, time, x):
        return *field.dynamics()(time, x), jnp.trace(jax.jacfwd(field, 1)(time, x))

    fitted, x = make(0, dim), np.random.default_rng(1).normal(size=dim)
    for time in map(np.array, (0.0, 0.37, 1.0)):
        velocity, divergence, trace = measures(steered(fitted, 0.2), time, x)
        np.testing.assert_allclose(divergence, trace, rtol=1e-9, atol=1e-12)
        unsteered = measures(steered(fitted, 0), time, x)[0]
        np.testing.assert_allclose(unsteered, eqx.filter_jit(fitted)(time, x), atol=1e-12)
        assert np.abs(velocity - unsteered).max() > 1e-3


def test_a_steered_flow_loads_whole(x64, tmp_path):
    flow = Flow.create(np.zeros(3), steered(random_marginal_field(0, 3), 0.2))
    flow.save(tmp_path / "flow")
    assert eqx.tree_equal(Flow.load(tmp_path / "flow"), flow)
