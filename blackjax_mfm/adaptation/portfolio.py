"""Five moves, and how effort is shared among them: by how far each carries points for its price.

Prices come from shapes and gains from counts, never from a clock, so that runs repeat.
"""

from collections.abc import Sequence
from dataclasses import replace
from typing import NamedTuple

import jax
import numpy as np
from blackjax.mcmc.mala import MALAState

from blackjax_mfm.adaptation import costs, ladders, moves
from blackjax_mfm.adaptation.job import Job, Turn
from blackjax_mfm.adaptation.proposals import Guide, Independent, difference, jump, redraw
from blackjax_mfm.adaptation.state import Move, Population, Portfolio, State
from blackjax_mfm.adaptation.tempering import evaluate_base, evaluate_tempered
from blackjax_mfm.base import HostArray, choose_rows

_PROPOSALS = {Move.JUMP: jump, Move.REDRAW: redraw, Move.DIFFERENCE: difference}
_SETTINGS = 256  # kept for each proposal
_LOG_SCALES = -12, 0  # of a difference: down to a sheet that float32 still resolves
_MUTATION = 0.3  # of the logs in a setting, from one move to the next
_EVEN_SHARE = 0.15  # of the effort, so that a move that has come to pay is noticed
_EASY = 16  # evaluations: a population that mixes in fewer is not worth compiling HMC for
_FOCUS = 4  # a statistic counts as this power of the memory that is left of it
_TAIL = 0.02  # clipped at each end, so that a few far points do not decide what mixes
_DENSITY_MEMORY = 0.25  # past this, the same points win at each temperature and few families last
_HMC_ACCEPTANCE = 0.7
_SNAPSHOTS = 4


class Mixed(NamedTuple):
    """What `mix` did. The state has the portfolio and the step size that it learnt."""

    state: State
    snapshots: list[Population]  # through its later half; the last is the end
    memory: float  # the largest correlation with the start that is left
    counts: HostArray  # of each move
    cost: float  # in evaluations a point


def new_portfolio(rng: np.random.Generator, points: HostArray) -> Portfolio:
    dim = points.shape[1]
    settings = rng.uniform([-np.log(dim), _LOG_SCALES[0] / 2], 0, (len(_PROPOSALS), _SETTINGS, 2))
    gains, (credits, rates) = np.ones((len(Move), dim + 1)), np.zeros((2, len(Move)))
    return Portfolio(settings, gains, credits, rates, points)


def population_at(positions: HostArray, state: State, job: Job) -> Population:
    positions = state.space.cast(positions)
    values, of_base = job.evaluator().values(positions), np.zeros(len(positions))
    if state.temperature < 1:
        turn = Turn(state.seed, job, job.eager)
        parts = [evaluate_base(state, turn, x)[0] for x in _ensembles(positions, job)]
        of_base = np.nan_to_num(np.concatenate(parts, dtype=float), nan=-np.inf, neginf=-np.inf)
    return Population(positions, values, of_base)


def fitted_guide(state: State, points: HostArray) -> Guide:
    whitening = jax.tree.map(np.asarray, state.model.whitening.pruned())
    law = Independent.of(whitening, state.model.fitted_mixture())
    return Guide(points.astype(float), state.model.axes, law)


