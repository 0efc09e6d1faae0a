"""Choose the flow's whitening: diagonal, low-rank or dense, from positions or scores."""

import numpy as np
from scipy.linalg import solve_triangular

from blackjax_mfm.base import HostArray
from blackjax_mfm.fitting.draws import Draws

Gaussian = tuple[HostArray, HostArray]  # mean and covariance

_FAMILIES = 32  # groups of related chains: enough for a standard error
_RANKS = 1, 4, 16, 64, 256, 1024  # closer ones fit too alike to tell apart
_WORTHWHILE, _ERRORS = 0.01, 2  # nats a draw, and standard errors: a smaller gain may be noise
# Far from Gaussian, a small gain is not worth turning the axes that the field's units use.
_MARGIN_A_MISFIT, _MARGIN_A_DIMENSION = 0.03, 0.02
_MATCHING_MISFIT, _CLEAR_GAIN = 0.1, 0.5  # a near-exact fit, and its share of a rival's misfit
# Nats a held-out draw. A law that loses more can match the density at every draw and yet have its
# mass elsewhere, as a whole normal does for a truncated one.
LARGEST_LOSS = 2.0


def fit_gaussian(
    draws: Draws, kind: str, frame: tuple[HostArray, HostArray] | None = None
) -> Gaussian:
    """The simplest candidate that held-out chains cannot tell from the best.

    `frame`, a factor and its inverse, is the guess for directions that the draws do not span.
    """
    dim = draws.positions.shape[1]
    if kind == "none":
        return np.zeros(dim), np.eye(dim)
    if kind == "diagonal" or dim == 1:
        return _Spectrum(draws).truncated(0)
    # Resampling leaves relatives side by side, so neighbours are held out together.
    families = draws.chains // max(len(np.unique(draws.chains)) // _FAMILIES, 1)
    train, held = draws._replace(chains=families).split()
    spectrum = _Spectrum(train)
    ranks = [dim] if kind == "dense" else [0, *(rank for rank in _RANKS if rank < dim), dim]
    fits = spectrum.log_likelihoods(held, ranks)
    if frame is not None and draws.scores is not None:
        fits.append(gaussian_log_prob(held.positions, *_from_scores(train, *frame)))
    best = max(fits, key=lambda fit: np.nan_to_num(fit.mean(), nan=-np.inf))
    shortfalls = (held.mean_and_error(best - fit) for fit in fits)
    margin = _WORTHWHILE
    if held.logdensities is not None:
        margin += np.fmin(_MARGIN_A_MISFIT * held.misfit(best), _MARGIN_A_DIMENSION * dim)
    choice = next(i for i, (gap, error) in enumerate(shortfalls) if gap <= _ERRORS * error + margin)
    if len(fits) > len(ranks) and held.logdensities is not None:
        misfits = held.misfit(fits[-1]), held.misfit(fits[choice])
        gain = np.mean(fits[-1] - fits[choice])
        choice = len(ranks) if matches_density(*misfits, gain) else choice
    if choice == len(ranks) and frame is not None:
        return _from_scores(draws, *frame)
    return _Spectrum(draws).truncated(ranks[choice])


def matches_density(misfit: float, rival: float, gain: float) -> bool:
    """Whether log weights vary so little that a fit is right even if the chains still lag."""
    return bool(misfit < min(_CLEAR_GAIN * rival, _MATCHING_MISFIT) and gain > -LARGEST_LOSS)


def gaussian_log_prob(points: HostArray, mean: HostArray, covariance: HostArray) -> HostArray:
    """Up to a constant that depends on the dimension alone."""
    try:
        factor = np.linalg.cholesky(covariance)
    except np.linalg.LinAlgError:
        return np.full(len(points), -np.inf)
    white = solve_triangular(factor, (points - mean).T, lower=True, check_finite=False)
    return -np.square(white).sum(axis=0) / 2 - np.log(np.diag(factor)).sum()


def match_scores(position_covariance: HostArray, score_covariance: HostArray) -> HostArray:
    """The covariance `S` with `S @ score_covariance @ S = position_covariance`.

    It minimises the Fisher divergence, and for a Gaussian it has no sampling error.
    """
    root = np.linalg.cholesky(position_covariance)
    values, vectors = np.linalg.eigh(root.mT @ score_covariance @ root)
    half = root @ vectors * np.maximum(values, 1e-12)[..., None, :] ** -0.25
    return half @ half.mT


def _from_scores(draws: Draws, factor: HostArray, inverse: HostArray) -> Gaussian:
    mean = draws.positions.mean(axis=0)
    local = draws.in_frame(mean, factor, inverse)
    assert local.scores is not None
    drift = local.scores.mean(axis=0)
    covariance = match_scores(
        *(
            (rows.T @ rows + np.eye(len(mean)) * (1 + 1e-12 * np.sum(rows**2))) / len(rows)
            for rows in (local.positions, local.scores - drift)
        )
    )
    return mean + factor @ (covariance @ drift), factor @ covariance @ factor.T


class _Spectrum:
    """The correlation's eigenvectors, those furthest from unit variance first."""

    def __init__(self, draws: Draws) -> None:
        self.mean = draws.positions.mean(axis=0)
        # Chains that have not moved must still give a valid Gaussian.
        self.scale = np.maximum(draws.positions.std(axis=0), 1e-14 * np.abs(self.mean) + 1e-18)
        standard = (draws.positions - self.mean) / self.scale
        values, vectors = np.linalg.eigh(standard.T @ standard / len(standard))
        values = np.maximum(values, 1e-12)
        # With fewer draws than dimensions, the zeros say nothing.
        distance = np.where(values > 1e-12, values - np.log(values), 0)
        order = np.argsort(-distance)
        self.values, self.vectors = values[order], vectors[:, order]

    def truncated(self, rank: int) -> Gaussian:
        if rank == 0:
            return self.mean, np.diag(self.scale**2)
        correlation = self.vectors * self._variances(rank) @ self.vectors.T
        return self.mean, correlation * np.outer(self.scale, self.scale)

    def log_likelihoods(self, draws: Draws, ranks: list[int]) -> list[HostArray]:
        squares = np.square((draws.positions - self.mean) / self.scale @ self.vectors)
        return [
            -(squares @ (1 / variances) + np.log(variances).sum()) / 2 - np.log(self.scale).sum()
            for variances in map(self._variances, ranks)
        ]

    def _variances(self, rank: int) -> HostArray:
        variances = self.values.copy()
        if rank < len(variances):
            variances[rank:] = variances[rank:].mean()
        return variances
