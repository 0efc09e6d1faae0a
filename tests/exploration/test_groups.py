"""Far modes that are each a product of coordinates, with tails that no Gaussian has."""

import equinox as eqx
import jax
import numpy as np
import pytest
from jax.scipy import stats
from support import assert_evidence, assert_expectation, problem_of

import blackjax_mfm as bm
from blackjax_mfm.exploration import Search, find_groups

KEY, DIM = jax.random.key(0), 12
CENTRES = np.random.default_rng(0).uniform(-15, 15, (3, DIM))
WEIGHTS, SCALES = np.array([0.5, 0.3, 0.2]), np.array([[1.0], [0.8], [1.2]])


def terms(x, turn=None):
    offsets = x - CENTRES if turn is None else (x - CENTRES) @ turn
    return np.log(WEIGHTS) + stats.t.logpdf(offsets, 2, scale=SCALES).sum(axis=1)


def logdensity_fn(x):
    return jax.nn.logsumexp(terms(x))


def groups_of(fn):
    job, rng = problem_of(fn, CENTRES[0], initial_positions=CENTRES), np.random.default_rng(0)
    with np.errstate(all="ignore"):
        modes = Search(rng, job.evaluator(), job.starts, job.draw_prior).modes
        return find_groups(rng, job.evaluator(), modes._replace(complete=np.array(True)))


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    path = tmp_path_factory.mktemp("groups") / "run.npz"
    return path, bm.sample(KEY, logdensity_fn, np.zeros(DIM), num_samples=50, checkpoint=path)


def test_weights_tails_and_evidence_are_right_and_the_flow_is_close(finished):
    result = finished[1]
    owners = np.asarray(jax.vmap(jax.vmap(terms))(result.samples).argmax(axis=-1))
    assert_expectation(owners[..., None] == np.arange(3), WEIGHTS)
    is_far = np.abs(result.samples - CENTRES[owners]) > 10 * SCALES[owners]
    assert_expectation(is_far.mean(axis=-1), 1 - 10 / np.sqrt(102))
    assert_evidence(result, 0)
    assert result._measurements.flow_ess > 0.8


def test_the_stored_run_has_the_same_groups(finished):
    path, result = finished
    again = bm.sample(KEY, logdensity_fn, np.zeros(DIM), num_samples=50, checkpoint=path)
    assert again.log_evidence == result.log_evidence


@pytest.mark.slow
def test_the_returned_flow_solves_to_the_target_and_loads_whole(finished, tmp_path):
    flow, x = finished[1].parameters["flow"], finished[1].samples[:, -1]
    assert np.abs(jax.vmap(flow.log_prob)(x) - jax.vmap(logdensity_fn)(x)).mean() < 0.15
    flow.save(tmp_path / "flow")
    assert eqx.tree_equal(bm.Flow.load(tmp_path / "flow"), flow)


@pytest.mark.slow
def test_a_network_can_be_trained_on_top_of_groups():
    result = bm.sample(KEY, logdensity_fn, np.zeros(DIM), num_samples=50, num_steps=16)
    assert np.isfinite(result.history.loss).any()
    assert_evidence(result, 0, largest_error=0.05)


def test_turned_or_gaussian_modes_are_no_groups():
    turn = np.linalg.qr(np.random.default_rng(1).normal(size=(DIM, DIM)))[0]
    np.testing.assert_allclose(groups_of(logdensity_fn).weights, WEIGHTS, atol=0.01)
    assert groups_of(lambda x: jax.nn.logsumexp(terms(x, turn))) is None
    assert groups_of(bm.targets.gaussian_mixture(CENTRES, SCALES, WEIGHTS).logdensity_fn) is None