def mix(
    rng: np.random.Generator,
    points: Population,
    guides: Sequence[Guide],
    state: State,
    job: Job,
    memory: float,
    costs_allowed: tuple[float, float, float],
) -> Mixed:
    """Move until each coordinate, and the log density, keeps at most `memory` of its start.

    Equal parts of `points` follow a guide each. `costs_allowed` are the least, the most, and
    the most while the log density is among what lags.
    """
    assert state.portfolio is not None
    portfolio = jax.tree.map(np.array, state.portfolio)
    state, prices = replace(state, portfolio=portfolio), costs.prices(state, job)
    low, high = np.quantile(points.statistics, [_TAIL, 1 - _TAIL], axis=0)
    spread = points.statistics.clip(low, high).std(axis=0)
    scale = np.where(spread > 0, spread, np.inf) * np.sqrt(2)
    here = points.statistics.clip(low, high) / scale
    start = here - (centre := here.mean(axis=0))
    left, counts, cost = 1.0 * (spread > 0), np.zeros(len(Move)), 0.0
    travelled = np.zeros(portfolio.gains.shape)
    snapshots, stride = list[Population](), 1
    least, most, utmost = costs_allowed
    while cost < least or (
        left.max() > memory and cost < (utmost if left[-1] > _DENSITY_MEMORY else most)
    ):
        urgency = left.clip(min=0) ** _FOCUS + 1e-9
        # Distance that a move has covered many times over was within a well, and leads nowhere.
        worth = (portfolio.gains / (1 + travelled) ** 2) @ urgency / prices
        move = _next_move(worth, portfolio.credits, prices, may_compile=cost > _EASY)
        points, rates, settings = moved(rng, move, points, guides, state, job)
        there = points.statistics.clip(low, high) / scale
        distances, here = np.square(there - here), there
        end = there - centre
        left = 2 * (start * end).mean(axis=0) / ((start**2 + end**2).mean(axis=0) + 1e-300)

        trust = 0.5 if counts[move] else 1
        portfolio.gains[move] += trust * (distances.mean(axis=0) - portfolio.gains[move])
        travelled[move] += distances.mean(axis=0)
        counts[move], cost = counts[move] + 1, cost + prices[move]
        if move in _PROPOSALS:
            _breed(rng, portfolio.settings[move], settings, distances @ urgency, job.space.dim)
        else:
            state = moves.with_step_size_steered(state, job, rates.mean() - _HMC_ACCEPTANCE)
        kind = "flow_acceptance_rate" if move == Move.JUMP else "local_acceptance_rate"
        state = state.reporting(0, **{kind: rates.mean()})

        if counts.sum() % stride == 0:
            snapshots.append(points)
        if len(snapshots) == 2 * _SNAPSHOTS:
            snapshots, stride = snapshots[1::2], 2 * stride
    snapshots = [x for x in snapshots if x is not points][1 - _SNAPSHOTS :]
    return Mixed(state, [*snapshots, points], float(left.max()), counts, cost)


def sweep(
    rng: np.random.Generator, state: State, job: Job, length: float = 1
) -> tuple[MALAState, HostArray]:
    """Move the chains at the portfolio's frozen rates, times `length`. Their gradients go stale.

    Also gives each chain's mean acceptance of local moves, which is NaN if there were none.
    """
    assert state.portfolio is not None
    guides, local_rates = [fitted_guide(state, state.portfolio.points)], []
    counts = np.floor(length * state.portfolio.rates + rng.random(len(Move))).astype(int)
    if costs.compiles_redraws(state, job):
        share = np.exp(state.portfolio.settings[Move.REDRAW, :, 0].mean())
        # A rung is two steps, which compiled take about as long as one does here.
        ladder = {"num_temperatures": counts[Move.REDRAW], "lowest_temperature": 1}
        walking = state.tuning_with(**ladder, redraw_share=share)
        walking = ladders.move_by_ladder(walking, _turn(rng, job))
        state, counts[Move.REDRAW] = replace(state, chains=walking.chains), 0
    positions, values, scores = map(np.asarray, state.chains)
    points = Population(positions, values.astype(float), np.zeros(len(values)))
    for move in rng.permutation(np.repeat(list(Move), counts)):
        points, rates, _ = moved(rng, Move(move), points, guides, state, job)
        if move != Move.JUMP:
            local_rates.append(rates)
    mean_rates = np.sum(local_rates, axis=0) / np.full(len(values), len(local_rates))
    chains = MALAState(points.positions, points.logdensities.astype(values.dtype), scores)
    return chains, mean_rates.astype(values.dtype)


