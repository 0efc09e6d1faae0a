import json
import re
import shutil
import signal
import subprocess
import sys
import time
from pathlib import Path

import equinox as eqx
import jax
import numpy as np
import pytest
import stored_kinds
from stored_run import KEY, OPTIONS, START, logdensity_fn, oblique_logdensity_fn
from support import assert_expectation

import blackjax_mfm as bm
from blackjax_mfm import archive
from blackjax_mfm.adaptation.state import Phase
from blackjax_mfm.sampling.progress import Progress

HERE = Path(__file__).parents[1]


def run(checkpoint=None, **changes):
    return bm.sample(KEY, logdensity_fn, START, checkpoint=checkpoint, **OPTIONS | changes)


def assert_same_flow_and_tuning(parameters, stored):
    flow, prefix = parameters["flow"], "warmup.state.model"
    size, (fitted, *trained) = stored[f"{prefix}.num_components"], flow.fields
    np.testing.assert_array_equal(fitted.mixture.means, stored[f"{prefix}.mixture.means"][:size])
    assert len(trained) == stored[f"{prefix}.is_trained"]
    for network in trained:
        np.testing.assert_array_equal(network.first_out, stored[f"{prefix}.network.weights.2"])
    np.testing.assert_array_equal(flow.whitening.mean, stored[f"{prefix}.whitening.mean"])
    assert parameters["step_size"] == stored["warmup.state.tuning.step_size"]


def assert_same(result, expected):
    jax.tree.map(np.testing.assert_array_equal, result.samples, expected.samples)
    assert result.log_evidence == expected.log_evidence
    jax.tree.map(np.testing.assert_array_equal, result.history, expected.history)


@pytest.fixture(scope="module")
def finished(tmp_path_factory):
    path = tmp_path_factory.mktemp("finished") / "run.npz"
    return path, run(path)


@pytest.fixture
def copy(finished, tmp_path):
    return Path(shutil.copy(finished[0], tmp_path / "copy.npz"))


def test_saving_does_not_change_the_draws(finished):
    assert_same(run(), finished[1])


def test_ctrl_c_at_every_few_steps_resumes_to_the_same_draws(finished, tmp_path, monkeypatch):
    shown, phases = [], set()

    def interrupt(self, progress):
        shown.append(1)
        if len(shown) % 7 == 2:
            phases.add("sampling" if progress.steps else Phase(int(progress.warmup.state.phase)))
            raise KeyboardInterrupt

    monkeypatch.setattr(Progress, "show", interrupt)
    for _ in range(40):
        try:
            result = run(tmp_path / "run.npz")
            break
        except KeyboardInterrupt:
            continue
    assert phases >= {Phase.TEMPERING, Phase.TRAINING, "sampling"}
    assert_same(result, finished[1])


def test_ctrl_c_between_two_fits_resumes_to_the_same_draws(tmp_path, monkeypatch):
    def interrupt(self, progress):
        if Phase.SHAPING.is_current(progress.warmup.state):
            raise KeyboardInterrupt

    def bent(x):
        return -(x[0] ** 2 + (x[1] - x[0] ** 2) ** 2) / 2

    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Progress, "show", interrupt)
        bm.sample(KEY, bent, np.zeros(2), checkpoint=tmp_path / "run.npz")
    resumed = bm.sample(KEY, bent, np.zeros(2), checkpoint=tmp_path / "run.npz")
    assert_same(resumed, bm.sample(KEY, bent, np.zeros(2)))


@pytest.mark.parametrize(
    "how", [signal.SIGKILL, pytest.param(signal.SIGINT, marks=pytest.mark.slow)]
)
def test_a_killed_process_resumes_to_the_same_draws(finished, tmp_path, how):
    path = tmp_path / "run.npz"
    command = [sys.executable, HERE / "stored_run.py", path, jax.config.jax_compilation_cache_dir]
    with subprocess.Popen(command, stderr=subprocess.DEVNULL) as process:
        while process.poll() is None:
            if path.exists() and archive.read(path, "checkpoint")[1]["progress.phase"] > 0:
                process.send_signal(how)
                break
            time.sleep(0.02)
    assert process.returncode == -how
    assert not archive.read(path, "checkpoint")[0]["draws"]
    assert_same(run(path), finished[1])
    assert [file.name for file in tmp_path.iterdir()] == ["run.npz"]


