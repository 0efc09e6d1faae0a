from pathlib import Path
from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from stored_kinds import KINDS
from support import random_flow, random_marginal_field

from blackjax_mfm import Flow, flows

DATA = Path(__file__).parents[1] / "data"


class Pair(NamedTuple):
    first: float
    rest: dict


class Scaled(eqx.Module):
    rate: jax.Array

    def __call__(self, time, x):
        return self.rate * x


@pytest.mark.parametrize("solver", [flows.FixedSteps(5), flows.AdaptiveSteps(1e-3)])
def test_a_flow_loads_whole_with_no_template(tmp_path, solver):
    position = Pair(0.0, {"a": (np.zeros(2), None), "b": [np.zeros((1, 1))]})
    parts = random_flow(0, 4)
    fields = (*parts.fields, random_marginal_field(0, 4))
    flow = Flow.create(position, *fields, whitening=parts.whitening, solver=solver)
    flow.save(tmp_path / "flow")
    assert eqx.tree_equal(Flow.load(tmp_path / "flow"), flow)


def test_a_namedtuple_that_cannot_be_found_is_rebuilt(tmp_path):
    class Local(NamedTuple):
        a: float

    Flow.create(Local(0.0)).save(tmp_path / "flow")
    flow = Flow.load(tmp_path / "flow")
    assert flow.forward(jnp.ones(1))[0].a == 1
    assert flow.log_prob(Local(0.0)) == pytest.approx(-np.log(2 * np.pi) / 2)


def test_code_is_supplied_and_its_arrays_restored(tmp_path):
    def logdensity_fn(x):
        return -x @ x

    score = flows.ScoreField.create(jax.random.key(0), logdensity_fn, 2, width=4)
    flow = Flow.create(np.zeros(2), Scaled(jnp.array([0.5, 2.0])), score)
    flow.save(tmp_path / "flow")
    with pytest.raises(ValueError, match="each of: Scaled, .*logdensity_fn"):
        Flow.load(tmp_path / "flow")
    with pytest.raises(ValueError, match="arrays shaped"):
        Flow.load(tmp_path / "flow", Scaled(jnp.zeros(3)), logdensity_fn)
    assert eqx.tree_equal(Flow.load(tmp_path / "flow", Scaled(jnp.zeros(2)), logdensity_fn), flow)


def test_float64_is_never_rounded_silently(tmp_path):
    with jax.enable_x64():
        Flow.create(np.zeros(2)).save(tmp_path / "flow")
    with pytest.raises(ValueError, match="jax_enable_x64"):
        Flow.load(tmp_path / "flow")


@pytest.mark.parametrize("name", ["flow_v1", "flow_v2", "flow_v3", "trained_flow_v3"])
def test_a_stored_flow_still_gives_the_same_density(name):
    flow, recorded = Flow.load(DATA / f"{name}.npz"), np.loadtxt(DATA / f"{name}_log_probs.txt")
    log_probs = jax.vmap(flow.log_prob)({"rate": recorded[:, 0], "x": recorded[:, 1]})
    np.testing.assert_allclose(log_probs, recorded[:, 2], atol=1e-4)


@pytest.mark.parametrize("kind", KINDS)
def test_a_stored_flow_of_each_kind_still_gives_the_same_density(kind):
    flow = Flow.load(DATA / f"{kind}_flow_v4.npz")
    recorded = np.loadtxt(DATA / f"{kind}_flow_v4_log_probs.txt")
    log_probs = jax.vmap(flow.log_prob)(recorded[:, :-1])
    np.testing.assert_allclose(log_probs, recorded[:, -1], atol=1e-4, rtol=1e-5)
