"""A mixture of groups, each with marginals of its own: far modes that are not Gaussian."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Float

from blackjax_mfm.base import HostArray, Scalar, Vector
from blackjax_mfm.flows.divergence import Dynamics
from blackjax_mfm.flows.mixture import Components, Mixture, Uniforms, in_chunks, pick
from blackjax_mfm.flows.paths import AbstractPath


class GroupedMarginals(Mixture):
    """The arrays hold the groups' marginals side by side, as if for `groups * dim` coordinates.

    The first block of components is the group. The rest are for every group's coordinates, though
    only the chosen group's place the point. Normals of many widths make up a heavy tail.
    """

    group_log_weights: Float[Any, " groups"] = eqx.field(kw_only=True)

    @property
    def num_groups(self) -> int:
        return len(self.group_log_weights)

    @property
    def num_blocks(self) -> int:
        return 1 + self.means.shape[1]

    def unpadded(self) -> "Mixture":
        return self

    def with_wide_copies(self, share: float) -> "Mixture":
        return self  # its tails were read off the density, further out than any chain goes

    def log_prob(self, points: HostArray) -> HostArray:
        return in_chunks(lambda x: [np.logaddexp.reduce(self._by_group(x)[0])], points)[0]

    def draw_components(self, uniforms: Uniforms) -> Components:
        groups = pick(np.exp(self.group_log_weights)[:, None, None], uniforms[:, :1])
        return np.hstack([groups, super().draw_components(uniforms[:, 1:])])

    def forward(self, references: HostArray, components: Components) -> tuple[HostArray, HostArray]:
        ends = self.place(np.tile(references, self.num_groups), components[:, 1:])
        points = ends[self._places(components)]
        return points, self._log_det_in_group(*self._by_group(points), components)

    def backward(self, points: HostArray, uniforms: Uniforms) -> tuple[Any, Any, Components]:
        logits, log_shares = self._by_group(points)
        components = self.draw_components(uniforms)
        components[:, :1] = pick(np.exp(logits - logits.max(axis=0))[:, None], uniforms[:, :1])
        rows, columns = self._places(components)
        shares = np.exp(log_shares[:, columns, rows].transpose(0, 2, 1))
        components[rows, 1 + columns] = pick(shares, uniforms[rows, 1 + columns])
        references = self.standardised(np.tile(points, self.num_groups), components[:, 1:])
        log_dets = self._log_det_in_group(logits, log_shares, components)
        return references[rows, columns], -log_dets, components

    def dynamics(self, path: AbstractPath) -> Dynamics:
        """Of its exact flow-matching field."""
        log_weights, means, log_scales = (
            x.reshape(self.size, self.num_groups, -1)
            for x in (self.log_weights, self.means, self.log_scales)
        )

        def evaluate(time: Scalar, x: Vector) -> tuple[Vector, Scalar]:
            signal, signal_rate, precision, growth = path.of_normals(time, jnp.exp(2 * log_scales))
            offsets = x - signal * means
            scores, velocities = -offsets * precision, signal_rate * means + growth * offsets
            logits = log_weights + (jnp.log(precision) + offsets * scores) / 2
            totals = jax.nn.logsumexp(logits, axis=0)
            groups = jax.nn.softmax(self.group_log_weights + totals.sum(axis=1))
            shares = groups[:, None] * jnp.exp(logits - totals)
            velocity = jnp.sum(shares * velocities, axis=(0, 1))
            return velocity, jnp.sum(shares * (growth + scores * (velocities - velocity)))

        return evaluate

    def _by_group(self, points: HostArray) -> tuple[Float[np.ndarray, "groups points"], Any]:
        """Each group's term of the log density, and the components' log shares within it."""
        log_probs, log_shares = self.locate(np.tile(points, self.num_groups))
        totals = log_probs.reshape(self.num_groups, -1, len(points)).sum(axis=1, dtype=float)
        return self.group_log_weights[:, None] + totals, log_shares

    def _places(self, components: Components) -> tuple[HostArray, HostArray]:
        """The rows and columns that belong to each point's group."""
        dim = self.means.shape[1] // self.num_groups
        return np.c_[: len(components)], components[:, :1] * dim + np.arange(dim)

    def _log_det_in_group(
        self, logits: HostArray, log_shares: HostArray, components: Components
    ) -> HostArray:
        (rows, columns), groups = self._places(components), components[:, 0]
        chosen = components[rows, 1 + columns]
        terms = log_shares[chosen, columns, rows] - self._log_heights[chosen, columns]
        log_share = logits[groups, rows[:, 0]] - np.logaddexp.reduce(logits)
        return terms.sum(axis=1) + log_share - self.group_log_weights[groups]
