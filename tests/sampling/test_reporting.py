"""The summary, ArviZ, plots, the progress bar and the command line."""

import io
import re
import sys
import warnings

import blackjax
import jax
import matplotlib
import numpy as np
import pytest

import blackjax_mfm as bm
from blackjax_mfm.__main__ import main
from blackjax_mfm.sampling import rounded

KEY = jax.random.key(0)
matplotlib.use("agg")


def test_diagnostics_and_summary(two_modes_result):
    d, draws = two_modes_result.diagnostics, two_modes_result.samples
    np.testing.assert_allclose(d["rhat"], jax.jit(blackjax.diagnostics.rhat)(draws), rtol=1e-4)
    assert d["ess_bulk"].min() > 15_000 and d["ess_tail"].min() > 10_000
    assert d["flow_ess"] > 0.95 and d["failed_solves"] == 0
    lines = two_modes_result.summary().splitlines()
    assert len(lines) <= 24 and max(map(len, lines)) <= 88 and lines[0] == "No warnings."
    assert lines[1].startswith("log evidence") and lines[2] == "2 modes"
    (row,) = (line.split() for line in lines if line.startswith("x[0]"))
    assert row[1:3] == [f"{draws[..., 0].mean():.2f}", f"{draws[..., 0].std():.2f}"]
    assert not re.search("solves|round-trip", two_modes_result.summary())
    assert lines[3] in two_modes_result._repr_html_()


@pytest.mark.parametrize(
    ("value", "sd", "shown"),
    [
        (2456836.2341, 0.1, "2456836.234"),
        (-1e-5, 1, "0.00"),
        (123456.7, 2000, "123457"),
        (1.234567e-21, 2e-23, "1.2346e-21"),
        (1.98847e30, 1e28, "1.9885e+30"),
        (3.5, 0, "3.5"),
        (np.nan, np.nan, "nan"),
    ],
)
def test_digits_follow_the_sd(value, sd, shown):
    assert rounded(value, sd) == shown


@pytest.mark.slow
@pytest.mark.parametrize(
    ("coarse", "fine"),
    [
        (bm.flows.FixedSteps(3), bm.flows.FixedSteps(12)),
        (bm.flows.AdaptiveSteps(1e-2), bm.flows.AdaptiveSteps(1e-4)),
    ],
    ids=["fixed", "adaptive"],
)
def test_round_trips_measure_the_solver(two_modes, coarse, fine):
    def error(solver):
        with warnings.catch_warnings(action="ignore", category=bm.MFMWarning):
            result = bm.sample(KEY, two_modes.logdensity_fn, np.zeros(2), solver=solver)
        return result.diagnostics["round_trip_error"]

    assert 0 < error(fine) < min(0.02, error(coarse) / 4)


def test_evaluations_are_counted_exactly():
    seen = []

    def logdensity_fn(x):
        def count(points):
            seen.append(points.size)
            return np.zeros_like(points)

        offset = jax.pure_callback(count, x, jax.lax.stop_gradient(x), vmap_method="expand_dims")
        return -((x - offset) ** 2) / 2

    result = bm.sample(KEY, logdensity_fn, 0.0, num_samples=50)
    # Apart from one batch that checks the starting point.
    assert sum(seen) - result.diagnostics["logdensity_evaluations"] == 32


def test_arviz_accepts_the_result(two_modes):
    import arviz

    result = bm.sample(KEY, two_modes.logdensity_fn, np.zeros(2), num_chains=8, num_samples=50)
    data = result.to_arviz()
    np.testing.assert_array_equal(data.posterior["x"], result.samples)
    assert data.sample_stats["lp"].shape == data.sample_stats["acceptance_rate"].shape == (8, 50)
    assert list(arviz.summary(data).index) == ["x[0]", "x[1]"]
    assert arviz.plot_trace(data) is not None


def test_plots_show_the_run(two_modes_result):
    temperature = bm.plots.history(two_modes_result).axes[0].lines[0].get_ydata()
    np.testing.assert_array_equal(temperature, two_modes_result.history.temperature)
    scatter = bm.plots.pairs(KEY, two_modes_result, ["x[1]", 0]).axes[2]
    assert (scatter.get_xlabel(), scatter.get_ylabel(), len(scatter.collections)) == (
        "x[1]",
        "x[0]",
        2,
    )
    panels = bm.plots.transport(KEY, two_modes_result.parameters["flow"]).axes
    start, end = (panels[i].collections[0].get_offsets()[:, 0] for i in (0, -1))
    assert np.mean(np.abs(end) < 1) < 0.01 < 0.1 < np.mean(np.abs(start) < 1)
    with pytest.raises(ValueError, match="coordinates"):
        bm.plots.pairs(KEY, two_modes_result, ["y"])


@pytest.mark.parametrize(("terminal", "progress"), [(True, True), (True, False), (False, True)])
def test_progress_shows_only_on_a_terminal(two_modes, monkeypatch, terminal, progress):
    screen = io.StringIO()
    screen.isatty = lambda: terminal
    monkeypatch.setattr(sys, "stderr", screen)
    bm.sample(KEY, two_modes.logdensity_fn, np.zeros(2), num_steps=60, progress=progress)
    words = ["tempering", "training", "sampling", "temperature", "loss", "flow accept"]
    assert [word in screen.getvalue() for word in words] == [terminal and progress] * 6


def test_command_line(tmp_path, capsys):
    main(["4-mode", "--plot", str(tmp_path / "run.png"), "--picture", "history"])
    output = capsys.readouterr().out
    weights = np.array(re.search("mode weights: (.*)", output)[1].split(), float)
    np.testing.assert_allclose(weights, 0.25, atol=0.015)
    assert "acceptance: flow" in output and "time: " in output
    assert (tmp_path / "run.png").read_bytes().startswith(b"\x89PNG")


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["nope"], "4-mode"),
        (["funnel", "--chains", "0"], "num_chains"),
        (["funnel", "--plot", "no/a.png"], "folder"),
    ],
)
def test_command_line_errors(capsys, arguments, message):
    with pytest.raises(SystemExit, match="2"):
        main(arguments)
    assert message in capsys.readouterr().err
