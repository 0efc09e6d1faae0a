"""The finished runs of a suite, where they were made, and the table of scaling."""

from collections import Counter
from typing import Any

from benchmarks import results, runner
from benchmarks.report.markdown import table


def finished(suite: str, **conditions: Any) -> list[dict[str, Any]]:
    """Each finished run that meets `conditions`, as one flat dict, in the suite's order."""
    records = [record for record in results.load(suite) if record["status"] == "ok"]
    return [
        record["case"] | {"peak_rss_mb": record["peak_rss_mb"]} | record["result"]
        for case in runner.cases(suite)
        for record in records
        if record["case"] == case and conditions.items() <= case.items()
    ]


def machines() -> str:
    lines = []
    for suite in runner.suite_names():
        settings = Counter(_setting(record["machine"]) for record in results.load(suite))
        lines += [[f"`{suite}`", count, *setting] for setting, count in sorted(settings.items())]
    header = ["Suite", "Runs", "Processor", "Cores", "blackjax_mfm", "Python", "JAX", "BlackJAX"]
    return table(header, lines)


def scaling() -> str:
    lines = []
    for run in finished("scaling"):
        target = f"logistic, {run['rows']:,} rows" if "rows" in run else "skewed chain"
        sizes = [run["dim"], run.get("num_chains", 256), run.get("num_samples", 100)]
        lines.append([target, *sizes, *_costs(run), run["peak_rss_mb"]])
        if again := run.get("second_call"):
            lines.append(["the same, a second call", *sizes, *_costs(again), None])
    header = ["Seconds", "Compiling s", "Warnings", "Peak MB"]
    return table(["Target", "Dimension", "Chains", "Draws", *header], lines)


def _costs(run: dict[str, Any]) -> list[Any]:
    return [run["seconds"], run["preparing_seconds"], len(run["warnings"])]


def _setting(machine: dict[str, Any]) -> tuple[Any, ...]:
    versions = (
        machine["versions"].get(name, "–") for name in ("blackjax_mfm", "python", "jax", "blackjax")
    )
    return machine["cpu"], machine["cores"], *versions
