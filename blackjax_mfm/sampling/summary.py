"""The tables of `Result.summary`."""

import numpy as np
from jaxtyping import Float

from blackjax_mfm.base import HostArray
from blackjax_mfm.diagnostics import Measurements
from blackjax_mfm.problem import Space
from blackjax_mfm.sampling.mode_table import ModeTable

WIDTH = 88
_ROWS, _MODES = 10, 5  # with the other lines, a screenful
_NAME_WIDTH, _MODE_COLUMNS = 20, 5  # the most that fit in `WIDTH`


def parameter_lines(
    space: Space,
    draws: HostArray,
    means: HostArray,
    ranks: Float[np.ndarray, "3 dim"],
    rows: HostArray,
) -> list[str]:
    """The worst-mixing of the coordinates in `rows`."""
    rhats, bulk, tail = ranks
    names, shown = space.coordinate_names, np.sort(rows[np.argsort(bulk[rows])[:_ROWS]])
    width = min(max(len(names[i]) for i in shown), _NAME_WIDTH)
    header = "".join(f"{name:>10}" for name in ("mean", "sd", "5%", "95%"))
    lines = [
        f"{draws.shape[0]} chains x {draws.shape[1]} draws, {len(rows)} parameters",
        f"{'':{width}}{header}  r_hat ess_bulk ess_tail",
    ]
    for i in shown:
        x = draws[..., i].astype(float)
        cells = "".join(map(_cell, (means[i], x.std(), *np.quantile(x, [0.05, 0.95]))))
        lines.append(
            f"{names[i][-width:]:{width}}{cells}{rhats[i]:7.3f}{bulk[i]:9.0f}{tail[i]:9.0f}"
        )
    if len(rows) > len(shown):
        lines.append(f"... and {len(rows) - len(shown)} more, with higher bulk ESS")
    return lines


def mode_lines(space: Space, modes: ModeTable, telling: HostArray) -> list[str]:
    """The heaviest modes, and their means in the first of the `telling` coordinates."""
    count = min(len(modes.weights) - modes.has_rest, _MODES)
    columns, names = np.sort(telling[:_MODE_COLUMNS]), space.coordinate_names
    means = space.flatten(modes.means, modes.weights.shape)[:count, columns]
    lines = ["mode   weight     +/-" + "".join(f"{_shortened(names[i]):>12}" for i in columns)]
    for k in range(count):
        cells = "".join(f" {mean:11.4g}" for mean in means[k])
        lines.append(f"{k:<4}{modes.weights[k]:9.4f}{modes.weight_errors[k]:8.4f}{cells}")
    if count < len(modes.weights):
        more = f"{len(modes.weights) - count:,}{' or more' * modes.has_rest}"
        lines.append(f"... and {more} other modes, with weight {modes.weights[count:].sum():.4f}")
    return lines


def measurement_lines(log_evidence: float, error: float, d: Measurements) -> list[str]:
    rates = f"acceptance: flow {d.flow_acceptance_rate:.2f}, local {d.local_acceptance_rate:.2f}; "
    # `check` sees only the draws, and not how they were accepted.
    rates *= not np.isnan([d.flow_acceptance_rate, d.local_acceptance_rate]).all()
    basin, has_searched = f"{100 * d.smallest_basin:.2g}%", bool(d.smallest_basin > 0)
    return [
        f"log evidence {log_evidence:.4f} +/- {error:.2g} "
        f"({d.evidence_method}); nested R-hat {d.nested_rhat:.3f}",
        f"{rates}flow ESS {d.flow_ess:.2f}, Pareto k {d.pareto_k:.2f}",
        f"round-trip error {d.round_trip_error:.1g}, {d.failed_solves} failed solves, "
        f"{d.logdensity_evaluations:,} values, {d.gradient_evaluations:,} gradients",
        *[f"a mode that under {basin} of random starts lead to may be missing"] * has_searched,
    ]


def _cell(value: float) -> str:
    """A digit gives way to a sign and an exponent."""
    return f" {value:9.4g}" if len(f"{value:.4g}") <= 9 else f" {value:9.3g}"


def _shortened(name: str) -> str:
    """Its start says what it is, and its end which one."""
    return name if len(name) <= 11 else f"{name[:6]}~{name[-4:]}"
