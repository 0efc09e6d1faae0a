"""Markdown from the recorded runs. A block of the manual takes the function of its name."""

from typing import Any, NamedTuple

import numpy as np

from benchmarks import results, runner
from benchmarks.report import published
from benchmarks.report.markdown import cell, table
from benchmarks.suites import paper as paper_suite
from benchmarks.suites import peers as peers_suite

METHOD_NAMES = {
    "mfm": "ours, defaults",
    "mfm_ess": "ours, min_ess",
    "flowmc": "flowMC",
    "smc": "tempered SMC",
    "nuts": "NUTS",
}
_QUALITY = ("mean_logdensity", "ksd_u", "ksd_v", "mmd")
_JIT_STAGES = ("trace_seconds", "lower_seconds", "compile_seconds", "preparing_seconds")


class _Ratio(NamedTuple):
    value: float
    is_bound: bool  # the true ratio is larger

    @classmethod
    def geometric_mean(cls, ratios: list["_Ratio"]) -> "_Ratio":
        mean = np.exp(np.mean([np.log(ratio.value) for ratio in ratios]))
        return cls(mean, any(ratio.is_bound for ratio in ratios))

    def __str__(self) -> str:
        return "–" if np.isnan(self.value) else "over " * self.is_bound + _times(self.value)


def finished(suite: str, **conditions: Any) -> list[dict[str, Any]]:
    """Each finished run that meets `conditions`, as one flat dict, in the suite's order."""
    records = [record for record in results.load(suite) if record["status"] == "ok"]
    return [
        record["case"] | {"peak_rss_mb": record["peak_rss_mb"]} | record["result"]
        for case in runner.cases(suite)
        for record in records
        if record["case"] == case and conditions.items() <= case.items()
    ]


def scaling_target(run: dict[str, Any]) -> str:
    if "rows" in run:
        return f"logistic, {run['rows']:,} rows"
    return "bent wells" if "wells" in run else "chain"


def machine() -> str:
    described = results.load("peers")[-1]["machine"]
    versions = ", ".join(f"{name} {version}" for name, version in described["versions"].items())
    return f"{described['cores']} cores of {described['cpu']}, no GPU; {versions}."


def headline() -> str:
    summary = peers_suite.summarise(results.load("peers"))
    rows, ratios = [], []
    for target in peers_suite.TARGETS:
        seconds = [summary.get((target, m), {}).get("seconds_to_10k") for m in METHOD_NAMES]
        ours, theirs = seconds[:2], seconds[2]
        least = theirs or summary.get((target, "flowmc"), {}).get("least_seconds_to_10k") or np.nan
        ratios.append([_Ratio(least / (x or np.nan), is_bound=not theirs) for x in ours])
        rows.append([target, *map(_seconds, seconds), *map(str, ratios[-1])])
    finishes = [pair for pair in ratios if not pair[0].is_bound]
    for label, group in (("all targets", ratios), ("where flowMC gets there", finishes)):
        means = (str(_Ratio.geometric_mean([pair[i] for pair in group])) for i in range(2))
        rows.append([f"geometric mean, {label}", *[""] * len(METHOD_NAMES), *means])
    header = ["Target", *METHOD_NAMES.values(), "flowMC / defaults", "flowMC / min_ess"]
    return table(header, rows if summary else [])


def peers() -> str:
    summary = peers_suite.summarise(results.load("peers"))
    columns = {
        "Seeds": "seeds",
        "Weight error": "weight_error",
        "log Z error": "log_evidence_error",
        "Evaluations": "evaluations",
        "Peak MB": "peak_rss_mb",
        "Setup s": "setup_seconds",
        "Drawing s": "production_seconds",
        "ESS": "ess",
    }
    rows = [
        [target, name, *(summary[target, method][key] for key in columns.values())]
        for target in peers_suite.TARGETS
        for method, name in METHOD_NAMES.items()
        if (target, method) in summary
    ]
    return table(["Target", "Method", *columns], rows)


def flows() -> str:
    rows = []
    for target in peers_suite.TARGETS:
        runs = [run["diagnostics"] for run in finished("peers", method="mfm", target=target)]
        medians = (_median(runs, key) for key in ("flow_ess", "flow_acceptance_rate", *_JIT_STAGES))
        if runs:
            rows.append([target, *medians, sum(bool(run["warnings"]) for run in runs)])
    times = ["Tracing s", "Lowering s", "XLA s", "Any of them, s"]
    return table(["Target", "Flow ESS", "Flow acceptance", *times, "Runs warned"], rows)


def defaults() -> str:
    keys = ("flow_ess", "weight_error", "chain_mean_logdensity", "seconds")
    rows = [
        [target, *(_median(finished("defaults", target=target), key) for key in keys)]
        for target in dict.fromkeys(run["target"] for run in finished("defaults"))
    ]
    return table(["Target", "Flow ESS", "Weight error", "Mean log density", "Seconds"], rows)


