"""A flow's law without its network: a mixture behind a whitening."""

from typing import Any, NamedTuple

import jax
import numpy as np

from blackjax_mfm.base import HostArray
from blackjax_mfm.fitting.draws import Draws
from blackjax_mfm.fitting.hierarchy import behind
from blackjax_mfm.flows import Mixture, Whitening


class Law(NamedTuple):
    """`mean`, `factor` and `inverse` are the whitening's affine part, in float64."""

    whitening: Whitening
    mean: HostArray
    factor: HostArray
    inverse: HostArray
    mixture: Mixture

    @classmethod
    def of(cls, whitening: Whitening, mixture: Mixture | None = None) -> "Law":
        whitening = jax.tree.map(np.asarray, whitening)
        scale, mean = np.exp(np.asarray(whitening.log_scale, float)), whitening.mean.astype(float)
        root = np.eye(len(scale))
        if whitening.root_cholesky is not None:
            root = np.asarray(whitening.root_cholesky, float)
            root = root @ root.T
        if whitening.axes is not None:
            root = np.asarray(whitening.axes, float) @ root
        mixture = mixture or Mixture.standard(len(mean))
        return cls(whitening, mean, scale[:, None] * root, np.linalg.inv(root) / scale, mixture)

    @property
    def layer(self) -> Any:
        return self.whitening.pruned().layer

    def white(self, draws: Draws) -> Draws:
        return behind(draws, self.layer)[0].in_frame(self.mean, self.factor, self.inverse)

    def white_points(self, positions: HostArray) -> HostArray:
        return self.white(Draws(positions, np.arange(len(positions)))).positions

    def points(self, white: HostArray) -> HostArray:
        """The inverse of `white_points`."""
        points = self.mean + white @ self.factor.T
        return self.layer.outward(points)[0] if self.layer else points

    def log_prob(self, positions: HostArray) -> HostArray:
        points, log_dets = self.layer.inward(positions) if self.layer else (positions, 0)
        log_probs = self.mixture.log_prob((points - self.mean) @ self.inverse.T)
        return log_probs + log_dets - np.linalg.slogdet(self.factor)[1]
