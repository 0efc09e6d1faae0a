"""Temper: the geometric path from a base to the target, and the choice of the next temperature."""

from dataclasses import replace
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc.mala import MALAState

from blackjax_mfm.adaptation.job import Job, Turn
from blackjax_mfm.adaptation.state import State, Warmup
from blackjax_mfm.base import Flag, HostArray, Key, Points, Scalar, Vector, namespace, numpy_rng
from blackjax_mfm.exploration import GaussianBase, reseed
from blackjax_mfm.problem import Bounds, Evaluated, FlatDensity, evaluate_batch, with_guards
from blackjax_mfm.runtime import Placement, effort

_LEAST_LOG_RISE = -80  # near the end of float32's range
_RISES, _ROUNDS = 16, 4  # tried at once, and refinements: together they find a rise within 0.2%


class Tempered(eqx.Module):
    """`temperature * target + (1 - temperature) * base`; no base is the paper's flat one."""

    target: FlatDensity
    base: GaussianBase | FlatDensity | None
    temperature: Scalar

    def __call__(self, x: Vector) -> Scalar:
        value = self.temperature * self.target(x)
        if self.base is None:
            return value
        from_base = jax.lax.cond(
            self.temperature < 1, lambda: self._of_base(x), lambda: jnp.zeros_like(value)
        )
        return value + (1 - self.temperature) * from_base

    def _of_base(self, x: Vector) -> Scalar:
        if isinstance(self.base, FlatDensity):
            return self.base(x)
        return self.base(x, self.target.space.bounds)[0]  # type: ignore[misc]


def tempered(state: State, job: Job) -> Tempered:
    return Tempered(job.density, state.base or job.base_density, state.temperature)


def is_unfinished(state: State) -> Flag:
    return state.temperature < 1


def heat(state: State, turn: Turn, *, resample: bool, reseed: bool) -> State:
    """Raise the temperature. With `reseed`, modes left short get chains once it reaches 1."""
    (key, job, runner), positions = turn, state.chains.position
    evaluated = _evaluate_target(turn, positions), evaluate_base(state, turn, positions)
    arguments = key, state.temperature, positions, *evaluated
    chains, temperature = runner.run(heat_step, *arguments, job.options.target_ess, resample)
    state = replace(state, chains=chains, temperature=temperature)
    state = state.reporting(job.ensemble_size, temperature=temperature)

    def reseeded(state: State) -> State:
        return heat(runner.on_host(reseed_modes, state), turn, resample=resample, reseed=False)

    return runner.when(temperature == 1, reseeded, state) if reseed else state


def reseed_modes(state: State) -> State:
    rng, positions = numpy_rng(state.seed, int(state.num_steps)), state.chains.position
    positions = reseed(rng, state.modes.astype(float), np.asarray(positions, float), -np.inf)
    return replace(state, chains=state.chains._replace(position=positions))


def cut_short(run: Warmup, job: Job) -> Warmup:
    """Jump to the target, so that what follows at least has the right invariant law."""
    chains = job.chains_at(run.state.chains.position)
    run = run._replace(reached_temperature=float(run.state.temperature))
    return run.with_state(chains=chains, temperature=np.ones((), job.space.dtype))


def evaluate_tempered(state: State, turn: Turn, points: HostArray) -> tuple[Any, Any]:
    """`tempered` at an ensemble of points, through the programs that `heat` uses."""
    points = state.space.cast(points)
    target = with_guards(*map(np.asarray, _evaluate_target(turn, points)))
    if not is_unfinished(state):
        return target
    base = jax.device_get(evaluate_base(state, turn, points))
    return with_guards(*_blend(state.temperature, target, base))


def _evaluate_target(turn: Turn, points: Points) -> Evaluated:
    return turn.runner.run(evaluate_batch, turn.job.density, turn.job.placement, points)


def evaluate_base(state: State, turn: Turn, points: Points) -> Evaluated:
    if state.base is None and turn.job.base_density is not None:
        return turn.runner.run(_users_base, turn.job.base_density, turn.job.placement, points)
    return turn.runner.run(_own_base, state.base, state.space.bounds, points)


@effort("medium")
def _users_base(base: FlatDensity, placement: Placement, points: Points) -> Evaluated:
    return evaluate_batch(base, placement, points)  # a program of its own, which is not counted


@effort("numpy")
def _own_base(base: GaussianBase | None, bounds: Bounds | None, points: Points) -> Evaluated:
    xp = namespace(points)
    return (
        (xp.zeros_like(points[:, 0]), xp.zeros_like(points))
        if base is None
        else base(points, bounds)
    )


def _blend(temperature: Scalar, target: Evaluated, base: Evaluated) -> Evaluated:
    xp = namespace(*target)
    return jax.tree.map(
        lambda t, b: xp.where(temperature < 1, temperature * t + (1 - temperature) * b, t),
        target,
        base,
    )


@effort("numpy")
def heat_step(
    key: Key,
    temperature: Scalar,
    positions: Points,
    target: Evaluated,
    base: Evaluated,
    target_ess: float,
    resample: bool,
) -> tuple[MALAState, Scalar]:
    """Raise the temperature as far as `target_ess` allows, and restate the chains there."""
    xp, target, base = namespace(positions), with_guards(*target), with_guards(*base)
    raised, weights = next_temperature(temperature, target[0] - base[0], target_ess)
    raised = raised.astype(positions.dtype)
    chains = MALAState(positions, *_blend(raised, target, base))
    if resample:
        offset = numpy_rng(key).random() if xp is np else jax.random.uniform(key)
        parents = resampled(offset, weights, len(positions))
        chains = jax.tree.map(lambda leaf: leaf[parents], chains)
    return chains, raised


def next_temperature(temperature: Scalar, log_ratios: Any, target_ess: float) -> tuple[Any, Any]:
    """The highest that keeps `target_ess` of the points, and their weights there."""
    xp = namespace(log_ratios)
    alive = xp.isfinite(log_ratios)
    log_ratios = xp.where(alive, log_ratios, -np.inf)
    log_ratios = log_ratios - log_ratios.max()

    def weights(log_rises: Any) -> Any:
        return xp.where(alive, xp.exp(xp.exp(log_rises)[..., None] * log_ratios), 0)

    # In logs, because the first rise can be anywhere in the float range.
    room = xp.log1p(-temperature.astype(float))
    log_rise, reach = _LEAST_LOG_RISE, room - _LEAST_LOG_RISE
    for _ in range(_ROUNDS):
        reach = reach / _RISES
        tried = weights(log_rise + reach * np.arange(1, _RISES + 1))
        sizes = tried.sum(axis=1) ** 2 / (tried**2).sum(axis=1)
        log_rise += reach * (sizes >= target_ess * alive.sum()).sum()
    raised = xp.where(log_rise >= room, 1, xp.minimum(temperature + xp.exp(log_rise), 1))
    return raised, weights(xp.minimum(log_rise, room))


def resampled(offset: Any, weights: Any, count: int) -> Any:
    """Rows by systematic resampling, from a uniform `offset`. They keep their order."""
    xp, totals = namespace(weights), weights.cumsum()
    rows = xp.searchsorted(totals, (np.arange(count) + offset) / count * totals[-1])
    # Rounding can pick a row at either end that has no weight.
    rows = xp.minimum(rows, len(weights) - 1)
    return xp.where(weights[rows] > 0, rows, weights.argmax())
