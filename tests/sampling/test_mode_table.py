import dataclasses
import pickle
import shutil
from pathlib import Path

import jax
import matplotlib
import numpy as np
import pytest
import stored_run
from circle_problem import CENTRES, KAPPA, KEY, LOG_EVIDENCE, WEIGHTS, shared_result
from scipy import stats

import blackjax_mfm as bm
from blackjax_mfm.__main__ import main
from blackjax_mfm.runtime import Deferred
from blackjax_mfm.sampling import mode_table as tables
from blackjax_mfm.sampling.peaks import no_peaks

matplotlib.use("agg")


def assert_weights(modes, exact):
    assert len(modes.weights) == len(exact) and not modes.has_rest
    assert (np.abs(modes.weights - exact) < 4.5 * modes.weight_errors).all()


def table_of(samples, owners, log_evidence):
    peaks = no_peaks(1)._replace(positions=jax.tree.map(lambda x: np.zeros(0), samples))
    owners = tables.Owners(owners, np.zeros(0, int))
    return tables.mode_table(samples, 0.0 * owners.of_draws, owners, peaks, log_evidence, {})


def test_the_modes_of_a_run():
    result = shared_result()
    modes = result.modes
    assert_weights(modes, WEIGHTS)
    errors = np.hypot(modes.weight_errors / WEIGHTS, result.log_evidence_error)
    assert (np.abs(modes.log_evidences - LOG_EVIDENCE - np.log(WEIGHTS)) < 4.5 * errors).all()
    np.testing.assert_array_equal(modes.labels, result.samples["x"] < 0)
    # Both parameters have an sd of at most 0.5 in a mode, and at least half the draws count.
    limit = 4.5 * 0.5 / np.sqrt(WEIGHTS * modes.labels.size / 2)
    assert (np.abs(modes.means["x"] - CENTRES) < limit).all()
    assert (np.abs(np.angle(np.exp(1j * modes.means["angle"]))) < limit).all()
    assert (np.abs(modes.sds["x"] - 0.5) < limit).all()
    assert (np.abs(modes.sds["angle"] - stats.vonmises(KAPPA).std()) < limit).all()
    np.testing.assert_allclose(modes.peaks["x"], CENTRES, atol=0.05)
    np.testing.assert_allclose(modes.peak_logdensities, KAPPA + np.log(WEIGHTS), atol=0.01)
    assert f"0     {modes.weights[0]:.4f}" in result.summary()
    weights, _, _, _, _, has_rest = modes
    assert weights is modes.weights and not has_rest and not modes.minor_peak_logdensities.size


def test_the_summary_of_one_mode():
    result = shared_result()
    *_, row = result.summary(mode=1).splitlines()
    draws = np.asarray(result.samples["x"], float)[result.modes.labels == 1]
    expected = [draws.mean(), draws.std(), *np.quantile(draws, [0.05, 0.95])]
    expected.append(result.modes.peaks["x"][1])
    np.testing.assert_allclose(np.array(row.split()[1:], float), expected, atol=5e-4)
    for mode in (2, -1, 0.5):
        with pytest.raises(ValueError, match="mode must be"):
            result.summary(mode)


def test_a_separate_peak_without_draws_can_be_read():
    target = bm.targets.gaussian_mixture([[-4, 0], [5, 2]], [[0.5], [0.5]], [1 - 1e-7, 1e-7])
    result = bm.sample(KEY, target.logdensity_fn, np.zeros(2))
    assert len(result.modes.weights) == 1 and "1 minor peak, 16.1 below" in result.summary()
    np.testing.assert_allclose(result.modes.minor_peaks, [[5, 2]], atol=0.05)
    exact = np.log(1e-7 / (2 * np.pi * 0.25))
    np.testing.assert_allclose(result.modes.minor_peak_logdensities, [exact], atol=0.01)


@pytest.mark.slow
def test_a_pickled_result_has_its_modes():
    result = dataclasses.replace(shared_result())
    assert pickle.loads(pickle.dumps(result)).summary() == result.summary()


@pytest.mark.parametrize("shape", [(64, 400), (1, 25_600)])
def test_errors_allow_for_slow_chains(shape):
    owners = np.random.default_rng(0).integers(2, size=256).repeat(100).reshape(shape)
    modes = table_of(owners * 1.0, owners, 0.0)
    # An sd from at least 16 groups has a relative error of 0.18.
    np.testing.assert_allclose(modes.weight_errors, 0.5 / np.sqrt(256), rtol=3 * 0.18)


