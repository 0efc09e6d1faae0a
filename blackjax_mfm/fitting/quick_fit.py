"""A rough mixture in milliseconds, for a population that is about to move on."""

import numpy as np

from blackjax_mfm.base import HostArray
from blackjax_mfm.flows import Mixture

_DRAWS_A_DIMENSION = 8  # distinct ones, for each component
_MOST_COMPONENTS = 40
_RIDGE = 1e-10  # above rounding, for a component of repeated points
_ROUNDS = 8  # of EM


def quick_mixture(rng: np.random.Generator, points: HostArray) -> Mixture:
    """EM from random centres, on standardised points. Too few for a covariance get a unit one."""
    count, dim = points.shape
    distinct = points[np.unique(points.sum(axis=1), return_index=True)[1]]
    if not (size := min(len(distinct) // (_DRAWS_A_DIMENSION * dim), _MOST_COMPONENTS)):
        return Mixture.standard(dim)
    centres = rng.choice(distinct, size, replace=False)
    distances = np.square(centres).sum(axis=1)[:, None] - 2 * centres @ points.T
    shares = np.eye(size)[distances.argmin(axis=0)].T
    for _ in range(_ROUNDS if size > 1 else 1):
        least = min(2 * (dim + 1) * count / len(distinct), shares.sum(axis=1).max())
        shares = shares[shares.sum(axis=1) >= least].astype(float)
        counts = shares.sum(axis=1)
        means = shares @ points / counts[:, None]
        squares = np.array([(points.T * share) @ points for share in shares])
        covariances = squares / counts[:, None, None] - means[:, None] * means[..., None]
        mixture = Mixture.of(counts / counts.sum(), means, covariances + _RIDGE * np.eye(dim))
        shares = mixture.assign(points)[1]
    return mixture
