"""The comparison with peers: its priors, its density, its cap and its tables."""

import importlib
import time

import jax
import numpy as np
import pytest
from scipy import integrate

from benchmarks import hard, results
from benchmarks.hard import ordinary
from benchmarks.peers import limits
from benchmarks.peers.priors import prior_of
from benchmarks.peers.task import Outcome, Task, as_we_run_it
from benchmarks.report import peers as report
from benchmarks.suites import peers as suite

pytestmark = pytest.mark.usefixtures("x64")


@pytest.mark.parametrize("name", ["arm", "labels-4", "sheet", "logistic", "slab", "growth"])
def test_a_prior_has_the_density_of_its_transform(name):
    (maker, *arguments), dim = suite.ROWS[name].problem, suite.ROWS[name].dim
    prior = prior_of(maker, getattr(hard, maker)(*arguments))
    u = np.random.default_rng(0).uniform(0.05, 0.95, dim)
    # Each transform is triangular, so its determinant is the product of these slopes.
    steps = 1e-6 * np.eye(dim)
    slopes = np.diag(prior.transform(u + steps) - prior.transform(u - steps)) / 2e-6
    value = jax.jit(prior.logdensity_fn)(prior.transform(u))
    assert value == pytest.approx(-np.log(slopes).sum(), abs=1e-6)


def test_peers_get_the_same_density_with_the_fast_sines():
    problem = hard.arm()
    theirs, x = as_we_run_it(problem), problem.position
    direct, rewritten = (jax.jit(jax.value_and_grad(f)) for f in (problem.logdensity_fn, theirs))
    np.testing.assert_allclose(np.hstack(rewritten(x)), np.hstack(direct(x)), rtol=1e-10)
    assert "stablehlo.sine" in direct.lower(x).as_text()
    assert "stablehlo.sine" not in rewritten.lower(x).as_text()


@pytest.mark.slow
@pytest.mark.parametrize("method", ["nuts", "smc"])
def test_blackjaxs_peers_are_right_on_an_easy_problem(method):
    case = {"method": method, "row": "logistic", "seed": 0, "live_points": 4000}
    assert suite.is_right(suite.measure(case, cap=time.process_time() + 600))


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
    importlib.import_module(f"benchmarks.peers.{method}")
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
    run |= {"log_evidence_off": 0.0, "live_points": None, "evaluations": 100}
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


def test_the_tables_count_wrong_and_capped_runs(tmp_path, monkeypatch):
    monkeypatch.setattr(results, "DIRECTORY", tmp_path)
    runs = {
        "mfm": [measured(10.0), measured(30.0, log_evidence_off=-0.2), measured(12.0)],
        "nss": [measured(5.0, error=0.5), *[measured(120.0, capped=True)] * 2],
    }
    for method in runs:
        for seed, run in enumerate(runs[method]):
            case = {"method": method, "row": "eggbox", "seed": seed}
            results.save("peers", {"case": case, "status": "ok", "result": run, "peak_rss_mb": 1})
    assert report.headline().splitlines()[2:] == [
        "| Eggbox, 18 peaks (2) | 2 of 3 | 12 | nested slice | 0 of 3 | over 120 |"
    ]
    assert report.side_by_side().splitlines()[2:] == [
        "| eggbox (2) | ours | 2 right; 1 wrong | 0.01 (0.04) | 0.2 | – | 100 | 12 |",
        "| eggbox (2) | nested slice | 2 capped; 1 wrong | 0.5 (0.04) | 0 | – | 100 | over 120 |",
    ]