def paper() -> str:
    """Our figure, then the published one in brackets."""
    rows = []
    for target in paper_suite.SETTINGS:
        for run in finished("paper", target=target, method="paper"):
            steps = 10_000 if target in ("allen-cahn", "cox") else run["steps"]
            theirs = published.ROWS[target, steps, _variant(run)]
            cells = [
                f"{cell(run[key])} ({cell(figure[0])} ± {figure[1]:.2g})" if figure else None
                for key, figure in zip((*_QUALITY, "seconds"), theirs, strict=True)
            ]
            rows.append([target, _label(run), *cells])
        runs = finished("paper", target=target, method="default") or [
            run | {"seconds": run["adaptation_seconds"]}
            for run in finished("defaults", target=target)
        ]
        if runs:
            medians = (_median(runs, key) for key in (*_QUALITY, "seconds"))
            rows.append([target, "**defaults**", *medians])
    return table(["Target", "Run", "Mean log density", "KSD U", "KSD V", "MMD", "Seconds"], rows)


def mode_variance() -> str:
    rows = [
        [_label(run), run["mode_variance"], run["mean_logdensity"]]
        for run in finished("paper", target="4-mode", method="paper")
        if run.get("local_steps", 10) == 10
    ]
    return table(["Run", "Variance within a mode", "Mean log density"], rows)


def speedup() -> str:
    """The defaults against the preset with its own defaults, K = 5,000 and k_Q = 10."""
    rows = []
    for target in paper_suite.MIXTURES:
        ours = finished("paper", target=target, method="default")
        presets = finished("paper", target=target, steps=5000, local_steps=10)
        presets = [run for run in presets if "inverted" not in run]
        for preset, default in zip(presets, ours, strict=False):
            figures = [run[key] for key in ("mmd", "seconds") for run in (preset, default)]
            rows.append([target, *figures, _times(preset["seconds"] / default["seconds"])])
    header = ["Preset MMD", "Default MMD", "Preset s", "Default s", "Ratio"]
    return table(["Target", *header], rows)


def pines() -> str:
    rows = [
        [
            run["seed"],
            "{log_evidence:.2f} ± {log_evidence_error:.2f}".format(**run["diagnostics"]),
            run["chain_mean_logdensity"],
            run["diagnostics"]["flow_acceptance_rate"],
            run["seconds"],
            run["peak_rss_mb"],
            len(run["warnings"]),
        ]
        for run in finished("paper", target="cox", method="default")
    ]
    header = ["Mean log density", "Flow acceptance", "Seconds", "Peak MB", "Warnings"]
    return table(["Seed", "log Z", *header], rows)


def scaling() -> str:
    rows = []
    for run in finished("scaling", kind="sample"):
        sizes = [
            scaling_target(run),
            run["dim"],
            run.get("num_chains", 256),
            run.get("num_samples", 100),
        ]
        costs = ("training_steps", "seconds", "preparing_seconds")
        rows.append([*sizes, *(run[key] for key in costs), run["peak_rss_mb"]])
        if again := run.get("second_call"):
            rows.append(["again", *sizes[1:], *(again[key] for key in costs), None])
    header = ["Training steps", "Seconds", "Compiling s", "Peak MB"]
    return table(["Target", "Dimension", "Chains", "Draws", *header], rows)


def divergence() -> str:
    rows = []
    for run in finished("scaling", kind="divergence"):
        ours, autodiff = run["closed_form_seconds"], run["autodiff_seconds"]
        rows.append([run["dim"], 1e6 * ours, 1e6 * autodiff, _times(autodiff / ours)])
    return table(["Dimension", "Closed form, µs", "Autodiff, µs", "Ratio"], rows)


def discrepancies() -> str:
    runs = finished("scaling", kind="discrepancies")
    rows = [[run["draws"], run["seconds"], run["peak_rss_mb"]] for run in runs]
    return table(["Draws", "Seconds for KSD and MMD", "Peak MB"], rows)


def _label(run: dict[str, Any]) -> str:
    label = f"K = {run['steps']:,}, {_variant(run)}" + ", inverted MALA" * ("inverted" in run)
    return label + (f", layout {run['layout']}" if "layout" in run else "")


def _variant(run: dict[str, Any]) -> str:
    if run.get("exact_draws"):
        return "exact draws"
    local_steps = "K" if run["local_steps"] == run["steps"] else run["local_steps"]
    return f"k_Q = {local_steps}" + ", Hutchinson" * (run.get("divergence") == "hutchinson")


def _median(runs: list[dict[str, Any]], key: str) -> float | None:
    values = [run[key] for run in runs if run[key] is not None]
    return float(np.median(values)) if values else None


def _seconds(seconds: float | None) -> str:
    return f"{seconds:,.{int(seconds < 20)}f}" if seconds else "never"


def _times(ratio: float) -> str:
    return f"{ratio:.1f}×"
