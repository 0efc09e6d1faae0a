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
from blackjax_mfm.sampling.mode_table import ModeTable, Periods, mode_table, separation, unwrapped
from blackjax_mfm.sampling.summary import WIDTH, measurement_lines, mode_lines, parameter_lines

_RANK_STATISTICS = ("rhat", "ess_bulk", "ess_tail")
_FEWEST_DRAWS = 4  # a chain, whose halves each need a variance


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
        """A screenful: the worst-mixing parameters, the modes, the evidence and any warnings."""
        space, draws = self._unwrapped
        # A model's variables can hold constants: data beside imputed values, a matrix's zeros.
        varies = (draws != draws[0, 0]).any(axis=(0, 1))
        rows = np.flatnonzero(varies | (self._observed is None or not varies.any()))
        whole = mode_table(self.samples, np.zeros(draws.shape[:2], int), 0, self._periods)
        means = space.flatten(whole.means, (1,))[0]
        lines = parameter_lines(space, draws, means, self._rank_statistics, rows)
        if len(self.modes.weights) > 1:
            lines += mode_lines(space, self.modes, self._telling_coordinates)
        lines += measurement_lines(self.log_evidence, self.log_evidence_error, self._measurements)
        notes = [textwrap.fill(f"WARNING: {text}", WIDTH) for text in self.warnings]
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
        attributes = {name: getattr(self, name) for name in ("log_evidence", "log_evidence_error")}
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

    @property
    def _telling_coordinates(self) -> HostArray:
        """Those that vary, led by the ones that best tell the modes apart."""
        space, draws = self._flat
        periods = [
            np.broadcast_to(self._periods.get(name, (0, np.nan))[1], shape).ravel()
            for name, shape in zip(space.leaf_names, space.shapes, strict=True)
        ]
        shares = separation(draws, self.modes.labels, np.concatenate(periods))
        return np.argsort(-shares, kind="stable")[: max(np.isfinite(shares).sum(), 1)]

    @functools.cached_property
    @own_settings()
    def _rank_statistics(self) -> Float[np.ndarray, "3 dim"]:
        draws = self._unwrapped[1]
        if draws.shape[1] < _FEWEST_DRAWS:
            return np.full((3, draws.shape[2]), np.nan)
        columns = (draws[..., i].ravel() for i in range(draws.shape[2]))
        return np.stack([Eager().run(_rank_statistics, x, len(draws)) for x in columns], axis=1)


@effort("medium")
def _rank_statistics(values: Float[Array, " draws"], num_chains: int) -> Float[Array, " 3"]:
    chains = values.reshape(num_chains, -1)
    return jnp.stack([rhat(chains), ess_bulk(chains), ess_tail(chains)])
