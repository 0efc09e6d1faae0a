"""The tables of the `paper` suite."""

from typing import Any

from benchmarks.report import published
from benchmarks.report.markdown import cell, table
from benchmarks.report.tables import finished

_MEASURES = ("mean_logdensity", "ksd_u", "ksd_v", "mmd", "seconds")


def published_tables() -> str:
    """Our figure, then the published one in brackets."""
    lines = []
    for run in sorted(finished("paper"), key=lambda run: run["target"]):
        if run["method"] == "paper":
            label = f"K = {run['steps']:,}, {_variant(run)}" + ", inverted MALA" * (
                "inverted" in run
            )
            theirs = published.ROWS[run["target"], run["steps"], _variant(run)]
        else:
            label = "**defaults**"
            theirs = published.ROWS.get((run["target"], 10_000, "k_Q = K"), [None] * len(_MEASURES))
        cells = [
            cell(run[key]) + (f" ({cell(figure[0])} ± {figure[1]:.2g})" if figure else "")
            for key, figure in zip(_MEASURES, theirs, strict=True)
        ]
        lines.append([run["target"], label, *cells])
    return table(["Target", "Run", "Mean log density", "KSD U", "KSD V", "MMD", "Seconds"], lines)


def pines() -> str:
    lines = [
        [
            "{log_evidence:.2f} ± {log_evidence_error:.2f}".format(**run["diagnostics"]),
            *(run[key] for key in ("chain_mean_logdensity", "seconds", "peak_rss_mb")),
            len(run["warnings"]),
        ]
        for run in finished("paper", target="cox", method="default")
    ]
    return table(["log Z", "Mean log density", "Seconds", "Peak MB", "Warnings"], lines)


def _variant(run: dict[str, Any]) -> str:
    return f"k_Q = {'K' if run['local_steps'] == run['steps'] else run['local_steps']}"
