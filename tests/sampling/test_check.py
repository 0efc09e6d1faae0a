import dataclasses

import jax
import numpy as np
import pytest
from circle_problem import KEY, LOG_EVIDENCE, exact_draws, logdensity_fn, shared_result
from support import assert_evidence, random_field

import blackjax_mfm as bm


def check(draws, **changes):
    return bm.check(KEY, logdensity_fn, shared_result().parameters | changes, draws)


def changed_flow(**changes):
    return dataclasses.replace(shared_result().parameters["flow"], **changes)


@pytest.mark.parametrize("shape", [(256, 40), pytest.param((3, 2000), marks=pytest.mark.slow)])
def test_good_draws_get_the_evidence_and_no_warning(shape):
    draws = exact_draws(shape)
    result = check(draws)
    assert_evidence(result, LOG_EVIDENCE)
    np.testing.assert_array_equal(result.samples["angle"], draws["angle"].astype("f"))
    np.testing.assert_array_equal(result.modes.labels, draws["x"] < 0)
    np.testing.assert_allclose(result.sample_stats["lp"][0, 0], logdensity_fn(first(draws)), 1e-4)
    assert "nan" not in result.summary()


def first(draws):
    return jax.tree.map(lambda x: x[0, 0], draws)


@pytest.mark.parametrize("share", [0.62, pytest.param(1.0, marks=pytest.mark.slow)])
def test_a_missing_mode_or_wrong_weights_warn(share):
    """Chains that cross freely, so that R-hat sees nothing."""
    with pytest.warns(bm.MFMWarning):
        messages = check(exact_draws((256, 40), share)).warnings
    assert "do not follow the density: in x" in messages[-1]
    assert ("almost no draws" in " ".join(messages)) == (share == 1)


@pytest.mark.slow
def test_chains_that_never_cross_warn():
    draws = exact_draws((256, 40), 1.0)
    draws["x"][:77] *= -1
    with pytest.warns(bm.MFMWarning, match="not crossing"):
        check(draws)


@pytest.mark.slow
def test_a_flow_and_draws_that_both_lack_a_mode_warn():
    def with_another(p):
        return jax.numpy.logaddexp(logdensity_fn(p), logdensity_fn(p | {"x": p["x"] - 16}))

    with pytest.warns(bm.MFMWarning) as caught:
        bm.check(KEY, with_another, shared_result().parameters, exact_draws((256, 40)))
    assert any("of the mass" in str(warning.message) for warning in caught)


@pytest.mark.slow
def test_a_coarse_solver_warns():
    with pytest.warns(bm.MFMWarning):
        result = check(exact_draws((256, 40)), flow=changed_flow(solver=bm.flows.FixedSteps(1)))
    assert "solver is too coarse" in " ".join(result.warnings)


@pytest.mark.slow
def test_a_flow_with_a_network():
    flow = changed_flow(fields=(*changed_flow().fields, random_field(0, 3, 0.03)))
    assert_evidence(check(exact_draws((256, 40)), flow=flow), LOG_EVIDENCE)


@pytest.mark.slow
def test_a_trained_flow(two_modes):
    result = bm.sample(KEY, two_modes.logdensity_fn, np.zeros(2), num_steps=64, field_width=8)
    assert np.isfinite(result.history.loss).any()
    assert_evidence(bm.check(KEY, two_modes.logdensity_fn, result.parameters, result.samples), 0)


@pytest.mark.parametrize(
    ("draws", "message"),
    [
        (exact_draws(500), "leading axes"),
        (exact_draws((256, 2)), "at least 4 draws"),
        (exact_draws((0, 8)), "at least 4 draws"),
        (np.zeros((64, 8, 3)), "leading axes"),
        (exact_draws((64, 8)) | {"x": np.full((64, 8), np.nan)}, r"positions\[0, 0\] must be fin"),
    ],
)
def test_bad_positions(draws, message):
    with pytest.raises(ValueError, match=message):
        check(draws)


def test_bad_parameters():
    with pytest.raises(TypeError, match="the dict from adaptation"):
        bm.check(KEY, logdensity_fn, changed_flow(), exact_draws((64, 8)))
