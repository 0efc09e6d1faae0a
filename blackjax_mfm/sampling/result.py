"""What `sample` returns."""

import functools
import html
import os
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from blackjax.diagnostics import ess_bulk, ess_tail, rhat
from jaxtyping import Array, Float, PyTree

from blackjax_mfm.adaptation import AdaptationInfo
from blackjax_mfm.base import HostArray, __version__
from blackjax_mfm.checks import check_count
from blackjax_mfm.diagnostics import Measurements
from blackjax_mfm.runtime import Deferred, Eager, effort, own_settings
from blackjax_mfm.sampling import result_file, summary
from blackjax_mfm.sampling.columns import Columns, Periods, by_name, layout
from blackjax_mfm.sampling.export import to_arviz
from blackjax_mfm.sampling.mode_table import ModeTable, Owners, mode_table
from blackjax_mfm.sampling.peaks import Peaks
from blackjax_mfm.sampling.pointwise import Pointwise

_RANK_STATISTICS = ("rhat", "ess_bulk", "ess_tail")
_FEWEST_DRAWS = 4  # a chain, whose halves each need a variance
# Stored as they are, under their names without an underscore. So these are part of the format.
_PLAIN_FIELDS = (
    *("samples", "log_evidence", "log_evidence_error", "warnings", "sample_stats", "derived"),
    *("version", "_positions", "_periods", "_observed", "_exports_log_likelihood"),
)


