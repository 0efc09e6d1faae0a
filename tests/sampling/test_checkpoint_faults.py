"""A checkpoint knows its model, has one run at a time, and never costs that run its result."""

import errno
import shutil
import subprocess
import sys
import warnings
from concurrent.futures import ThreadPoolExecutor

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import blackjax_mfm as bm
from blackjax_mfm import archive
from blackjax_mfm.sampling.progress import Progress

KEY = jax.random.key(0)


def normal(x):
    return -x @ x / 2


def run(checkpoint=None, **options):
    return bm.sample(KEY, normal, np.zeros(2), checkpoint=checkpoint, **options)


def once_while_drawing(monkeypatch, action):
    def show(self, progress):
        if len(progress.steps) == 5:
            action()

    monkeypatch.setattr(Progress, "show", show)


def narrow(mean):
    mean = jnp.array(mean)
    return lambda x: jnp.where(jnp.abs(x).max() < 0.01, normal((x - mean) / 0.001), -jnp.inf)


def far_from_a_floor(mean):
    mean = jnp.array(mean)
    return lambda x: jnp.logaddexp(normal(x - 12 - 1000 * mean), normal(x) - 9)


@pytest.mark.parametrize("model", [narrow, far_from_a_floor])
@pytest.mark.parametrize("options", [{}, {"min_ess": 500}], ids=str)
def test_other_data_are_refused_though_the_start_does_not_show_them(tmp_path, model, options):
    def sample(mean):
        return bm.sample(KEY, model(mean), np.zeros(2), checkpoint=tmp_path / "run", **options)

    np.testing.assert_array_equal(sample(0.0).samples, sample(0.0).samples)
    with pytest.raises(ValueError, match="another model"):
        sample(0.0003)


def test_other_data_are_refused_by_a_search_that_was_stopped(tmp_path):
    options = {"checkpoint": tmp_path / "run", "max_evaluations": 500}
    with pytest.warns(bm.MFMWarning, match="before any chain had moved"):
        bm.sample(KEY, narrow(0.0), np.zeros(2), **options)
    with pytest.raises(ValueError, match="another model"):
        bm.sample(KEY, narrow(0.0003), np.zeros(2), **options)


def test_an_older_file_whose_witnesses_have_no_density_is_known_by_its_chains(tmp_path):
    def sample(mean):
        return bm.sample(KEY, narrow(mean), np.zeros(2), checkpoint=tmp_path / "run", min_ess=500)

    first = sample(0.0)
    content, arrays = archive.read(tmp_path / "run", "checkpoint")
    arrays |= {"witnesses": np.ones((8, 2)), "witness_values": np.full(8, -np.inf)}
    archive.write(tmp_path / "run", "checkpoint", content, arrays)
    with pytest.raises(ValueError, match="another model"):
        sample(0.0003)
    np.testing.assert_array_equal(sample(0.0).samples, first.samples)


def test_a_second_run_is_refused_in_a_thread_or_a_process(tmp_path, monkeypatch):
    path, refusals = tmp_path / "run", []
    (tmp_path / "link").symlink_to(path)
    script = "import jax, sys, blackjax_mfm as bm\n"
    script += "bm.sample(jax.random.key(0), abs, 0.0, checkpoint=sys.argv[1])"

    def intrude():
        with ThreadPoolExecutor(1) as thread:
            refusals.append(str(thread.submit(run, tmp_path / "link").exception()))
        other = subprocess.run([sys.executable, "-c", script, path], capture_output=True, text=True)
        refusals.append(other.stderr)

    once_while_drawing(monkeypatch, intrude)
    result = run(path)
    assert ["is in use by another run" in text for text in refusals] == [True, True]
    np.testing.assert_array_equal(run(path).samples, result.samples)


def full_disk(file, **_):
    file.write(b"PK half")
    raise OSError(errno.ENOSPC, "No space left on device")


@pytest.mark.parametrize("fault", ["No space", "does not exist"])
def test_a_failed_save_warns_and_the_run_goes_on(tmp_path, monkeypatch, caplog, fault):
    (folder := tmp_path / "folder").mkdir()
    expected = run()
    faults = {
        "No space": lambda: monkeypatch.setattr(np, "savez", full_disk),
        "does not exist": lambda: shutil.rmtree(folder),
    }
    once_while_drawing(monkeypatch, faults[fault])
    with pytest.warns(bm.MFMWarning, match=f"checkpoint was not saved.*{fault}"):
        result = run(folder / "run")
    np.testing.assert_array_equal(result.samples, expected.samples)
    assert result.log_evidence == expected.log_evidence and caplog.text.count(fault) == 1


def test_saving_starts_again_once_there_is_room(tmp_path, monkeypatch):
    savez = np.savez
    monkeypatch.setattr(np, "savez", full_disk)
    once_while_drawing(monkeypatch, lambda: monkeypatch.setattr(np, "savez", savez))
    with warnings.catch_warnings(action="error", category=bm.MFMWarning):
        run(tmp_path / "run")
    assert np.load(tmp_path / "run")["survey.logdensity"].shape == (256, 100)


def test_the_longest_name_is_saved(tmp_path):
    run(path := tmp_path / ("n" * 255))
    assert list(tmp_path.iterdir()) == [path]
