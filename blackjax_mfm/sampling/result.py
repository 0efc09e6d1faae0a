"""What `sample` returns."""

import functools
import textwrap
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from blackjax.diagnostics import ess_bulk, ess_tail, rhat
from jaxtyping import Array, Float, PyTree

from blackjax_mfm.adaptation import AdaptationInfo
from blackjax_mfm.base import HostArray
from blackjax_mfm.diagnostics import Measurements
from blackjax_mfm.problem import Space
from blackjax_mfm.runtime import Deferred, Eager, effort, own_settings
from blackjax_mfm.sampling.export import to_arviz
from blackjax_mfm.sampling.mode_table import ModeTable, Periods, mode_table, unwrapped

_RANK_STATISTICS = ("rhat", "ess_bulk", "ess_tail")
_SUMMARY_ROWS = 10
_SUMMARY_MODES, _MODE_COLUMNS = 5, 5


@dataclass(frozen=True, eq=False)
class Result:
    """Draws with leaves shaped (chain, draw, ...). Trust them if `warnings` is empty.

    `history` is the adaptation's, and `sample_stats` has arrays shaped (chain, draw).
    """

    samples: PyTree
    log_evidence: float
    log_evidence_error: float
    warnings: list[str]
    history: AdaptationInfo
    sample_stats: dict[str, HostArray]
    _measurements: Measurements
    _positions: PyTree  # the draws in the flow's own space, which `samples` may restate
    _parameters: Deferred[dict[str, Any]]
    _mode_labels: Deferred[HostArray]
    _periods: Periods
    _labels: dict[str, Any] = field(default_factory=dict)  # ArviZ's `coords` and `dims`
    # The rest are a NumPyro or PyMC model's.
    _observed: dict[str, HostArray] | None = None
    _log_likelihood: Callable[[], dict[str, HostArray]] | None = None
    _exports_log_likelihood: bool = False

    @property
    def parameters(self) -> dict[str, Any]:
        """The arguments of `mfm`. If the run needed no solves, first use fits the flow's solver."""
        return self._parameters.get()

    @functools.cached_property
    def modes(self) -> ModeTable:
        """The separated modes that hold draws, heaviest first."""
        return mode_table(self.samples, self._mode_labels.get(), self.log_evidence, self._periods)

    @functools.cached_property
    def diagnostics(self) -> dict[str, Any]:
        """See docs/diagnostics.md. R-hat and ESS are computed on first use: they sort the draws."""
        space, _ = self._flat
        trees = map(space.unflatten, self._rank_statistics)
        return dict(zip(_RANK_STATISTICS, trees, strict=True)) | self._measurements._asdict()

    def summary(self) -> str:
        """A screenful: the worst-mixing parameters, the evidence and any warnings."""
        (space, draws), d = self._unwrapped, self._measurements
        rhats, bulk, tail = self._rank_statistics
        # A model's variables can hold constants: data beside imputed values, a matrix's zeros.
        varies = (draws != draws[0, 0]).any(axis=(0, 1))
        rows = np.flatnonzero(varies | (self._observed is None or not varies.any()))
        names, shown = space.coordinate_names, np.sort(rows[np.argsort(bulk[rows])[:_SUMMARY_ROWS]])
        width = min(max(len(names[i]) for i in shown), 20)
        header = "".join(f"{name:>10}" for name in ("mean", "sd", "5%", "95%"))
        lines = [
            f"{draws.shape[0]} chains x {draws.shape[1]} draws, {len(rows)} parameters",
            f"{'':{width}}{header}  r_hat ess_bulk ess_tail",
        ]
        means = self._means(space)
        for i in shown:
            x = draws[..., i].astype(float)
            cells = "".join(
                f" {v:9.4g}" for v in (means[i], x.std(), *np.quantile(x, [0.05, 0.95]))
            )
            lines.append(
                f"{names[i][-width:]:{width}}{cells}{rhats[i]:7.3f}{bulk[i]:9.0f}{tail[i]:9.0f}"
            )
        if len(rows) > len(shown):
            lines.append(f"... and {len(rows) - len(shown)} more, with higher bulk ESS")
        lines += self._mode_lines(space, shown)
        lines += [
            f"log evidence {self.log_evidence:.4f} +/- {self.log_evidence_error:.2g} "
            f"({d.evidence_method}); nested R-hat {d.nested_rhat:.3f}",
            f"acceptance: flow {d.flow_acceptance_rate:.2f}, local "
            f"{d.local_acceptance_rate:.2f}; flow ESS {d.flow_ess:.2f}, "
            f"Pareto k {d.pareto_k:.2f}",
            f"round-trip error {d.round_trip_error:.1g}, {d.failed_solves} failed solves, "
            f"{d.logdensity_evaluations:,} values, {d.gradient_evaluations:,} gradients",
        ]
        notes = [textwrap.fill(f"WARNING: {text}", 88) for text in self.warnings]
        return "\n".join(lines + (notes or ["No warnings."]))

    def to_arviz(self, *, log_likelihood: bool | None = None) -> Any:
        """An `InferenceData` on ArviZ 0.x, a `DataTree` on 1.x.

        `log_likelihood` adds that group for a NumPyro or PyMC model; by default, if it was asked
        for when sampling.
        """
        groups = {"observed_data": self._observed} if self._observed else {}
        if self._exports_log_likelihood if log_likelihood is None else log_likelihood:
            if not self._observed or self._log_likelihood is None:
                raise ValueError(
                    "log_likelihood=True needs a result of sample_numpyro or sample_pymc, for a "
                    "model with an observed variable: a log density alone does not tell the "
                    "observations apart. Compute it from `samples` and add the group yourself."
                )
            groups["log_likelihood"] = self._log_likelihood()
        names = self._flat[0].leaf_names
        posterior = dict(zip(names, map(np.asarray, jax.tree.leaves(self.samples)), strict=True))
        attributes = {
            "log_evidence": self.log_evidence,
            "log_evidence_error": self.log_evidence_error,
        }
        return to_arviz(posterior, self.sample_stats, attributes, groups, **self._labels)

    def __repr__(self) -> str:
        chains, draws = jax.tree.leaves(self.samples)[0].shape[:2]
        return (
            f"Result({chains} chains x {draws} draws, log_evidence={self.log_evidence:.4f}, "
            f"{len(self.warnings)} warnings)"
        )

    @property
    def _flat(self) -> tuple[Space, HostArray]:
        samples = jax.tree.map(np.asarray, self.samples)
        space = Space.of(jax.tree.map(lambda leaf: leaf[0, 0], samples))
        return space, space.flatten(samples, jax.tree.leaves(samples)[0].shape[:2])

    @property
    def _unwrapped(self) -> tuple[Space, HostArray]:
        """With each angle within half a turn of its circular mean."""
        samples = jax.tree.leaves(jax.tree.map(np.asarray, self.samples))
        space = self._flat[0]
        for index, name in enumerate(space.leaf_names):
            if name in self._periods:
                samples[index] = unwrapped(samples[index], *self._periods[name])
        return space, space.flatten(space.treedef.unflatten(samples), samples[0].shape[:2])

    def _means(self, space: Space) -> HostArray:
        everything = np.zeros_like(self._mode_labels.get())
        return space.flatten(mode_table(self.samples, everything, 0, self._periods).means, (1,))[0]

    def _mode_lines(self, space: Space, shown: HostArray) -> list[str]:
        """The heaviest modes, and their means in the shown parameters that differ most."""
        modes = self.modes
        if len(modes.weights) < 2:
            return []
        count = min(len(modes.weights) - modes.has_rest, _SUMMARY_MODES)
        means = space.flatten(modes.means, modes.weights.shape)[:count, shown]
        contrast = np.ptp(means, axis=0) / (self._flat[1][..., shown].std(axis=(0, 1)) + 1e-30)
        columns = np.sort(np.argsort(-contrast, kind="stable")[:_MODE_COLUMNS])
        names = space.coordinate_names
        lines = ["mode   weight     +/-" + "".join(f"{names[i][-11:]:>12}" for i in shown[columns])]
        for k in range(count):
            cells = "".join(f" {mean:11.4g}" for mean in means[k, columns])
            lines.append(f"{k:<4}{modes.weights[k]:9.4f}{modes.weight_errors[k]:8.4f}{cells}")
        if count < len(modes.weights):
            more = f"{len(modes.weights) - count:,}{' or more' * modes.has_rest}"
            lines.append(
                f"... and {more} other modes, with weight {modes.weights[count:].sum():.4f}"
            )
        return lines

    @functools.cached_property
    @own_settings()
    def _rank_statistics(self) -> Float[np.ndarray, "3 dim"]:
        draws = self._unwrapped[1]
        if draws.shape[1] < 4:
            return np.full((3, draws.shape[2]), np.nan)
        columns = (draws[..., i].ravel() for i in range(draws.shape[2]))
        return np.stack([Eager().run(_rank_statistics, x, len(draws)) for x in columns], axis=1)


@effort("medium")
def _rank_statistics(values: Float[Array, " draws"], num_chains: int) -> Float[Array, " 3"]:
    chains = values.reshape(num_chains, -1)
    return jnp.stack([rhat(chains), ess_bulk(chains), ess_tail(chains)])
