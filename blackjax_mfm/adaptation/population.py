"""Temper a population (sequential Monte Carlo), and fit the flow to it at the target.

It closes in from outside, so that tails are there from the start. It starts as small as the
ensemble, and doubles for as long as it is slow to mix.
"""

from dataclasses import replace

import jax
import numpy as np
from blackjax.mcmc.mala import MALAState

from blackjax_mfm.adaptation import costs, shaping
from blackjax_mfm.adaptation.inheriting import inherited
from blackjax_mfm.adaptation.job import Job, Turn
from blackjax_mfm.adaptation.portfolio import Mixed, fitted_guide, mix, new_portfolio, population_at
from blackjax_mfm.adaptation.proposals import Guide, Independent
from blackjax_mfm.adaptation.state import Move, Phase, Population, State, Warmup
from blackjax_mfm.adaptation.tempering import evaluate_tempered, next_temperature, resampled
from blackjax_mfm.base import HostArray, choose_rows, numpy_rng
from blackjax_mfm.diagnostics import bridge_estimate, effective_fraction
from blackjax_mfm.exploration import reseed
from blackjax_mfm.flows import Whitening
from blackjax_mfm.kernels import Preconditioner

# The Gaussians at the modes leave a population little to find if their ESS is above the first,
# times the second for each dimension, down to the third.
_FITTING_ESS = 0.9, 0.975, 0.2
_POINTS_A_COST = 32  # the population doubles while it has fewer, for each evaluation of a stage
_BEARABLE_COST = 32  # so many of those do not count where evaluations are dear
_GUIDE_POINTS, _GUIDE_VALUES = 4096, 2**18
_DRAWS_A_POINT = 8  # at most, for a fit

# The memory that may be left, and the most evaluations a point: at a temperature; before the
# first fit, after which moves are better; before a later one; and in the pilot that sizes a draw.
_STAGE, _FIRST_ROUND, _ROUND, _PILOT = (0.5, 64), (0.3, 32), (0.3, 128), (0.2, 512)
_LONGEST_STAGE = 4  # times its ceiling, while the log density lags: it sets the next weights
_FEWEST_MOVES = 4  # in each of these, and in a draw unless evaluations are dear
_DRAW_MEMORY = 0.55  # three draws in ten are then effective
# Points linger in a tail that the law lacks, and are too few for the pilot to see. So a draw has
# this many moves at least if the log weights' variance is 1 or more, and fewer in proportion.
_TAIL_MOVES = 48
_LEAST_LOCAL_RATE = 0.125  # where evaluations are dear; it frees a chain from a thin tail


def is_moving(state: State) -> bool:
    return not Phase.SHAPING.is_past(state)


def step(state: State, turn: Turn) -> State:
    """A rise in temperature; or, at the target, a round of moves and a fit."""
    rng, job = numpy_rng(turn.key, 5), turn.job
    if state.population is None:
        state = _gathered(rng, state, job)
        assert state.portfolio is not None
        is_dear = state.temperature < 1 and not state.portfolio.is_easy
        if is_dear and (warm := inherited(state, job)):
            return _heated(rng, warm, turn, target_ess=0)
    if state.temperature < 1:
        return _heated(rng, state, turn, job.options.target_ess)
    # The search may have left draws of its own.
    if not (Phase.TEMPERING.is_current(state) and state.buffer.num_pushes):
        state = _with_fresh_draws(rng, state, job)
    return shaping.refitted(state, job)


def is_over(run: Warmup) -> bool:
    return is_unplanned(run) and not is_moving(run.state)


def is_unplanned(run: Warmup) -> bool:
    return run.state.population is not None


def plan(run: Warmup, job: Job) -> Warmup:
    """A pilot with the final law sets the moves of a draw. Then the chains take over."""
    rng, state = numpy_rng(run.key, 16), run.state
    points = _latest(state)
    guide = fitted_guide(state, _guide_points(rng, state))
    state, snapshots, memory, counts, cost = _mixed(rng, points, [guide], state, job, _PILOT)
    assert state.portfolio is not None
    # A draw ends with a flow move in any case, which does about as much as a jump.
    wanted = _DRAW_MEMORY / max(1 - state.portfolio.gains[Move.JUMP].min(), _DRAW_MEMORY)
    needed = cost * abs(np.log(wanted) / np.log(np.clip(memory, 1e-9, 1 - 1e-9)))
    misfit = np.nan_to_num(
        np.var(points.logdensities - guide.law.log_prob(points.positions)), nan=1
    )
    least = np.clip(_TAIL_MOVES * misfit, _FEWEST_MOVES / 2, _TAIL_MOVES)
    least = 0 if job.meter.is_thrifty else least
    rates = counts / cost * np.clip(needed, least, costs.longest_draw(job))
    local = _LEAST_LOCAL_RATE if job.meter.is_thrifty else 1
    rates[Move.DIFFERENCE] = max(rates[Move.DIFFERENCE], local)

    portfolio = state.portfolio._replace(rates=rates, points=state.space.cast(guide.points))
    portfolio = portfolio._replace(preconditioners=portfolio.preconditioners[:0])
    state = _with_snapshots(state, snapshots, job)
    return run._replace(state=replace(state, population=None, portfolio=portfolio))


