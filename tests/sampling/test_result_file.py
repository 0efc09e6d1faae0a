"""`Result.save` and `Result.load`, and what a colleague gets from the file."""

import dataclasses
import os
import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from circle_problem import KEY, shared_result

import blackjax_mfm as bm

_COLLEAGUE = """
import sys, matplotlib, blackjax_mfm as bm
matplotlib.use("agg")
result = bm.Result.load(sys.argv[1])
print(result.summary(), result.summary(mode=1), sep="\\n")
figure = bm.plots.corner(result)
figure.savefig(sys.argv[2])
print(figure.axes[-3].get_xlabel())
result.save(sys.argv[1])
"""


def assert_same(loaded, result):
    def public(x):
        names = "samples", "log_evidence", "log_evidence_error", "warnings", "version", "derived"
        names += "history", "sample_stats", "best", "diagnostics"
        fields = [getattr(x, name) for name in names]
        return jax.tree.leaves([fields, tuple(x.modes), vars(x.modes)])

    for ours, theirs in zip(public(loaded), public(result), strict=True):
        np.testing.assert_array_equal(ours, theirs)
    assert loaded.summary() == result.summary()


def test_a_result_comes_back_whole(tmp_path):
    result = dataclasses.replace(shared_result(), warnings=["One.", "Two."], version="0.0.1")
    result.save(tmp_path / "result")
    loaded = bm.Result.load(tmp_path / "result")
    assert_same(loaded, result)
    assert loaded.parameters.keys() == result.parameters.keys()
    draws = (x.parameters["flow"].sample(KEY, 4) for x in (loaded, result))
    jax.tree.map(np.testing.assert_array_equal, *draws)


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Point:
    y: float
    x: float


def test_a_class_of_the_users_is_needed_only_for_the_flow(tmp_path):
    result = bm.sample(KEY, lambda p: -(p.x**2) - (p.y - 3) ** 2, Point(0.0, 0.0))
    result.save(tmp_path / "result")
    loaded = bm.Result.load(tmp_path / "result")
    assert_same(loaded, result)
    np.testing.assert_array_equal(loaded.samples["y"], result.samples.y)
    with pytest.raises(ValueError, match="pass an object built like each of: Point"):
        loaded.parameters["flow"]
    flow = bm.Result.load(tmp_path / "result", Point(0, 0)).parameters["flow"]
    assert isinstance(flow.sample(KEY, 2), Point)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:-100]), "truncated"),
        (lambda path: path.write_text("mean,sd"), "is not a blackjax_mfm result"),
        (lambda path: np.savez(path, x=[1]), "is not a blackjax_mfm result"),
        (lambda path: shared_result().parameters["flow"].save(path), "holds a flow, not a result"),
    ],
)
def test_a_bad_file_is_named(tmp_path, damage, message):
    shared_result().save(path := tmp_path / "result.npz")
    damage(path)
    with pytest.raises(ValueError, match=message):
        bm.Result.load(path)


def test_a_failed_save_leaves_the_old_file(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError("No space left on device")

    shared_result().save(path := tmp_path / "result.npz")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match="No space"):
        dataclasses.replace(shared_result(), log_evidence=0.0).save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert bm.Result.load(path).log_evidence == shared_result().log_evidence


@pytest.mark.parametrize("warnings", [[], ["One.", "Two, at 5%."]])
def test_the_export_tells_how_the_run_went(tmp_path, warnings):
    import arviz

    result = dataclasses.replace(shared_result(), warnings=warnings)
    result.to_arviz().to_netcdf(str(tmp_path / "run.nc"))
    data = arviz.from_netcdf(str(tmp_path / "run.nc"))
    attributes = data.posterior.attrs
    assert attributes["warnings"].splitlines() == warnings
    assert attributes["inference_library_version"] == bm.__version__
    for name in ("log_evidence", "logdensity_evaluations", "gradient_evaluations"):
        assert attributes[name] == result.diagnostics[name]
    np.testing.assert_array_equal(data.sample_stats["mode"], result.modes.labels)


@pytest.mark.slow
def test_a_pymc_result_keeps_its_names_and_coordinates(tmp_path):
    import pandas
    import pymc

    coords = {"site": ["north", "south"], "day": pandas.date_range("2020-01-01", periods=3)}
    with pymc.Model(coords=coords):
        scale = pymc.HalfNormal("scale", dims="site")
        pymc.Normal("y", 0, scale.sum(), observed=[1.0, -2.0, 0.5], dims="day")
        result = bm.interop.sample_pymc(KEY, log_likelihood=True)
    result.save(tmp_path / "result")
    loaded = bm.Result.load(tmp_path / "result")
    assert_same(loaded, result)
    assert (loaded.best.position["scale"] > 0).all()
    for group in ("posterior", "log_likelihood", "observed_data"):
        assert loaded.to_arviz()[group].equals(result.to_arviz()[group])


@pytest.mark.slow
def test_a_numpyro_result_keeps_its_plates(tmp_path):
    import numpyro

    def model():
        with numpyro.plate("site", 2):
            numpyro.sample("scale", numpyro.distributions.LogNormal(-2, 0.1))

    bm.interop.sample_numpyro(KEY, model).save(tmp_path / "result")
    loaded = bm.Result.load(tmp_path / "result")
    assert loaded.to_arviz().posterior["scale"].dims == ("chain", "draw", "site")
    np.testing.assert_allclose(loaded.best.position["scale"], np.exp(-2), rtol=1e-3)


@pytest.mark.slow
def test_a_microlensing_event_from_data_to_a_colleagues_plot(tmp_path, x64):
    days = 2456836.2 + np.linspace(-40, 40, 60)

    def magnification(p):
        squares = ((days - p["t0"]) / p["tE"]) ** 2 + p["u0"] ** 2
        return (squares + 2) / jnp.sqrt(squares * (squares + 4))

    truth = {"t0": 2456836.2, "tE": 20.0, "u0": 0.4}
    fluxes = magnification(truth) + np.random.default_rng(0).normal(0, 0.05, days.size)

    def logdensity_fn(p):
        curve = magnification(p)
        return -jnp.sum((curve - fluxes) ** 2) / (2 * 0.05**2), {"brightest": curve.max()}

    bounds = {"t0": 2456800, "tE": 5, "u0": -2}, {"t0": 2456870, "tE": 100, "u0": 2}
    start = {"t0": 2456830.0, "tE": 30.0, "u0": 1.0}
    result = bm.sample(KEY, logdensity_fn, start, bounds=bounds, has_aux=True)
    modes = result.modes
    assert np.abs(modes.weights - [0.5, 0.5]).max() < 4.5 * modes.weight_errors[0]
    for name, value in truth.items():
        assert (np.abs(np.abs(modes.peaks[name]) - value) < 4.5 * modes.sds[name]).all()

    result.save(path := tmp_path / "event.npz")
    command = [sys.executable, "-c", _COLLEAGUE, path, tmp_path / "corner.png"]
    printed = subprocess.run(command, check=True, capture_output=True, encoding="utf-8").stdout
    assert printed == f"{result.summary()}\n{result.summary(mode=1)}\nt0 − 2456836\n"
    assert f" {float(result.samples['t0'].mean()):.3f}" in printed
    assert (tmp_path / "corner.png").read_bytes().startswith(b"\x89PNG")
    assert_same(again := bm.Result.load(path), result)
    assert again.parameters["flow"].space.dtype == np.float64
