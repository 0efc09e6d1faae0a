"""A Gaussian mixture on the host, and the updates that fit it."""

from typing import NamedTuple

import numpy as np

from blackjax_mfm.adaptation.draws import Draws
from blackjax_mfm.adaptation.gaussian_fit import match_scores
from blackjax_mfm.base import HostArray


class Mixture(NamedTuple):
    weights: HostArray
    means: HostArray
    covariances: HostArray

    @classmethod
    def standard(cls, dim: int) -> "Mixture":
        return cls(np.ones(1), np.zeros((1, dim)), np.eye(dim)[None])

    @property
    def size(self) -> int:
        return len(self.weights)

    def select(self, which: HostArray) -> "Mixture":
        weights = self.weights[which]
        return Mixture(weights / weights.sum(), self.means[which], self.covariances[which])

    def mapped(self, matrix: HostArray, shift: HostArray) -> "Mixture":
        """The law of `matrix @ x + shift`."""
        covariances = matrix @ self.covariances @ matrix.T
        return Mixture(self.weights, self.means @ matrix.T + shift, covariances)

    def principal_axes(self) -> tuple[HostArray, HostArray]:
        """Each component's standard deviations, and the axes along which they lie."""
        variances, axes = np.linalg.eigh(self.covariances)
        return np.sqrt(np.maximum(variances, 1e-12 * variances[:, -1:] + 1e-30)), axes

    def assign(self, points: HostArray) -> tuple[HostArray, HostArray]:
        """Log densities (up to a constant), and responsibilities shaped (components, points)."""
        scales, axes = self.principal_axes()
        whiteners = (axes / scales[:, None]).mT
        columns = np.ascontiguousarray(points.T)
        logits = np.empty((self.size, len(points)))
        for k in range(self.size):
            white = whiteners[k] @ (columns - self.means[k, :, None])
            logits[k] = np.einsum("in,in->n", white, white)
        logits = (np.log(self.weights) - np.log(scales).sum(axis=1))[:, None] - logits / 2
        peak = logits.max(axis=0)
        shares = np.exp(np.maximum(logits - peak, -60))
        total = shares.sum(axis=0)
        return peak + np.log(total), shares / total


def members(shares: HostArray) -> list[tuple[HostArray, HostArray]]:
    """For each component, the rows that it has a share in, and those shares."""
    rows = [np.flatnonzero(share > 1e-3) for share in shares]
    return [(row, share[row]) for row, share in zip(rows, shares, strict=True)]


def moments(
    rows: HostArray, weights: HostArray, prior_mean: HostArray
) -> tuple[HostArray, HostArray]:
    """A weighted mean, which is `prior_mean` when there is no weight, and the scatter about it."""
    mean = (weights @ rows + 1e-3 * prior_mean) / (weights.sum() + 1e-3)
    offsets = rows - mean
    return mean, (offsets.T * weights) @ offsets


def from_shares(points: HostArray, shares: HostArray) -> Mixture:
    """The mixture that has the moments of these responsibilities, less components too small."""
    dim = points.shape[1]
    groups = [group for group in members(shares) if group[1].sum() > dim + 2]
    counts = np.array([weights.sum() for _, weights in groups])
    fits = [moments(points[rows], weights, np.zeros(dim)) for rows, weights in groups]
    if not fits:
        return Mixture.standard(dim)
    means, scatters = map(np.array, zip(*fits, strict=True))
    return Mixture(
        counts / counts.sum(), means, (scatters + np.eye(dim) / 10) / counts[:, None, None]
    )


def expectation_maximisation(start: Mixture, points: HostArray, rounds: int) -> Mixture:
    """Each covariance is drawn towards its start, so a component with few draws keeps its shape."""
    strength = points.shape[1] + 2
    mixture, last = start, -np.inf
    for _ in range(rounds):
        log_probs, shares = mixture.assign(points)
        if log_probs.mean() - last < 2e-3:
            break
        last = log_probs.mean()
        counts = shares.sum(axis=1)
        fits = [
            moments(points[rows], weights, mean)
            for (rows, weights), mean in zip(members(shares), start.means, strict=True)
        ]
        means, scatters = map(np.array, zip(*fits, strict=True))
        covariances = (scatters + strength * start.covariances) / (counts + strength)[:, None, None]
        mixture = Mixture((counts + 0.5) / (counts + 0.5).sum(), means, covariances)
    return mixture


def sharpen(mixture: Mixture, draws: Draws) -> Mixture:
    """Refit means and covariances to the scores, which removes most of the sampling error."""
    assert draws.scores is not None
    groups = members(mixture.assign(draws.positions)[1])
    scales, axes = mixture.principal_axes()
    factors, inverses = axes * scales[:, None], (axes / scales[:, None]).mT
    whites = [
        (draws.positions[rows] - mean) @ inverse.T
        for (rows, _), mean, inverse in zip(groups, mixture.means, inverses, strict=True)
    ]
    # What the mixture fails to explain of the score, each component takes as its own.
    unexplained = draws.scores.copy()
    for (rows, weights), white, inverse in zip(groups, whites, inverses, strict=True):
        unexplained[rows] += weights[:, None] * (white @ inverse)
    means, covariances = mixture.means.copy(), mixture.covariances.copy()
    origin, unit = np.zeros(means.shape[1]), np.eye(means.shape[1])
    for k, ((rows, weights), white) in enumerate(zip(groups, whites, strict=True)):
        centre, scatter = moments(white, weights, origin)
        drift, score_scatter = moments(unexplained[rows] @ factors[k] - white, weights, origin)
        covariance = match_scores(scatter + unit, score_scatter + unit)
        means[k] += factors[k] @ (centre + covariance @ drift)
        covariances[k] = factors[k] @ covariance @ factors[k].T
    return Mixture(mixture.weights, means, covariances)


def reweigh(mixture: Mixture, draws: Draws) -> tuple[Mixture, float]:
    """Set the weights of well-fitting components from the density, not from counting chains.

    Also gives the variance of the log importance weights that is left within components.
    """
    assert draws.logdensities is not None
    log_probs, shares = mixture.assign(draws.positions)
    log_ratios = draws.logdensities - log_probs
    log_ratios -= np.median(log_ratios)
    counts = shares.sum(axis=1)
    levels = shares @ log_ratios / counts
    variances = shares @ log_ratios**2 / counts - levels**2
    trusted = (variances < 0.5) & (counts > 8)
    weights = mixture.weights.copy()
    if trusted.any():
        corrections = (levels - variances / 2)[trusted]
        corrected = weights[trusted] * np.exp(corrections - corrections.max())
        weights[trusted] = np.maximum(corrected * weights[trusted].sum() / corrected.sum(), 1e-4)
    return mixture._replace(weights=weights / weights.sum()), counts @ variances / counts.sum()
