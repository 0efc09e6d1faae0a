"""Gaussians that each describe a piece of the draws, with angles measured round their circles."""

from typing import NamedTuple

import numpy as np
from jaxtyping import Bool, Float, Int

from blackjax_mfm.base import HostArray
from blackjax_mfm.exploration import Modes
from blackjax_mfm.flows import chunks

Labels = Int[np.ndarray, " draws"]  # -1 for none

_REFITS = 4  # each takes in the draws within reach, so that a heavy tail widens nothing


class Pieces(NamedTuple):
    gaussians: Modes
    is_angle: Bool[np.ndarray, " dim"]

    def offsets(self, points: HostArray, piece: int) -> HostArray:
        offsets = points - self.gaussians.centres[piece]
        offsets[:, self.is_angle] = (offsets[:, self.is_angle] + np.pi) % (2 * np.pi) - np.pi
        return offsets

    def owners(self, points: HostArray) -> tuple[Labels, Bool[np.ndarray, " draws"]]:
        """The likeliest piece of each point, and whether the point lies within its reach."""
        owners, is_within = np.zeros(len(points), int), np.zeros(len(points), bool)
        for rows in chunks(len(points)):
            squares = self._squared_distances(points[rows])
            owners[rows] = (self._log_heights - squares / 2).argmax(axis=1)
            is_within[rows] = squares[np.arange(len(squares)), owners[rows]] < self.gaussians.reach
        return owners, is_within

    def rivals(self, points: HostArray, labels: Labels) -> tuple[Labels, HostArray]:
        """The likeliest piece besides each point's own, and the own one's lead over it in nats."""
        rivals, leads = np.zeros(len(points), int), np.zeros(len(points))
        for rows in chunks(len(points)):
            scores = self._log_heights - self._squared_distances(points[rows]) / 2
            own = np.arange(len(scores)), labels[rows]
            leads[rows], scores[own] = scores[own], -np.inf
            rivals[rows] = scores.argmax(axis=1)
            leads[rows] -= scores.max(axis=1)
        return rivals, leads

    def refitted(self, points: HostArray, labels: Labels) -> "Pieces":
        """Each present Gaussian counts as a few draws, so that a piece with none keeps it."""
        size, dim = self.gaussians.centres.shape
        centres, factors = self.gaussians.centres.copy(), self.gaussians.factors.copy()
        for k in np.unique(labels):
            white = self.offsets(points[labels == k], k) @ self.gaussians.inverses[k].T
            shift, root = np.zeros(dim), np.eye(dim)
            for _ in range(_REFITS):
                squares = np.square((white - shift) @ np.linalg.inv(root).T).sum(axis=1)
                near = white[squares <= max(self.gaussians.reach, np.median(squares))]
                shift = near.sum(axis=0) / (len(near) + 1)
                rows = np.vstack([near - shift, np.sqrt(dim) * root]) / np.sqrt(len(near) + dim)
                root = np.transpose(np.linalg.qr(rows, mode="r"))
            centres[k], factors[k] = centres[k] + factors[k] @ shift, factors[k] @ root
        counts = np.log(np.bincount(labels, minlength=size) + 0.5)
        return self._replace(gaussians=Modes.of(centres, factors, counts, counts))

    @property
    def _log_heights(self) -> Float[np.ndarray, " pieces"]:
        return self.gaussians.log_masses - np.linalg.slogdet(self.gaussians.factors)[1]

    def _squared_distances(self, points: HostArray) -> Float[np.ndarray, "points pieces"]:
        if not self.is_angle.any():
            return np.ascontiguousarray(self.gaussians.squared_distances(points).T)
        whites = (self.offsets(points, k) @ x.T for k, x in enumerate(self.gaussians.inverses))
        return np.stack([np.einsum("nd,nd->n", white, white) for white in whites], axis=1)
