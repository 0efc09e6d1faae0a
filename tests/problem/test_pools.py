"""A pool that fails is named, and the work that it did is kept."""

import multiprocessing
import threading
from concurrent.futures import ProcessPoolExecutor

import jax
import numpy as np
import pytest
from numpy_densities import DiesOnce, two_modes

import blackjax_mfm as bm
from blackjax_mfm.problem import meter

KEY, START, SPAWN = jax.random.key(0), np.zeros(2), multiprocessing.get_context("spawn")


def run(fn, pool=None, **options):
    return bm.sample(KEY, bm.from_numpy(fn, vectorized=True, pool=pool), START, **options)


@pytest.fixture(scope="module")
def unbroken():
    return run(two_modes)


def assert_resumes(path, unbroken):
    assert np.load(path)["counts.evaluations"] > 500
    np.testing.assert_array_equal(run(two_modes, checkpoint=path).samples, unbroken.samples)


@pytest.mark.parametrize("make_pool", [SPAWN.Pool, lambda n: ProcessPoolExecutor(n, SPAWN)])
def test_a_dead_worker_is_an_error_that_names_the_pool(make_pool, tmp_path, unbroken):
    with make_pool(1) as pool, pytest.raises(RuntimeError, match=type(pool).__name__) as caught:
        run(DiesOnce(tmp_path / "died"), pool, checkpoint=tmp_path / "run")
    assert "position" not in str(caught.value)
    assert_resumes(tmp_path / "run", unbroken)


def test_with_a_time_limit_a_dead_worker_stops_the_run(tmp_path, unbroken):
    with SPAWN.Pool(1) as pool, pytest.warns(bm.MFMWarning, match="worker of the pool.*died"):
        run(DiesOnce(tmp_path / "died"), pool, checkpoint=tmp_path / "run", max_seconds=1e6)
    assert_resumes(tmp_path / "run", unbroken)


def test_any_pool_that_never_answers_stops_at_the_limit(tmp_path, monkeypatch, unbroken):
    clock, released = [meter.now()], threading.Event()
    monkeypatch.setattr(meter, "time", type("time", (), {"monotonic": lambda: clock[0]}))

    class Silent:
        points = 0

        def map(self, fn, batches):
            self.points += sum(map(len, batches))
            if self.points > 2000:
                clock[0] += 1000
                released.wait()
            return map(fn, batches)

    with pytest.warns(bm.MFMWarning, match=r"max_seconds=100 \(the pool .*Silent.* did not answer"):
        run(two_modes, Silent(), checkpoint=tmp_path / "run", max_seconds=100)
    released.set()
    assert_resumes(tmp_path / "run", unbroken)
