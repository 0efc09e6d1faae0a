"""Right answers from a start at zero with default options, over many seeds."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from support import assert_expectation

import blackjax_mfm as bm
from benchmarks.accuracy.measure import measure
from benchmarks.accuracy.rows import ROWS

pytestmark = pytest.mark.slow


def assert_honest_errors(runs):
    off = np.array([run["log_evidence"] - run["exact_log_evidence"] for run in runs])
    z = off / [run["log_evidence_error"] for run in runs]
    print(f"two errors cover {np.sum(np.abs(z) < 2)}/{len(z)}; rms z {np.sqrt(np.mean(z**2)):.2f}")
    # At 95% coverage, more misses than this have a chance of under 2%.
    assert np.sum(np.abs(z) > 2) <= {10: 2, 20: 3}[len(z)]


@pytest.mark.parametrize("name", ROWS, ids=lambda name: name.replace(" ", "-"))
def test_runs_are_right_or_warned(name):
    runs = measure(row := ROWS[name])
    right, warned = row.are_right(runs), np.array([bool(run["warnings"]) for run in runs])
    worst = ", ".join(f"{x} {np.max([run['errors'][x] for run in runs]):.4f}" for x in row.limits)
    print(f"\n{name}: {right.sum()}/{len(runs)} right, {warned.sum()} warned; worst {worst}")
    assert (right | warned).all()
    assert (right & ~warned).mean() >= row.least_share
    if row.checks_coverage:
        assert_honest_errors(runs)


def test_a_hundred_thousand_rows():
    rows = np.random.default_rng(0).normal(2.0, 1.0, 100_000).astype(np.float32)
    result = bm.sample(jax.random.key(0), lambda x: -jnp.sum((rows - x) ** 2) / 2, 0.0)
    assert_expectation((np.asarray(result.samples, float) - rows.mean(dtype=float)) ** 2, 1e-5)