def moved(
    rng: np.random.Generator,
    move: Move,
    points: Population,
    guides: Sequence[Guide],
    state: State,
    job: Job,
) -> tuple[Population, HostArray, HostArray]:
    """One move of every point. Also gives the chances of acceptance, and any settings used."""
    assert state.portfolio is not None
    if move not in _PROPOSALS:
        return *_by_hmc(rng, costs.LEAPS[move], points, guides, state, job), np.zeros((0, 2))
    count = len(points.positions)
    settings = state.portfolio.settings[move, rng.integers(_SETTINGS, size=count)]
    parts = (np.array_split(x, len(guides)) for x in (points.positions, settings))
    proposed = [_PROPOSALS[move](rng, *part) for part in zip(guides, *parts, strict=True)]
    ends, log_ratios = map(np.concatenate, zip(*proposed, strict=True))
    # A proposal that has no chance, or is NaN, is not the density's business.
    is_usable = (log_ratios > -np.inf) & np.isfinite(ends).all(axis=1)
    there = population_at(np.where(is_usable[:, None], ends, points.positions), state, job)
    log_ratios += there.tempered(state.temperature) - points.tempered(state.temperature)
    rates = np.nan_to_num(np.exp(np.minimum(log_ratios, 0))) * is_usable
    return choose_rows(rng.random(count) < rates, there, points), rates, settings


def _by_hmc(
    rng: np.random.Generator,
    leaps: int,
    points: Population,
    guides: Sequence[Guide],
    state: State,
    job: Job,
) -> tuple[Population, HostArray]:
    ends, rates = [], []
    for guide, part in zip(guides, np.array_split(points.positions, len(guides)), strict=True):
        tuning = (guide.tuning or state.tuning)._replace(step_size=state.tuning.step_size)
        for positions in _ensembles(part, job):
            turn = _turn(rng, job)
            evaluated = map(state.space.cast, evaluate_tempered(state, turn, positions))
            moving = replace(state, chains=MALAState(positions, *evaluated), tuning=tuning)
            chains, info = moves.hamiltonian_moves(moving, turn, leaps)
            ends.append(np.asarray(chains.position))
            rates.append(info.acceptance_rate)
    return population_at(np.concatenate(ends), state, job), np.concatenate(rates)


def _turn(rng: np.random.Generator, job: Job) -> Turn:
    return Turn(rng.integers(2**32, size=2, dtype=np.uint32), job, job.eager)


def _ensembles(positions: HostArray, job: Job) -> list[HostArray]:
    """So that one compiled program serves a population of any size."""
    return np.array_split(positions, -(-len(positions) // job.ensemble_size))


def _next_move(worth: HostArray, credits: HostArray, prices: HostArray, may_compile: bool) -> Move:
    """Moves earn `credits` by their shares of the effort, and the first that can pay goes."""
    is_open = np.isfinite(prices)
    is_open[Move.SHORT_PATH :] &= may_compile or credits[Move.SHORT_PATH :].any()
    worth = is_open * (worth + 1e-300)
    shares = (1 - _EVEN_SHARE) * worth / worth.sum() + _EVEN_SHARE * is_open / is_open.sum()
    waits = np.where(is_open, (prices - credits).clip(min=0) / (shares + 1e-300), np.inf)
    move = Move(int(waits.argmin()))
    credits += shares * waits[move]
    credits[move] = 0
    return move


def _breed(
    rng: np.random.Generator, pool: HostArray, used: HostArray, gains: HostArray, dim: int
) -> None:
    """Settings enter the pool by how far they carried their points, and few if few did."""
    chances = (gains + 1e-300) / (gains + 1e-300).sum()
    count = min(int(1 / (chances @ chances)), len(pool) // 2) if gains.any() else 0
    children = rng.choice(used, count, p=chances) + _MUTATION * rng.normal(size=(count, 2))
    limits = [-np.log(dim), _LOG_SCALES[0]], [0, _LOG_SCALES[1]]
    pool[rng.choice(len(pool), count, replace=False)] = children.clip(*limits)
