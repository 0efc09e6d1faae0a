"""The geometric path from a base to the target, and the choice of the next temperature."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from blackjax.mcmc.mala import MALAState
from blackjax.smc import ess, resampling, solver
from jaxtyping import Array, Float, PRNGKeyArray

from blackjax_mfm.adaptation.execution import Placement
from blackjax_mfm.base import HostArray, Scalar, Vector
from blackjax_mfm.problem.density import FlatDensity
from blackjax_mfm.problem.evaluator import Evaluated, with_guards
from blackjax_mfm.problem.guard import guarded


class GaussianBase(eqx.Module):
    mean: Vector
    inverse_factor: Float[Array, "dim dim"]

    def __call__(self, x: Vector) -> Scalar:
        return -jnp.sum(jnp.square(self.inverse_factor @ (x - self.mean))) / 2


class Tempered(eqx.Module):
    """`temperature * target + (1 - temperature) * base`; no base is the paper's flat one."""

    target: FlatDensity
    base: GaussianBase | FlatDensity | None
    temperature: Scalar

    def __call__(self, x: Vector) -> Scalar:
        value = self.temperature * self.target(x)
        if self.base is None:
            return value
        base = self.base
        from_base = jax.lax.cond(
            self.temperature < 1, lambda: base(x), lambda: jnp.zeros_like(value)
        )
        return value + (1 - self.temperature) * from_base


def covering_gaussian(
    landmarks: HostArray, factor: HostArray, crowded: bool
) -> tuple[HostArray, HostArray]:
    """The mean and factor of a Gaussian wider than `landmarks`, each blurred by `factor`.

    If `crowded`, they are only some of many modes, and their correlations are not trusted.
    """
    dim = len(factor)
    mean = landmarks.mean(axis=0)
    offsets = (landmarks - mean).T / np.sqrt(len(landmarks))
    columns = [factor, offsets]
    if crowded:
        columns = [factor, offsets / 2, np.diag(np.linalg.norm(offsets, axis=1))]
    # QR sums the covariances without squaring their condition numbers.
    combined = np.transpose(np.linalg.qr(np.concatenate(columns, axis=1).T, mode="r"))
    # The number of stages grows as sqrt(dim) times the log of the widening.
    return mean, combined * np.sqrt(1 + 8 / np.sqrt(dim))


def heat_step(
    key: PRNGKeyArray,
    base_density: GaussianBase | FlatDensity | None,
    temperature: Scalar,
    placement: Placement,
    positions: Float[Array, "chains dim"],
    target: Evaluated,
    target_ess: float,
    resample: bool,
) -> tuple[MALAState, Scalar]:
    """Raise the temperature as far as `target_ess` allows, and restate the chains there."""
    target = with_guards(target)
    base = jax.tree.map(jnp.zeros_like, target)
    if base_density is not None:
        base = placement.map(jax.value_and_grad(guarded(base_density)), positions)
    log_ratios = jnp.where(jnp.isfinite(target[0] - base[0]), target[0] - base[0], -jnp.inf)
    log_ratios = log_ratios - log_ratios.max()
    alive = jnp.isfinite(log_ratios)

    def log_weights(log_rise: Scalar) -> Float[Array, " chains"]:
        return jnp.where(alive, jnp.exp(log_rise) * log_ratios, -jnp.inf)

    # In logs, because the first rise can be anywhere in the float range.
    room, least = jnp.log1p(-temperature.astype(float)), jnp.asarray(-80, float)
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