class Best(NamedTuple):
    position: PyTree
    logdensity: float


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
    best: Best
    _measurements: Measurements
    _positions: PyTree  # the draws in the flow's own space, which `samples` may restate
    _parameters: Deferred[dict[str, Any]] | result_file.StoredParameters
    _peaks: Peaks
    _owners: Deferred[Owners]
    _periods: Periods
    derived: PyTree = None
    version: str = __version__  # of the package that made it
    _labels: dict[str, Any] = field(default_factory=dict)  # ArviZ's `coords` and `dims`
    # The rest are a NumPyro or PyMC model's.
    _observed: dict[str, HostArray] | None = None
    _log_likelihood: Pointwise | None = None
    _exports_log_likelihood: bool = False

    @property
    def parameters(self) -> dict[str, Any]:
        """The arguments of `mfm`. If the run needed no solves, first use fits the flow's solver."""
        return self._parameters.get()

    @functools.cached_property
    @np.errstate(all="ignore")
    def modes(self) -> ModeTable:
        """Groups of draws that thin out towards every other group, heaviest first."""
        known = self._owners.get(), self._peaks, self.log_evidence, self._periods
        return mode_table(self.samples, self.sample_stats["lp"], *known)

    @functools.cached_property
    def diagnostics(self) -> dict[str, Any]:
        """See docs/diagnostics.md. R-hat and ESS are computed on first use: they sort the draws."""
        trees = map(layout(self.samples).unflatten, self._rank_statistics)
        return dict(zip(_RANK_STATISTICS, trees, strict=True)) | self._measurements._asdict()

    @np.errstate(all="ignore")
    def summary(self, mode: int | None = None) -> str:
        """A screenful: any warnings, the evidence, the modes and the worst-mixing parameters.

        With `mode`, a row of `modes`, it gives every parameter within that one.
        """
        columns, derived = self._columns, Columns.of_derived(self.derived)
        rows = np.flatnonzero(columns.varies | (self._observed is None or not columns.varies.any()))
        lines = summary.verdict_lines(self.warnings, self.log_evidence, self.log_evidence_error)
        if mode is None:
            lines += summary.mode_lines(columns, self.modes)
            lines += ["", *summary.parameter_lines(columns, rows, self._rank_statistics)]
            lines += summary.derived_lines(derived) if derived else []
            return "\n".join([*lines, "", *summary.measurement_lines(self._measurements)])
        check_count("mode", mode, minimum=0)
        if mode >= len(self.modes.weights):
            raise ValueError(f"mode must be below {len(self.modes.weights)}, got {mode}")
        lines += summary.one_mode_lines(columns, rows, self.modes, int(mode))
        lines += (
            summary.derived_lines(derived.of_draws(self.modes.labels == mode)) if derived else []
        )
        return "\n".join(lines)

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
        posterior = by_name(self.samples)
        for name, values in by_name(self.derived, "derived").items():
            posterior[f"derived.{name}" if name in posterior else name] = values
        attributes = {
            "warnings": "\n".join(self.warnings),
            "log_evidence": self.log_evidence,
            "log_evidence_error": self.log_evidence_error,
            "logdensity_evaluations": self._measurements.logdensity_evaluations,
            "gradient_evaluations": self._measurements.gradient_evaluations,
            "inference_library_version": self.version,
        }
        stats = self.sample_stats | {"mode": self.modes.labels}
        return to_arviz(posterior, stats, attributes, groups, **self._labels)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write the whole result to `path`, atomically and without pickle."""
        labels, pointwise = dict(self._labels), self._log_likelihood
        if coords := labels.get("coords"):
            labels["coords"] = {k: result_file.storable_coordinate(x) for k, x in coords.items()}
        fields = {name.lstrip("_"): getattr(self, name) for name in _PLAIN_FIELDS} | {
            "history": self.history._asdict(),
            "best": self.best._asdict(),
            "peaks": self._peaks._asdict(),
            "owners": self._owners.get()._asdict(),
            "measurements": {
                k: np.asarray(x).item() for k, x in self._measurements._asdict().items()
            },
            "rank_statistics": self._rank_statistics,
            "labels": labels,
            "log_likelihood": pointwise and pointwise.stored(),
        }
        result_file.write(path, fields, self._parameters)

    @staticmethod
    def load(path: str | os.PathLike[str], *supplied: Any) -> "Result":
        """Read a saved result, with NumPy arrays. It needs neither the model nor x64.

        Only `parameters` may need those; `supplied` is then as for `Flow.load`.
        """
        fields, parameters = result_file.read(path, supplied)
        owners, pointwise = Owners(**fields["owners"]), fields["log_likelihood"]
        result = Result(
            **{name: fields[name.lstrip("_")] for name in _PLAIN_FIELDS},
            history=AdaptationInfo(**fields["history"]),
            best=Best(**fields["best"]),
            _measurements=Measurements(**fields["measurements"]),
            _parameters=parameters,
            _peaks=Peaks(**fields["peaks"]),
            _owners=Deferred(lambda: owners),
            _labels=fields["labels"],
            _log_likelihood=pointwise and Pointwise(None, **pointwise),
        )
        vars(result)["_rank_statistics"] = fields["rank_statistics"]
        return result

    def __repr__(self) -> str:
        chains, draws = self.sample_stats["lp"].shape
        return (
            f"Result({chains} chains x {draws} draws, log_evidence={self.log_evidence:.4f}, "
            f"{len(self.warnings)} warnings)"
        )

    def _repr_html_(self) -> str:
        return f"<pre>{html.escape(self.summary())}</pre>"

    def _repr_pretty_(self, printer: Any, is_cycle: bool) -> None:
        printer.text(self.summary())

    @property
    def _columns(self) -> Columns:
        return Columns.of(self.samples, self._periods)

    @functools.cached_property
    @own_settings()
    def _rank_statistics(self) -> Float[np.ndarray, "3 dim"]:
        draws = self._columns.unwrapped()
        if draws.shape[1] < _FEWEST_DRAWS:
            return np.full((3, draws.shape[2]), np.nan)
        # Centred, since x64 may be off by now.
        columns = (x.ravel() - np.median(x) for x in np.moveaxis(draws, 2, 0))
        return np.stack([Eager().run(_rank_statistics, x, len(draws)) for x in columns], axis=1)


@effort("medium")
def _rank_statistics(values: Float[Array, " draws"], num_chains: int) -> Float[Array, " 3"]:
    chains = values.reshape(num_chains, -1)
    return jnp.stack([rhat(chains), ess_bulk(chains), ess_tail(chains)])
