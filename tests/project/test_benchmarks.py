"""The comparison's measure, and the tables that the manual prints from it."""

import re
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest

from benchmarks import metrics, report, results, runner
from benchmarks.report import answers

WEIGHTS = np.array([0.3, 0.7])
CHAINS, DRAWS = 400, 200
MAIN_TABLES = {
    "README": "headline",
    "peers": "side_by_side",
    "accuracy": "posteriors",
    "paper": "published_tables",
    "likelihoods": "warm_starts",
    "modes": "basins",
}


def chains_that_redraw(rate):
    """Each step keeps its mode, or with probability `rate` takes an independent one."""
    rng = np.random.default_rng(0)
    fresh = rng.choice(2, (CHAINS, DRAWS), p=WEIGHTS)
    latest = np.maximum.accumulate(np.arange(DRAWS) * (rng.random(fresh.shape) < rate), axis=1)
    return np.take_along_axis(fresh, latest, axis=1)[..., None] == np.arange(2)


def test_effective_draws_match_a_known_autocorrelation():
    exact = CHAINS * DRAWS * 0.2 / (2 - 0.2)
    measured = metrics.chain_efficiency(chains_that_redraw(0.2), WEIGHTS)
    # A mean of squared normal errors over the chains has this relative standard error.
    assert measured["ess"] == pytest.approx(exact, rel=3 * np.sqrt(2 / CHAINS))
    assert measured["is_mixing"]


def test_stuck_chains_are_worth_one_draw_each():
    measured = metrics.chain_efficiency(chains_that_redraw(0), WEIGHTS)
    assert measured["ess"] == pytest.approx(CHAINS, rel=3 * np.sqrt(2 / CHAINS))
    assert not measured["is_mixing"]


def test_only_a_method_that_mixes_has_a_time_to_10k():
    costs = {"setup_seconds": 30, "production_seconds": 2}
    costs |= {"setup_evaluations": 0, "production_evaluations": 1}
    assert metrics.cost_to_effective_draws(costs, 1000, True)["seconds_to_10k"] == 30 + 2 * 10
    assert metrics.cost_to_effective_draws(costs, 1000, False)["seconds_to_10k"] is None


@pytest.mark.parametrize("page", report.PAGES, ids=lambda page: page.name)
def test_printed_tables_are_those_of_the_recorded_runs(page):
    text = page.read_text()
    assert f"<!-- table: {MAIN_TABLES[page.stem]} -->" in text
    assert report.with_tables(text) == text


@pytest.fixture
def no_records(tmp_path, monkeypatch):
    monkeypatch.setattr(results, "DIRECTORY", tmp_path)


def save(suite, case, result):
    results.save(suite, {"case": case, "status": "ok", "result": result, "peak_rss_mb": None})


def trial(**changes):
    run = {"error": 0.02, "tol": 0.04, "warnings": [], "flow_ess": 0.5}
    run |= {"log_evidence": 1.0, "log_evidence_error": 0.01, "exact_log_evidence": 1.0}
    return run | {"cpu_seconds": 10.0, "evaluations": 500, "log_evidence_limit": 0.1} | changes


@pytest.mark.filterwarnings("ignore::RuntimeWarning")
def test_a_table_without_records_is_its_header(no_records):
    text = "".join(page.read_text() for page in report.PAGES)
    for name in set(re.findall(r"<!-- table: (\w+) -->", text)) - {"coverage"}:
        lines = report.with_tables(f"<!-- table: {name} -->\n<!-- end -->").splitlines()
        assert len(lines[1:-1]) == 2, name


def test_writers_at_once_lose_no_record(no_records):
    with ThreadPoolExecutor(4) as pool:
        list(pool.map(lambda seed: save("any", {"seed": seed}, {}), range(40)))
    assert sorted(record["case"]["seed"] for record in results.load("any")) == list(range(40))


def test_wrong_and_unfinished_runs_count_against_their_row(no_records):
    runs = [trial(), trial(error=0.05), trial(log_evidence=0.8, warnings=["slow"])]
    for seed, run in enumerate(runs):
        save(
            "scorecard", {"row": "eggbox", "seed": seed, "release": False, "subset": not seed}, run
        )
    case = {"row": "eggbox", "seed": 0, "release": True, "subset": False}
    results.save("scorecard", {"case": case, "status": "timeout"})
    assert answers.hidden_modes().splitlines()[2:] == [
        "| eggbox | 1 right; 1 wrong; 1 wrong, warned | 0.05 (0.04) | -20 | 10 | 500 | 0.5 |"
    ]
    assert answers.beside_release().splitlines()[2:] == [
        "| eggbox | 1 right | 10 | 500 | 0.5 | 1 timeout | – | – | – |"
    ]
    assert answers.coverage().endswith("| 3 | 2 | 1 |")


def test_only_real_data_and_the_release_are_waited_for(monkeypatch):
    for variable in ("EPRV3", "OB140939", "MFM_RELEASE"):
        monkeypatch.delenv(variable, raising=False)
    for case in runner.cases("scorecard"):
        data = {"planets": "EPRV3", "parallax": "OB140939"}.get(case["row"].split("-")[0])
        assert runner.missing_data("scorecard", case) == (
            "MFM_RELEASE" if case["release"] else data
        )