def test_the_rest_are_one_row(monkeypatch):
    monkeypatch.setattr(tables, "MOST_ROWS", 2)
    owners = np.array([[5, 5, 5, 2], [2, 7, -1, 5]])
    modes = table_of({"n": owners}, owners, 1.0)
    assert modes.has_rest
    np.testing.assert_array_equal(modes.labels, [[0, 0, 0, 1], [1, 2, 2, 0]])
    np.testing.assert_allclose(modes.log_evidences, 1 + np.log([0.5, 0.25, 0.25]))
    np.testing.assert_allclose(modes.means["n"], [5, 2, 3])


def test_opposite_angles_tell_modes_apart_and_flat_ones_do_not():
    rng = np.random.default_rng(0)
    labels = rng.integers(2, size=(8, 500))
    opposite = (labels / 2 + rng.normal(0, 0.01, labels.shape)) % 1
    draws = np.stack([opposite, rng.random(labels.shape), 0 * opposite], axis=-1)
    shares = tables.separation(draws, labels, np.array([1, 1, np.nan]))
    np.testing.assert_allclose(shares, [1, 0, np.nan], atol=0.01)


@pytest.mark.parametrize("owners", [np.arange(-1, 39), np.full(40, -1)])
def test_the_summary_and_the_plot_take_any_table(owners):
    owners = np.resize(owners, (256, 100))
    noise = np.random.default_rng(0).normal(size=(256, 100, 7))
    samples = {"a_rather_long_name_for_a_site": -1.2345e-7 * (noise + owners[..., None] + 9)}
    peaks, labels = no_peaks(7), Deferred(lambda: tables.Owners(owners, np.zeros(0, int)))
    result = dataclasses.replace(shared_result(), samples=samples, _peaks=peaks, _owners=labels)
    assert max(map(len, result.summary().splitlines())) <= 88
    assert ("35 or more other modes" in result.summary()) == (owners.max() > 0)
    bars = bm.plots.modes(result).axes[0]
    assert np.isclose(sum(bar.get_height() for bar in bars.patches), 1)


def test_the_plot():
    result = shared_result()
    bars, cloud = bm.plots.modes(result).axes
    np.testing.assert_allclose([bar.get_height() for bar in bars.patches], result.modes.weights)
    assert cloud.get_ylabel() == "x"
    assert bm.plots.modes(result, ["x"]).axes[1].get_ylabel() == "log density"
    with pytest.raises(ValueError, match="one or two"):
        bm.plots.modes(result, [0, 1, 2])


@pytest.mark.slow
def test_one_chain(two_modes):
    result = bm.sample(KEY, two_modes.logdensity_fn, np.zeros(2), num_chains=1, num_samples=800)
    assert_weights(result.modes, [0.7, 0.3])


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::blackjax_mfm.MFMWarning")
def test_the_paper_preset_labels_its_draws(two_modes):
    options = {"preset": "paper", "num_steps": 12, "num_samples": 8, "num_chains": 32}
    options |= {"field": "closed_form", "field_width": 8, "solver": bm.flows.FixedSteps(2)}
    result = bm.sample(KEY, two_modes.logdensity_fn, np.zeros(2), **options)
    sides = np.sign(result.modes.means[:, 0])[result.modes.labels]
    is_clear = np.abs(result.samples[..., 0]) > 3
    assert (sides == np.sign(result.samples[..., 0]))[is_clear].all()


@pytest.mark.slow
def test_an_old_checkpoint_has_modes(tmp_path):
    path = shutil.copy(Path(__file__).parents[1] / "data" / "finished_v1.npz", tmp_path)
    call = stored_run.KEY, stored_run.logdensity_fn, stored_run.START
    assert_weights(bm.sample(*call, checkpoint=path, **stored_run.OPTIONS).modes, [0.7, 0.3])


@pytest.mark.slow
def test_a_product_of_wells_has_a_row_for_each_combination():
    target = bm.targets.many_well(6)
    modes = bm.sample(jax.random.key(1), target.logdensity_fn, np.zeros(6)).modes
    heavy = target.mode_weights[0]
    assert_weights(modes, np.where(modes.means[:, ::2] > 0, heavy, 1 - heavy).prod(axis=1))
    assert len(modes.weights) == 8


@pytest.mark.slow
def test_the_command_line_draws_the_modes(tmp_path):
    main(["4-mode", "--plot", str(tmp_path / "modes.png"), "--picture", "modes"])
    assert (tmp_path / "modes.png").stat().st_size
