"""The lines of `Result.summary`."""

import textwrap
from collections.abc import Sequence

import numpy as np

from blackjax_mfm.base import HostArray
from blackjax_mfm.diagnostics import Measurements
from blackjax_mfm.sampling.columns import Columns, flattened, near
from blackjax_mfm.sampling.mode_table import ModeTable, telling_columns

WIDTH = 88
_ROWS, _DERIVED_ROWS, _MODES = 10, 5, 5  # with the other lines, a screenful
_NAME_WIDTH, _MODE_COLUMNS = 20, 5
_SD_DIGITS = 3  # the last is about the error of a mean of the default draws
_PLAIN = 1e-5, 1e12  # beyond these sizes, a number has an exponent
_MOST_DIGITS = 15  # of a float64

Table = list[list[str]]


def rounded(value: float, scale: float, digits: int = _SD_DIGITS) -> str:
    """To the place of the last of `digits` significant digits of `scale`."""
    if not (np.isfinite(value) and 0 < scale < np.inf):
        return f"{value:.8g}"
    size = max(abs(value), scale)
    first = int(np.floor(np.log10(size)))
    last = max(int(np.floor(np.log10(scale))) - digits + 1, first - _MOST_DIGITS + 1)
    if _PLAIN[0] <= size < _PLAIN[1] and last < _SD_DIGITS:
        return f"{value:z.{max(-last, 0)}f}"
    return f"{value:.{max(first - last, 0)}e}"


def verdict_lines(warnings: list[str], log_evidence: float, error: float) -> list[str]:
    notes = [textwrap.fill(f"WARNING: {text}", WIDTH) for text in warnings] or ["No warnings."]
    return [*notes, f"log evidence {_with_error(log_evidence, error)}"]


def mode_lines(columns: Columns, modes: ModeTable) -> list[str]:
    """The heaviest modes, with their means in the columns that best tell them apart."""
    total, minor = len(modes.weights), modes.minor_peak_logdensities
    lines = [f"{total:,}{' or more' * modes.has_rest} mode{'s' * (total > 1 or modes.has_rest)}"]
    if len(minor):
        drop = np.fmax.reduce(modes.peak_logdensities) - minor.max()
        plural = "s, the highest" * (len(minor) > 1) or ","
        lines[0] += f"; {len(minor)} minor peak{plural} {drop:.1f} below the best, with no draws"
    if total == 1:
        return lines
    count, telling = min(total - modes.has_rest, _MODES), telling_columns(columns, modes.labels)
    means, sds = flattened(modes.means, 1), flattened(modes.sds, 1)
    for width in range(_MODE_COLUMNS, 0, -1):
        shown = np.sort(telling[:width])
        table = [["mode", "weight", "+/-", "peak lp", *(_short(columns.names[i]) for i in shown)]]
        for k in range(count):
            weight = f"{modes.weights[k]:.4f}", f"{modes.weight_errors[k]:.4f}"
            cells = map(rounded, means[k, shown], sds[k, shown])
            table.append([str(k), *weight, f"{modes.peak_logdensities[k]:.2f}", *cells])
        if len(_aligned(table)[0]) <= WIDTH:
            break
    lines += _aligned(table)
    if count < total:
        more = f"{total - count:,}{' or more' * modes.has_rest}"
        lines.append(f"... and {more} other modes, with weight {modes.weights[count:].sum():.4f}")
    return lines


def parameter_lines(columns: Columns, rows: HostArray, ranks: HostArray) -> list[str]:
    """The worst-mixing of `rows`. `ranks` are each column's R-hat, bulk ESS and tail ESS."""
    (rhats, bulk, tail), (chains, draws, _) = ranks, columns.values.shape
    shown = np.sort(rows[np.argsort(bulk[rows])[:_ROWS]])
    table = _statistics(columns, shown)
    table[0] += ["r_hat", "ess_bulk", "ess_tail"]
    for line, i in zip(table[1:], shown, strict=True):
        line += [f"{rhats[i]:.3f}", f"{bulk[i]:.0f}", f"{tail[i]:.0f}"]
    lines = [f"{chains} chains x {draws} draws, {len(rows)} parameters", *_aligned(table)]
    return lines + _more(len(rows) - len(shown), ", with higher bulk ESS")


