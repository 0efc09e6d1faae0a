"""Find far groups that are each a product of coordinates, as heavy-tailed modes can be.

No Gaussian fits such a group, and in many dimensions the chains' draws are too few to fit its
marginals. The lines through one of its modes show them without noise.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import softmax

from blackjax_mfm.base import HostArray
from blackjax_mfm.diagnostics import importance_estimate, weight_spread
from blackjax_mfm.exploration.independence import is_product
from blackjax_mfm.exploration.lines import Scan
from blackjax_mfm.exploration.modes import Modes
from blackjax_mfm.problem import Evaluator

_MOST_LINES = 1024  # each takes 400 evaluations, and a dozen normals in every flow move
_TRIAL_DRAWS = 256
_GAUSSIAN_SPREAD = 0.3  # of a mode's log weights, up to which a mixture of Gaussians will do
_MOST_SHARED = 0.05  # of a group's draws, that another may claim


class Groups(NamedTuple):
    scans: list[Scan]
    weights: HostArray

    def draw(self, rng: np.random.Generator, count: int) -> HostArray:
        counts = rng.multinomial(count, self.weights)
        parts = [scan.draw(rng, n) for scan, n in zip(self.scans, counts, strict=True)]
        return rng.permutation(np.concatenate(parts))

    def lines(self) -> list[HostArray]:
        """Anchors, the lines' units, and their cells' offsets and masses, by group."""
        parts = (
            (s.anchor, np.diag(s.axes), (s.edges[:, 1:] + s.edges[:, :-1]) / 2, s.masses)
            for s in self.scans
        )
        return list(map(np.array, zip(*parts, strict=True)))


def find_groups(rng: np.random.Generator, evaluate: Evaluator, modes: Modes) -> Groups | None:
    """Two or more, which between them hold all of `modes`; or else `None`."""
    if modes.size < 2 or (modes.complete and _is_gaussian(rng, evaluate, modes)):
        return None
    unit, left = np.eye(modes.centres.shape[1]), np.ones(modes.size, bool)
    scans, draws, log_masses = list[Scan](), list[HostArray](), list[float]()
    while left.any():
        home = modes.select([np.where(left, modes.log_masses, -np.inf).argmax()])
        if len(unit) * (len(scans) + 1) > _MOST_LINES or not is_product(rng, evaluate, home, unit):
            return None
        scan = Scan.through(evaluate, home.centres[0], unit, home)
        if (weighed := scan.weigh(rng, evaluate, _TRIAL_DRAWS)) is None:
            return None
        log_mass = importance_estimate(weighed[1])[0]
        if scan.leaves_out(home, log_mass).any():
            return None
        left &= scan.leaves_out(modes, log_mass)
        scans.append(scan)
        draws.append(weighed[0])
        log_masses.append(log_mass)
    # Groups that overlap have each been weighed with the other's mass.
    logits = np.array([[scan.log_prob(x) for x in draws] for scan in scans])
    shares = softmax(logits + np.reshape(log_masses, (-1, 1, 1)), axis=0).mean(axis=2)
    is_apart = np.diag(shares).min() > 1 - _MOST_SHARED
    return Groups(scans, softmax(log_masses)) if len(scans) > 1 and is_apart else None


def _is_gaussian(rng: np.random.Generator, evaluate: Evaluator, modes: Modes) -> bool:
    centre, factor = modes.heaviest
    noise = rng.normal(size=(_TRIAL_DRAWS, len(centre)))
    log_weights = evaluate.values(centre + noise @ factor.T) + np.square(noise).sum(axis=1) / 2
    return weight_spread(log_weights) < _GAUSSIAN_SPREAD