def with_modes_seeded(rng: np.random.Generator, state: State, job: Job, log_z: float) -> State:
    """Points for the listed modes that are short of their share of the evidence `log_z`."""
    points = _latest(state)
    positions = reseed(rng, state.modes.astype(float), points.positions.astype(float), log_z)
    rows = (positions != points.positions).any(axis=1)
    seeded = jax.tree.map(np.array, points)
    for whole, part in zip(seeded, population_at(positions[rows], state, job), strict=True):
        whole[rows] = part
    return _with_snapshots(state, [choose_rows(np.isfinite(seeded[1]), seeded, points)], job)


def _gathered(rng: np.random.Generator, state: State, job: Job) -> State:
    points = population_at(np.asarray(state.chains.position), state, job)
    enough = max(_FITTING_ESS[0] * _FITTING_ESS[1] ** job.space.dim, _FITTING_ESS[2])
    is_easy = np.bool_(state.modes.complete and _fit_of_modes(rng, state, job) > enough)
    portfolio = new_portfolio(rng, points.positions[:0])._replace(is_easy=is_easy)
    return _with_snapshots(replace(state, portfolio=portfolio), [points], job)


def _fit_of_modes(rng: np.random.Generator, state: State, job: Job) -> float:
    modes, evaluate = state.modes.astype(float).main(), job.evaluator()
    points = modes.draw(rng, rng.choice(modes.size, evaluate.sparing(1024), p=modes.shares))
    return effective_fraction(evaluate.values(points) - modes.mixture().log_prob(points))


def _heated(rng: np.random.Generator, state: State, turn: Turn, target_ess: float) -> State:
    assert state.population is not None and state.portfolio is not None
    job, past, learnt = turn.job, state.population, state.portfolio
    log_ratios = past.logdensities - past.base_logdensities
    temperature, weights = next_temperature(state.temperature, log_ratios.ravel(), target_ess)
    temperature = state.space.cast(temperature)
    weights = weights.reshape(log_ratios.shape)
    gain = np.log(weights.mean()) + (temperature - state.temperature) * log_ratios.max()
    state = replace(state, log_evidence=state.space.cast(state.log_evidence + gain))
    guides = _crossed_guides(rng, state, weights)
    state = replace(state, temperature=temperature).reporting(0, temperature=temperature)

    size = weights.shape[1]
    cost = learnt.latest_cost - _BEARABLE_COST * bool(job.meter.is_thrifty)
    is_slow = size < max(_POINTS_A_COST * cost, 2 * job.ensemble_size)
    may_grow = 2 * size <= costs.largest_population(job) and not learnt.is_easy
    size *= 2 if is_slow and may_grow else 1
    # Point by point, so that relatives stay side by side and in the same half.
    rows = resampled(rng.random(), weights.T.ravel(), size)
    points = Population._make(x.swapaxes(0, 1).reshape(-1, *x.shape[2:])[rows] for x in past)
    if temperature == 1:
        points = points._replace(base_logdensities=np.zeros(size))
    if job.has_cheap_gradients and not learnt.is_easy:
        state = _preconditioned(state, guides, turn)

    state, snapshots, _, _, cost = _mixed(rng, points, guides, state, job, _STAGE)
    assert state.portfolio is not None
    state = replace(state, portfolio=state.portfolio._replace(latest_cost=np.float64(cost)))
    state = _with_snapshots(state, snapshots, job)
    if temperature < 1:
        return state
    # A bridge to a poor law falls far short, and the listed modes would then pass for the whole.
    log_z = np.fmax(_rough_evidence(rng, snapshots[-1], guides, job), state.log_evidence)
    return with_modes_seeded(rng, state, job, float(log_z))


def _preconditioned(state: State, guides: list[Guide], turn: Turn) -> State:
    """Gives each guide its own tuning. One fitted to a point itself would hold it in any neck."""
    assert state.portfolio is not None
    former, fitted = state.portfolio.preconditioners, []
    for index, guide in enumerate(guides):
        tuning = state.tuning
        if len(former):
            tuning = tuning._replace(preconditioner=Preconditioner(*former[index]))
        rows = np.linspace(0, len(guide.points) - 1, turn.job.ensemble_size).astype(int)
        some = state.space.cast(guide.points[rows])
        chains = MALAState(some, *evaluate_tempered(state, turn, some))
        tuning = shaping.precondition(replace(state, chains=chains, tuning=tuning), turn).tuning
        guide.tuning = tuning = jax.device_get(tuning)
        fitted.append(tuning.preconditioner)
    portfolio = state.portfolio._replace(preconditioners=np.array(fitted))
    return replace(state, tuning=tuning, portfolio=portfolio)