def one_mode_lines(columns: Columns, rows: HostArray, modes: ModeTable, mode: int) -> list[str]:
    """All of `rows`, as a paper would list them."""
    columns = columns.of_draws(modes.labels == mode)
    peak = near(flattened(modes.peaks, 1)[mode], columns.means(), columns.periods)
    is_rest = modes.has_rest and mode == len(modes.weights) - 1
    return [
        f"mode {mode}{' (all the rest)' * is_rest}: {columns.values.shape[1]:,} draws, weight "
        f"{modes.weights[mode]:.4f} +/- {modes.weight_errors[mode]:.4f}",
        f"its log evidence {modes.log_evidences[mode]:.3f}, "
        f"peak log density {modes.peak_logdensities[mode]:.2f}",
        *_aligned(_statistics(columns, rows, peak)),
    ]


def derived_lines(columns: Columns) -> list[str]:
    table = _statistics(columns, np.arange(len(columns.names))[:_DERIVED_ROWS])
    table[0][0] = "derived"
    return _aligned(table) + _more(len(columns.names) - _DERIVED_ROWS)


def measurement_lines(d: Measurements) -> list[str]:
    """What was not measured stays out, and so do solver counts that are zero."""
    groups = [
        [("nested R-hat {:.3f}", d.nested_rhat), ("flow ESS {:.2f}", d.flow_ess)],
        [("flow {:.2f}", d.flow_acceptance_rate), ("local {:.2f}", d.local_acceptance_rate)],
        [("round-trip error {:.1g}", d.round_trip_error or np.nan)],
    ]
    groups[0].append(("Pareto k {:.2f}", d.pareto_k))
    groups[2].append(("{:,} failed solves", d.failed_solves or np.nan))
    checks, rates, solves = (
        ", ".join(form.format(value) for form, value in group if not np.isnan(value))
        for group in groups
    )
    basin = (
        f"a mode that under {100 * d.smallest_basin:.2g}% of random starts lead to may be missing"
    )
    lines = [
        "; ".join(filter(None, [checks, rates and f"acceptance: {rates}"])),
        solves,
        f"{d.logdensity_evaluations:,} values, {d.gradient_evaluations:,} gradients",
        basin * bool(d.smallest_basin > 0),
    ]
    return list(filter(None, lines))


def _statistics(columns: Columns, rows: HostArray, peak: HostArray | None = None) -> Table:
    some = Columns([], *(x[..., rows] for x in columns[1:]))
    table = [["", "mean", "sd", "5%", "95%", *["peak"] * (peak is not None)]]
    for i, mean, draws in zip(rows, some.means(), some.unwrapped().T, strict=True):
        low, high = np.quantile(draws, [0.05, 0.95])
        # A heavy tail's sd would round its quantiles away.
        scale = min(draws.std(), high - low or np.inf) if np.ptp(draws) else 0
        cells = [rounded(x, scale) for x in (mean, low, high, *([] if peak is None else [peak[i]]))]
        sd = rounded(draws.std(), draws.std()) if scale else "0"
        table.append([columns.names[i][-_NAME_WIDTH:], cells[0], sd, *cells[1:]])
    return table


def _aligned(table: Sequence[Sequence[str]]) -> list[str]:
    first, *others = (max(map(len, column)) for column in zip(*table, strict=True))
    gap = "  " if first + sum(others) + 2 * len(others) <= WIDTH else " "
    return [gap.join([name.ljust(first), *map(str.rjust, cells, others)]) for name, *cells in table]


def _with_error(value: float, error: float) -> str:
    return f"{rounded(value, error, 2)} +/- {rounded(error, error, 2)}"


def _more(count: int, remark: str = "") -> list[str]:
    return [f"... and {count:,} more{remark}"] * (count > 0)


def _short(name: str) -> str:
    """Its start says what it is, and its end which one."""
    return name if len(name) <= 11 else f"{name[:6]}~{name[-4:]}"
