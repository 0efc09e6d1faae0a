"""Temper: the geometric path from a base to the target, and the choice of the next temperature."""

from dataclasses import replace

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc.mala import MALAState
from blackjax.smc import ess, resampling, solver
from jaxtyping import Array, Float, PRNGKeyArray

from blackjax_mfm.adaptation.job import Job, Turn
from blackjax_mfm.adaptation.state import State, Warmup
from blackjax_mfm.base import Flag, Scalar, Vector, numpy_rng
from blackjax_mfm.exploration import GaussianBase, reseed
from blackjax_mfm.problem import Evaluated, FlatDensity, evaluate_batch, guarded, with_guards
from blackjax_mfm.runtime import Placement

_LEAST_LOG_RISE = -80  # near the end of float32's range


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
            self.temperature < 1, lambda: self.of_base(x), lambda: jnp.zeros_like(value)
        )
        return value + (1 - self.temperature) * from_base

    def of_base(self, x: Vector) -> Scalar:
        if isinstance(self.base, GaussianBase):
            return self.base(x, self.target.space.bounds)
        return jnp.zeros((), x.dtype) if self.base is None else self.base(x)


def tempered(state: State, job: Job) -> Tempered:
    return Tempered(job.density, state.base or job.base_density, state.temperature)


def is_unfinished(state: State) -> Flag:
    return state.temperature < 1


def heat(state: State, turn: Turn, *, resample: bool, reseed: bool) -> State:
    """Raise the temperature. With `reseed`, modes left short get chains once it reaches 1."""
    (key, job, runner), positions = turn, state.chains.position
    target = runner.run(evaluate_batch, job.density, job.placement, positions)
    arguments = key, tempered(state, job), job.placement, positions, target
    chains, temperature = runner.run(heat_step, *arguments, job.options.target_ess, resample)
    state = replace(state, chains=chains, temperature=temperature)
    state = state.reporting(job.ensemble_size, temperature=temperature)

    def reseeded(state: State) -> State:
        return heat(runner.on_host(reseed_modes, state), turn, resample=resample, reseed=False)

    return runner.when(temperature == 1, reseeded, state) if reseed else state


def reseed_modes(state: State) -> State:
    assert state.tuning.preconditioner is not None
    positions, values, scores = (np.asarray(part, float) for part in state.chains)
    factor, dim = np.asarray(state.tuning.preconditioner.factor, float), positions.shape[1]
    # The volume around a chain is that of the Gaussian which would have scores as long as its own.
    log_widths = -np.log(np.square(scores @ factor).mean(axis=1) + 1e-300) / 2
    log_widths += np.log(2 * np.pi * np.e) / 2
    log_masses = values + np.linalg.slogdet(factor)[1] + dim * log_widths
    rng = numpy_rng(state.seed, int(state.num_steps))
    positions = reseed(rng, state.modes.astype(float), positions, log_masses)
    return replace(state, chains=state.chains._replace(position=positions))


def cut_short(run: Warmup, job: Job) -> Warmup:
    """Jump to the target, so that what follows at least has the right invariant law."""
    positions, dtype, evaluate = run.state.chains.position, job.space.dtype, job.evaluator()
    chains = MALAState(positions, *(x.astype(dtype) for x in evaluate(np.asarray(positions))))
    run = run._replace(reached_temperature=float(run.state.temperature))
    return run.with_state(chains=chains, temperature=np.ones((), dtype))


def heat_step(
    key: PRNGKeyArray,
    density: Tempered,
    placement: Placement,
    positions: Float[Array, "chains dim"],
    target: Evaluated,
    target_ess: float,
    resample: bool,
) -> tuple[MALAState, Scalar]:
    """Raise the temperature as far as `target_ess` allows, and restate the chains there."""
    target = with_guards(*target)
    temperature = density.temperature
    base = placement.map(jax.value_and_grad(guarded(density.of_base)), positions)
    log_ratios = jnp.where(jnp.isfinite(target[0] - base[0]), target[0] - base[0], -jnp.inf)
    log_ratios = log_ratios - log_ratios.max()
    alive = jnp.isfinite(log_ratios)

    def log_weights(log_rise: Scalar) -> Float[Array, " chains"]:
        return jnp.where(alive, jnp.exp(log_rise) * log_ratios, -jnp.inf)

    # In logs, because the first rise can be anywhere in the float range.
    room, least = jnp.log1p(-temperature.astype(float)), jnp.asarray(_LEAST_LOG_RISE, float)
    log_rise = solver.dichotomy(
        lambda rise: ess.log_ess(log_weights(rise)) - jnp.log(target_ess * alive.sum()), least, room
    )
    log_rise = jnp.where(jnp.isnan(log_rise), least, log_rise)
    raised = jnp.where(log_rise >= room, 1, jnp.minimum(temperature + jnp.exp(log_rise), 1))
    raised = raised.astype(positions.dtype)
    mixed = jax.tree.map(
        lambda t, b: jnp.where(raised < 1, raised * t + (1 - raised) * b, t), target, base
    )
    chains = MALAState(positions, *mixed)
    if resample:
        weights = jax.nn.softmax(log_weights(log_rise))
        parents = resampling.systematic(key, weights, len(positions))
        # Rounding in the cumulative sum can pick a last chain that has no weight.
        parents = jnp.where(alive[parents], parents, jnp.argmax(log_ratios))
        chains = jax.tree.map(lambda leaf: leaf[parents], chains)
    return chains, raised
