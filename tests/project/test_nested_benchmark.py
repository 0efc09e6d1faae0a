"""The comparison with nested samplers: its priors, its cap, its peers and its tables."""

import importlib
import time

import jax
import numpy as np
import pytest
from scipy import integrate

from benchmarks import hard, results
from benchmarks.hard import ordinary
from benchmarks.nested import limits
from benchmarks.nested.priors import prior_of
from benchmarks.nested.task import Outcome, Task
from benchmarks.report import nested as report
from benchmarks.suites import nested as suite

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("name", ["tones-2", "labels-4", "bent", "logistic"])
def test_a_prior_has_the_density_of_its_transform(name):
    (maker, *arguments), dim = suite.ROWS[name].problem, suite.ROWS[name].dim
    prior = prior_of(maker, getattr(hard, maker)(*arguments))
    u = np.random.default_rng(0).uniform(0.05, 0.95, dim)
    slopes = (prior.transform(u + 1e-6) - prior.transform(u - 1e-6)) / 2e-6
    value = jax.jit(prior.logdensity_fn)(prior.transform(u))
    assert value == pytest.approx(-np.log(slopes).sum(), abs=1e-6)


def test_the_fixed_steps_agree_with_an_adaptive_solver():
    a, b, c, d, *start = parameters = [0.55, 0.028, 0.8, 0.024, 33.0, 6.0]
    exact = integrate.odeint(
        lambda y, _: y * [a - b * y[1], d * y[0] - c], start, np.arange(21), rtol=1e-10
    )
    path = jax.jit(ordinary._log_populations)(np.log([*parameters, 1, 1]))
    assert np.asarray(path) == pytest.approx(np.log(exact), abs=1e-3)


def test_the_reference_answer_agrees_with_a_grid():
    problem = hard.logistic(dim=2, rows=30)
    points = np.indices((150, 150)).reshape(2, -1).T / 10 - 7.5
    mass = np.exp(np.asarray(jax.jit(jax.vmap(problem.logdensity_fn))(points))) / 100
    answer = problem.solve()
    assert answer.log_evidence == pytest.approx(np.log(mass.sum()), abs=0.005)
    assert answer.error(Outcome(points, np.log(mass), 0.0).draws()) < 0.01


def test_the_cap_stops_work_that_swallows_errors_and_hides_no_other():
    def stubborn():
        while True:
            try:
                sum(range(1000))
            except Exception:
                pass

    assert limits.within(time.process_time() + 0.05, stubborn) is None
    assert limits.within(time.process_time() + 60, lambda: 1) == 1
    with pytest.raises(ZeroDivisionError):
        limits.within(time.process_time() + 60, lambda: 1 / 0)


@pytest.mark.parametrize("method", ["nautilus", "dynesty"])
def test_a_capped_peer_reports_what_it_spent(method):
    pytest.importorskip(method)
    importlib.import_module(f"benchmarks.nested.{method}")
    case = {"method": method, "row": "eggbox", "seed": 0}
    run = suite.measure(case, cap=time.process_time() + 1)
    assert run["capped"] and run["evaluations"] > 0 and not suite.is_right(run)


def test_padding_is_not_counted():
    task = Task(hard.eggbox(), None, 0)
    points = np.arange(14.0).reshape(7, 2)
    assert task.vectorised(jax.numpy.sum, 4)(points) == pytest.approx(points.sum(axis=1))
    assert task.evaluations == 7


def measured(seconds, **changes):
    run = {"capped": False, "error": 0.01, "tol": 0.04, "warnings": [], "version": "1"}
    run |= {"log_evidence": 1.0, "exact_log_evidence": 1.0, "live_points": None, "peak_mb": 1.0}
    run |= {"evaluations": 100, "evaluations_keeping_exploration": 50, "gradients": 0}
    return run | {"seconds": seconds} | changes


@pytest.mark.parametrize(
    ("runs", "count"),
    [
        ([measured(5), measured(5)], 1),
        ([measured(5, error=1), measured(20), measured(80)], 2),
        ([measured(suite.CAP_SECONDS * 0.6, error=1), measured(5)], 1),
    ],
    ids=["right", "wrong", "slow"],
)
def test_live_points_rise_only_while_wrong_and_affordable(runs, count, monkeypatch):
    runs = [run | {"live_points": n} for run, n in zip(runs, suite.LIVE_POINTS, strict=False)]

    def run_case(_, case, timeout):
        return {"status": "ok", "result": runs[suite.LIVE_POINTS.index(case["live_points"])]}

    monkeypatch.setattr(suite.runner, "run_case", run_case)
    last = suite.run({"method": "nss", "row": "eggbox", "seed": 0})
    assert last == runs[count - 1] | {"earlier": runs[: count - 1]}


def test_ratios_mark_bounds_and_name_our_failures(tmp_path, monkeypatch):
    monkeypatch.setattr(results, "DIRECTORY", tmp_path)
    runs = {
        ("eggbox", "mfm"): measured(10.0, trained=False),
        ("eggbox", "mfm-numpy"): measured(240.0, capped=True),
        ("eggbox", "nss"): measured(5.0),
        ("eggbox", "dynesty"): measured(1.0, log_evidence=2.0),
        ("rotors", "mfm"): measured(10.0, trained=True),
        ("rotors", "nss"): measured(320.0, capped=True),
        ("bent", "mfm"): measured(10.0, warnings=["slow"]),
        ("bent", "nss"): measured(50.0),
        ("spike", "nss"): measured(50.0),
    }
    for (row, method), run in runs.items():
        case = {"method": method, "row": row, "seed": 0}
        results.save("nested", {"case": case, "status": "ok", "result": run, "peak_rss_mb": 1})
    assert report.nested_ratios().splitlines()[2:] == [
        "| nss, seconds | 5, and 1 on each | 2 | over 4.0× | 0.50× (eggbox) | bent |",
        "| the same, where it is right | – | 1 | 0.50× | 0.50× (eggbox) | bent |",
    ]
    assert report.nested_headline().splitlines()[2:] == [
        "| Eggbox (2) | 0.010, 0.000 | 10 | no | nss | 0.010, 0.000 | 5 |",
        "| Torsion angles (16) | 0.010, 0.000 | 10 | yes | nss | capped | over 320 |",
    ]
    assert report.nested_losses().splitlines()[2:] == [
        "| eggbox | nss | CPU seconds | 10 | 5 |",
        "| eggbox, `from_numpy` | nss | outcome | capped | right |",
    ]
    assert len(report.nested_runs().splitlines()) == 2 + len(runs)