def test_a_finished_run_extends_and_never_shrinks(finished, copy):
    longer = run(copy, num_samples=80)
    np.testing.assert_array_equal(longer.samples["x"][:, :50], finished[1].samples["x"])
    assert_same(longer, run(num_samples=80))
    before = copy.read_bytes()
    assert_same(run(copy), finished[1])
    assert copy.read_bytes() == before


def test_every_stored_name_is_in_the_manual(finished):
    manual = (HERE.parent / "docs" / "long-runs.md").read_text()
    names = archive.read(finished[0], "checkpoint")[1]
    words = {word for name in names for word in name.split(".") if not word.isdigit()}
    assert [word for word in words if not re.search(rf"[`.]{word}[`.]", manual)] == []


def rewrite_version(path):
    arrays = dict(np.load(path))
    header = json.loads(bytes(arrays["header"])) | {"version": archive.VERSION + 1}
    np.savez(path, **arrays | {"header": np.frombuffer(json.dumps(header).encode(), np.uint8)})


def flip_a_byte(path):
    data = bytearray(path.read_bytes())
    data[data.index(b"chains.position") + 400] ^= 1
    path.write_bytes(data)


@pytest.mark.parametrize(
    ("damage", "message"),
    [
        (lambda path: path.write_bytes(path.read_bytes()[:5000]), "truncated"),
        (lambda path: path.write_bytes(b""), "truncated"),
        (flip_a_byte, "corrupt"),
        (lambda path: path.write_text("my notes"), "not a blackjax_mfm checkpoint"),
        (lambda path: np.savez(path, mine=np.ones(3)), "not a blackjax_mfm checkpoint"),
        (lambda path: bm.Flow.create(0.0).save(path), "holds a flow"),
        (rewrite_version, "newer format"),
    ],
)
def test_unusable_files_are_refused_and_left_alone(copy, damage, message):
    damage(copy)
    before = copy.read_bytes()
    with pytest.raises(ValueError, match=message):
        run(copy)
    assert copy.read_bytes() == before


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"logdensity_fn": lambda p: 1.01 * logdensity_fn(p)}, "another model: the log density"),
        ({"bounds": None}, "another model: its parameters"),
        ({"key": jax.random.key(5)}, "another key"),
        ({"num_chains": 9}, "another num_chains"),
        ({"position": START | {"x": 1.0}}, "another starting position"),
    ],
)
def test_another_call_is_refused_and_the_file_left_alone(copy, changes, message):
    before = copy.read_bytes()
    call = {"key": KEY, "logdensity_fn": logdensity_fn, "position": START} | OPTIONS | changes
    with pytest.raises(ValueError, match=message):
        bm.sample(**call, checkpoint=copy)
    assert copy.read_bytes() == before


def test_a_failed_write_keeps_the_old_file(copy, monkeypatch):
    def fill_the_disk(file, **_):
        file.write(b"PK half")
        raise OSError("No space left on device")

    before = copy.read_bytes()
    monkeypatch.setattr(np, "savez", fill_the_disk)
    with pytest.warns(bm.MFMWarning, match="No space"):
        run(copy, num_samples=51)
    assert copy.read_bytes() == before and len(list(copy.parent.iterdir())) == 1


