"""The modes of a result, as its draws weigh them."""

from typing import NamedTuple

import jax
import numpy as np
from jaxtyping import Float, Int, PyTree

from blackjax_mfm.base import HostArray
from blackjax_mfm.sampling.columns import Columns, Periods, circular_mean, flattened, layout, near
from blackjax_mfm.sampling.peaks import Peaks

MOST_ROWS = 1024  # past this, the lightest modes are one row
_FEWEST_GROUPS = 16  # chains, or else stretches of them, whose spread gives an error


class Owners(NamedTuple):
    """Any number for each mode, and -1 for none."""

    of_draws: Int[np.ndarray, "chain draw"]
    of_peaks: Int[np.ndarray, " peaks"]


class _Weighed(NamedTuple):
    weights: Float[np.ndarray, " modes"]
    weight_errors: Float[np.ndarray, " modes"]
    log_evidences: Float[np.ndarray, " modes"]
    means: PyTree
    labels: Int[np.ndarray, "chain draw"]
    has_rest: bool


class ModeTable(_Weighed):
    """Heaviest first. If `has_rest`, the last row holds all the modes that have no row.

    These further fields are outside the tuple, which programs may unpack into six.
    """

    sds: PyTree
    peaks: PyTree
    peak_logdensities: Float[np.ndarray, " modes"]
    minor_peaks: PyTree  # separate ones that hold no draws, highest first
    minor_peak_logdensities: Float[np.ndarray, " minor"]


def mode_table(
    samples: PyTree,
    logdensities: Float[np.ndarray, "chain draw"],
    owners: Owners,
    peaks: Peaks,
    log_evidence: float,
    periods: Periods,
) -> ModeTable:
    found, counts = np.unique(owners.of_draws[owners.of_draws >= 0], return_counts=True)
    listed = found[np.argsort(-counts, kind="stable")][:MOST_ROWS]
    rows = np.full(max(owners.of_draws.max(), owners.of_peaks.max(initial=0)) + 2, len(listed))
    rows[listed] = np.arange(len(listed))
    labels, columns, space = rows[owners.of_draws], Columns.of(samples, periods), layout(samples)
    weights = np.bincount(labels.ravel()) / labels.size
    means, sds = map(space.unflatten, _moments(columns, labels.ravel()))
    log_evidences, has_rest = log_evidence + np.log(weights), len(weights) > len(listed)
    table = ModeTable(weights, _errors(labels), log_evidences, means, labels, has_rest)

    points = np.vstack([np.concatenate(columns.values), flattened(peaks.positions, 1)])
    heights = np.append(logdensities, peaks.logdensities).astype(float)
    homes = np.append(labels, np.where(peaks.is_minor, len(weights), rows[owners.of_peaks]))
    order = np.lexsort((-heights, homes))
    tops = order[np.searchsorted(homes[order], np.arange(len(weights)))]
    table.sds, table.peaks, table.peak_logdensities = (
        sds,
        space.unflatten(points[tops]),
        heights[tops],
    )
    table.minor_peaks = jax.tree.map(lambda x: np.asarray(x)[peaks.is_minor], peaks.positions)
    table.minor_peak_logdensities = peaks.logdensities[peaks.is_minor]
    return table


def _errors(labels: HostArray) -> HostArray:
    size = int(labels.max()) + 1
    pieces = min(-(-_FEWEST_GROUPS // len(labels)), labels.shape[1])
    groups = [piece for chain in labels for piece in np.array_split(chain, pieces)]
    shares = np.array([np.bincount(group, minlength=size) / len(group) for group in groups])
    return shares.std(axis=0) / np.sqrt(len(groups) - 1) if len(groups) > 1 else shares[0] * np.nan


def _moments(columns: Columns, labels: HostArray) -> tuple[HostArray, HostArray]:
    order, counts = np.argsort(labels, kind="stable"), np.bincount(labels)

    def average(values: HostArray) -> HostArray:
        return np.add.reduceat(values[order], counts.cumsum() - counts) / counts[:, None]

    values = np.concatenate(columns.values)
    means = circular_mean(values, columns.lower, columns.periods, average)
    offsets = near(values, means[labels], columns.periods) - means[labels]
    return means, np.sqrt(average(offsets**2))


def telling_columns(columns: Columns, labels: HostArray) -> HostArray:
    """Those that vary, led by the ones that best tell the modes apart."""
    shares = separation(columns.values, labels, columns.periods)
    return np.argsort(-shares, kind="stable")[: max(np.isfinite(shares).sum(), 1)]


def separation(draws: HostArray, labels: HostArray, periods: HostArray) -> HostArray:
    """The share of each coordinate's variance that lies between modes; NaN for a constant.

    An angle counts as its point on the circle, since the circular mean of a flat one is noise.
    """
    labels, shares = labels.ravel(), np.full(len(periods), np.nan)
    counts = np.bincount(labels)
    for i, period in enumerate(periods):
        x = draws[..., i].ravel().astype(float)
        if np.isfinite(x).all() and np.ptp(x):
            z = x if np.isnan(period) else np.exp(2j * np.pi * x / period)
            z = z - z.mean()
            squares = np.bincount(labels, z.real) ** 2 + np.bincount(labels, z.imag) ** 2
            shares[i] = (squares / counts).sum() / np.square(np.abs(z)).sum()
    return shares
