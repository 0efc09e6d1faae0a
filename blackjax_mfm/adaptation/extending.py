"""Extend a fitted mixture along the arms that the chains have not reached the ends of."""

import jax
import numpy as np

from blackjax_mfm.adaptation.job import Job
from blackjax_mfm.adaptation.shaping import draws_to_fit, with_mixture
from blackjax_mfm.adaptation.state import State, Warmup
from blackjax_mfm.base import HostArray, numpy_rng
from blackjax_mfm.exploration import follow_arms
from blackjax_mfm.fitting import Draws, fit_mixture, is_large
from blackjax_mfm.flows import Mixture

_MOST_PEAKS = 32  # the heaviest
_MOST_DIMENSIONS = 32  # beyond, a few draws of a Gaussian say nothing of the mass under it
_NOTABLE_MASS = 0.004  # less moves log Z by under its usual error
_LEFT_OF_AN_ARM = 0.001  # once one is found: its mass is measured short, since it may go on
_MOST_EXTENSIONS = 6
_EMPHASIS = 2  # an arm gets this many times its share of the draws, since it takes many components


def extend(run: Warmup, job: Job) -> Warmup:
    """Once, after the last refit, however close: a fit is judged only where chains have been."""
    if not can_extend(run.state):
        return run
    draws = run.state.model.law().white(draws_to_fit(run.state))
    return run._replace(state=along_arms(numpy_rng(run.key, 13), run.state, job, draws))


def can_extend(state: State) -> bool:
    mixture = state.model.fitted_mixture()
    is_listed = bool(state.modes.complete) and mixture.axes is not None
    return is_listed and state.space.dim <= _MOST_DIMENSIONS and not is_large(mixture)


def along_arms(rng: np.random.Generator, state: State, job: Job, draws: Draws) -> State:
    """`draws` are white, and are those that the mixture was fitted to."""
    law, evaluate, size = state.model.law(), job.evaluator(), job.ensemble_size
    mixture = law.mixture

    def evaluated(white: HostArray, scored: bool = False) -> Draws:
        points = law.points(white)
        values, scores = evaluate(points) if scored else (evaluate.values(points), None)
        return law.white(Draws(points, rng.integers(size, size=len(points)), scores, values))

    peaks = state.modes.astype(float).mixture().heaviest(_MOST_PEAKS).carried(law.white_points)
    for _ in range(_MOST_EXTENSIONS):
        arms = follow_arms(rng, evaluated, mixture, draws, peaks)
        mass = arms.masses.sum()
        least = _NOTABLE_MASS if mixture is law.mixture else _LEFT_OF_AN_ARM
        if not (share := mass / (1 + mass)) > least:
            break
        count = int(_EMPHASIS * share * len(draws.positions))
        picks = rng.choice(len(arms.masses), count, p=arms.masses / mass)
        rows, copies = np.unique(picks, return_inverse=True)
        found = evaluated(arms.draws.positions[rows], draws.scores is not None).select(copies)
        draws = draws.joined(found)
        mixture = _with_room(state) if mixture is law.mixture else mixture
        mixture, _ = fit_mixture(mixture, draws, state.model.capacity)
    if mixture is law.mixture:
        return state
    return with_mixture(state, mixture, job)


def _with_room(state: State) -> Mixture:
    """A full mixture cannot split to reach an arm. Keep its heavier half, and every mode's own."""
    law, centres = state.model.law(), state.modes.astype(float).main().centres
    owners = law.mixture.assign(law.white_points(centres))[1].argmax(axis=0)
    rows = np.union1d(owners, np.argsort(-law.mixture.weights)[: state.model.capacity // 2])
    kept = jax.tree.map(lambda part: part[rows], law.mixture)
    return kept.weighted(kept.weights)