@pytest.mark.parametrize(
    "name",
    [
        *(f"{phase}_v1.npz" for phase in ("training", "finished")),
        "finished_v2.npz",
        *(f"{phase}_v3.npz" for phase in ("tempering", "training", "sampling", "finished")),
    ],
)
def test_stored_checkpoints_still_open(tmp_path, name):
    path = shutil.copy(HERE / "data" / name, tmp_path)
    stored = dict(np.load(path))
    result = run(path, num_samples=60)
    past = stored["warmup.history.temperature"]
    np.testing.assert_array_equal(result.history.temperature[: len(past)], past)
    if "survey.coordinates" in stored:
        draws = stored["survey.coordinates"][..., 1]
        np.testing.assert_array_equal(result.samples["x"][:, : draws.shape[1]], draws)
        assert_same_flow_and_tuning(result.parameters, stored)
    assert result.diagnostics["gradient_evaluations"] > stored["warmup.evaluations"]
    assert_expectation(result.samples["x"] < 0, 0.7)


def test_a_stored_checkpoint_with_oblique_axes_still_opens(tmp_path):
    path = shutil.copy(HERE / "data" / "oblique_v3.npz", tmp_path)
    stored = dict(np.load(path))
    options = {"num_chains": 128, "num_samples": 60, "field_width": 8, "checkpoint": path}
    result = bm.sample(KEY, oblique_logdensity_fn, np.zeros(2), **options)
    np.testing.assert_array_equal(result.samples[:, :50], stored["survey.coordinates"])
    axes = result.parameters["flow"].whitening.axes
    np.testing.assert_array_equal(axes, stored["warmup.state.model.whitening.axes"])
    assert_expectation(result.samples[:, 50:].sum(axis=2), -np.euler_gamma)


@pytest.mark.parametrize(
    "phase", [pytest.param("tempering", marks=pytest.mark.slow), "training", "sampling", "finished"]
)
def test_version_4_checkpoints_still_open(tmp_path, phase):
    path = shutil.copy(HERE / "data" / f"{phase}_v4.npz", tmp_path)
    stored = dict(np.load(path))
    result = run(path, num_samples=60)
    past = stored["history.temperature"]
    np.testing.assert_array_equal(result.history.temperature[: len(past)], past)
    if "survey.coordinates" in stored:
        log_rates, draws = np.moveaxis(stored["survey.coordinates"], -1, 0)
        kept = jax.tree.map(lambda x: x[:, : draws.shape[1]], result.samples)
        np.testing.assert_array_equal(kept["x"], draws)
        np.testing.assert_allclose(kept["rate"], np.exp(log_rates), rtol=1e-6)
    assert_expectation(result.samples["x"] < 0, 0.7)


def test_a_version_4_search_goes_on_within_its_budget(tmp_path):
    path = shutil.copy(HERE / "data" / "search_v4.npz", tmp_path)
    paid = np.load(path)["counts.evaluations"]
    with pytest.warns(bm.MFMWarning, match="before any chain had moved"):
        result = run(path, max_evaluations=6000)
    assert paid < result.diagnostics["logdensity_evaluations"] <= 6000
    assert_expectation(run(path).samples["x"] < 0, 0.7)


@pytest.mark.parametrize(
    "kind",
    [
        "boxed",
        "mixture",
        "periodic",
        *(
            pytest.param(kind, marks=pytest.mark.slow)
            for kind in ("groups", "marginals", "noncentring", "warp")
        ),
    ],
)
def test_a_version_4_checkpoint_of_each_kind_gives_back_its_draws_and_flow(tmp_path, kind):
    path = shutil.copy(HERE / "data" / f"{kind}_finished_v4.npz", tmp_path)
    recorded = np.loadtxt(HERE / "data" / f"{kind}_flow_v4_log_probs.txt")
    result = stored_kinds.run(kind, path)
    np.testing.assert_allclose(result.samples[:8, -1], recorded[:, :-1], rtol=1e-6)
    flow = bm.Flow.load(HERE / "data" / f"{kind}_flow_v4.npz")
    for part in ("space", "whitening", "fields"):
        assert eqx.tree_equal(getattr(result.parameters["flow"], part), getattr(flow, part))
