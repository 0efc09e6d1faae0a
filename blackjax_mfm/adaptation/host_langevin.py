"""`run_local_steps` with MALA, for a whole ensemble from the host.

A small run would spend longer compiling BlackJAX's kernel than taking all its steps with it.
"""

from collections.abc import Callable

import numpy as np
from blackjax.mcmc.mala import MALAState

from blackjax_mfm.adaptation.state import Tuning
from blackjax_mfm.base import HostArray, choose_rows
from blackjax_mfm.kernels import LocalInfo
from blackjax_mfm.problem import Bounds, with_guards

Evaluate = Callable[[HostArray], tuple[HostArray, HostArray]]


@np.errstate(all="ignore")
def langevin_steps(
    rng: np.random.Generator,
    evaluate: Evaluate,
    chains: MALAState,
    tuning: Tuning,
    circles: Bounds | None,
) -> tuple[MALAState, LocalInfo]:
    """On `circles` the steps are in the angles themselves, in which a cut is no barrier."""
    chains = MALAState(*map(np.asarray, chains))
    points, values, scores = (np.asarray(part, float) for part in chains)
    (count, dim), num_steps = points.shape, int(tuning.num_local_steps)
    factor = np.asarray(tuning.preconditioner.factor) if tuning.preconditioner else np.eye(dim)
    here, rates = _on_circles(circles, points, values, scores), np.zeros(count)
    for _ in range(num_steps):
        sizes = tuning.step_size * rng.choice(tuning.step_size_factors, (count, 1)).astype(float)
        noise, drift = rng.normal(size=(count, dim)), np.sqrt(sizes / 2) * (here[2] @ factor)
        ends = here[0] + np.sqrt(2 * sizes) * (noise + drift) @ factor.T
        points = ends if circles is None else circles.from_angles(ends)
        proposed = MALAState(points, *evaluate(points))
        there = _on_circles(circles, *proposed)
        way_back = noise + drift + np.sqrt(sizes / 2) * (there[2] @ factor)
        log_ratios = there[1] - here[1] + np.sum(noise**2 - way_back**2, axis=1) / 2
        rate = np.nan_to_num(np.exp(np.minimum(log_ratios, 0)))
        accepted, rates = rng.random(count) < rate, rates + rate / num_steps
        here, chains = choose_rows(accepted, (there, proposed), (here, chains))
    return chains, LocalInfo(rates.astype(chains[1].dtype), np.full(count, num_steps, np.int32))


def _on_circles(
    circles: Bounds | None, points: HostArray, values: HostArray, scores: HostArray
) -> tuple[HostArray, HostArray, HostArray]:
    if circles is None:
        return points, values, scores
    angles, log_slopes = circles.to_angles(points)
    drift = np.where(circles.is_periodic, circles.uniform_score(points), 0)
    slopes = (scores - drift) * np.exp(-log_slopes)
    return angles, *with_guards(values - log_slopes.sum(axis=1), slopes)