def _rough_evidence(
    rng: np.random.Generator, points: Population, guides: list[Guide], job: Job
) -> float:
    """Of the part of the target that the population has reached."""
    half, law = len(points.positions) // 2, guides[0].law
    draws, log_probs = law.draw(rng, half)
    visited = points.logdensities[:half] - law.log_prob(points.positions[:half])
    return bridge_estimate(job.evaluator().values(draws) - log_probs, visited[:, None])[0]


def _with_fresh_draws(rng: np.random.Generator, state: State, job: Job) -> State:
    """Move the population, and put its draws in the buffer."""
    points, dim, found = _latest(state), state.space.dim, list[Population]()
    size = len(points.positions)
    assert state.portfolio is not None
    limits = _FIRST_ROUND if Phase.TEMPERING.is_current(state) else _ROUND
    if Phase.TEMPERING.is_current(state):
        guides = _crossed_guides(rng, state, np.ones((1, size)))
        for guide in guides if state.portfolio.is_easy else ():
            law = state.modes.astype(float).main().mixture()
            guide.fitted = Independent.of(Whitening(*np.zeros((2, dim))), law)
    else:
        guides = [fitted_guide(state, _guide_points(rng, state))]
    while len(found) * size < min(shaping.fit_points(dim), _DRAWS_A_POINT * max(size, dim)):
        state, snapshots, *_ = _mixed(rng, points, guides, state, job, limits)
        points, found = snapshots[-1], found + snapshots
    positions, values, _ = map(np.concatenate, zip(*found, strict=True))
    scores = job.evaluator()(positions)[1] if job.has_cheap_gradients else 0 * positions
    buffer = state.buffer.refilled((positions, scores, values), job.ensemble_size)
    return _with_snapshots(replace(state, buffer=buffer), snapshots, job)


def _mixed(
    rng: np.random.Generator,
    points: Population,
    guides: list[Guide],
    state: State,
    job: Job,
    limits: tuple[float, float],
) -> Mixed:
    assert state.portfolio is not None
    (memory, most), least, portfolio = limits, _FEWEST_MOVES, state.portfolio
    is_weighed = limits is _STAGE and not job.meter.is_thrifty
    utmost = most * costs.patience(job, _LONGEST_STAGE if is_weighed else 1)
    most *= costs.patience(job)
    if portfolio.is_easy and limits is _STAGE:
        utmost = most = least = _FEWEST_MOVES // (1 + bool(job.meter.is_thrifty))
    # New guides may suit jumps better than the last did.
    gains = np.concatenate([np.ones_like(portfolio.gains[:1]), portfolio.gains[1:]])
    state = replace(state, portfolio=portfolio._replace(gains=gains))
    allowed = least, most * job.options.effort, utmost * job.options.effort
    return mix(rng, points, guides, state, job, memory, allowed)


def _crossed_guides(rng: np.random.Generator, state: State, weights: HostArray) -> list[Guide]:
    """Each half follows the other. A fit to a point itself would drive it out of any tail."""
    assert state.population is not None
    guides, positions = [], state.population.positions[-len(weights) :]
    for rows in reversed(np.array_split(np.arange(weights.shape[1]), 2)):
        rows = rows if weights[:, rows].any() else np.arange(weights.shape[1])
        own = weights[:, rows].ravel()
        picks = resampled(rng.random(), own, min(len(own), _GUIDE_POINTS))
        points = positions[:, rows].reshape(len(own), -1)[picks]
        guides.append(Guide(points.astype(float), state.model.axes))
    return guides


def _guide_points(rng: np.random.Generator, state: State) -> HostArray:
    draws = shaping.draws_to_fit(state).positions
    count = min(len(draws), _GUIDE_POINTS, _GUIDE_VALUES // state.space.dim)
    return rng.choice(draws, count, replace=False)


def _latest(state: State) -> Population:
    assert state.population is not None
    return Population._make(part[-1] for part in state.population)


def _with_snapshots(state: State, snapshots: list[Population], job: Job) -> State:
    """The chains are a sample of the last, and their gradients are stale."""
    positions, values, _ = (x[:: len(x) // job.ensemble_size] for x in snapshots[-1])
    chains = MALAState(positions, state.space.cast(values), np.zeros_like(positions))
    population = Population._make(map(np.stack, zip(*snapshots, strict=True)))
    return replace(state, population=population, chains=chains)
