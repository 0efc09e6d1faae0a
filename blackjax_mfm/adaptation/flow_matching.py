"""Flow-matching updates from a buffer of draws."""

import dataclasses
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, Int, PRNGKeyArray

from blackjax_mfm.adaptation.execution import Placement, Runner, effort
from blackjax_mfm.adaptation.model import Model
from blackjax_mfm.adaptation.options import Options, Recipe
from blackjax_mfm.base import Points, Scalar, Vector
from blackjax_mfm.problem.density import FlatDensity

_LEAST_VARIANCE = 0.02  # keeps very narrow regions from taking over the loss
_TIMES, _PAIRS = 16, 8  # a batch is this many times, each with this many antithetic pairs


class Trainer(NamedTuple):
    """`weights` are the optimiser's; the model's are their running average."""

    weights: list[Any]
    optimizer_state: optax.OptState
    num_updates: Int[Array, ""]
    rate: Scalar  # multiplies the optimiser's updates


class Scales(NamedTuple):
    """Along each of `axes`, the variance within modes and whether the score can be used."""

    variance: Vector
    score_weight: Vector
    axes: Float[Array, "dim dim"] | None  # None: the white coordinates themselves

    def along_axes(self, vectors: Array) -> Array:
        return vectors if self.axes is None else vectors @ self.axes

    def from_axes(self, vectors: Array) -> Array:
        return vectors if self.axes is None else vectors @ self.axes.T


class Examples(NamedTuple):
    """The first `num_filled` rows are filled."""

    positions: Points
    scores: Points
    num_filled: Int[Array, ""]


class Batch(NamedTuple):
    times: Float[Array, " times"]
    points: Float[Array, "times points dim"]
    velocities: Float[Array, "times points dim"]
    emphasis: Float[Array, "times dim"]


def train(
    key: PRNGKeyArray,
    model: Model,
    trainer: Trainer,
    examples: Examples,
    scales: Scales,
    density: FlatDensity | None,
    placement: Placement,
    options: Options,
    runner: Runner,
) -> tuple[Model, Trainer, Scalar]:
    """One step's updates, and their mean loss."""
    model = dataclasses.replace(model, is_trained=model.is_trained | True)
    batches = runner.run(_draw_batches, key, model.pruned(), examples, scales, options.recipe)
    settings = (density, placement, options.optimizer, options.recipe)
    # The batches have the fitted fields taken off already.
    learner = dataclasses.replace(model, mixture=None, marginals=None)
    weights, trainer, loss = runner.run(_descend, learner, trainer, batches, scales, *settings)
    network = dataclasses.replace(model.network, weights=weights)
    return dataclasses.replace(model, network=network), trainer, loss


@effort("high")
def _descend(
    model: Model,
    trainer: Trainer,
    batches: Batch,
    scales: Scales,
    density: FlatDensity | None,
    placement: Placement,
    optimizer: optax.GradientTransformation,
    recipe: Recipe,
) -> tuple[list[Any], Trainer, Scalar]:
    def update(carry: tuple[Any, Trainer], batch: Batch) -> tuple[tuple[Any, Trainer], Scalar]:
        average, (weights, optimizer_state, count, rate) = carry
        batch = placement.split(batch)
        loss, gradient = jax.value_and_grad(_loss)(weights, model, density, batch, scales)
        # One wild batch must not poison the optimiser for good.
        gradient = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), gradient)
        changes, optimizer_state = optimizer.update(gradient, optimizer_state, weights)
        weights = optax.apply_updates(weights, optax.tree.scale(rate, changes))
        memory = jnp.minimum(recipe.averaging, count / (count + 9)).astype(rate.dtype)
        average = optax.tree.cast_like(
            optax.incremental_update(weights, average, 1 - memory), average
        )
        return (average, Trainer(weights, optimizer_state, count + 1, rate)), loss

    (average, trainer), losses = jax.lax.scan(update, (model.network.weights, trainer), batches)
    return average, trainer, losses.mean()


def _loss(
    weights: list[Any], model: Model, density: FlatDensity | None, batch: Batch, scales: Scales
) -> Scalar:
    model = dataclasses.replace(model, network=dataclasses.replace(model.network, weights=weights))
    field = model.network_field(density, model.flat_space)
    predicted = jax.vmap(jax.vmap(field, (None, 0)))(batch.times, batch.points)
    errors = scales.along_axes(predicted - batch.velocities)
    return jnp.sum(batch.emphasis[:, None] * errors**2, axis=-1).mean()


@effort("medium")
def _draw_batches(
    key: PRNGKeyArray, model: Model, examples: Examples, scales: Scales, recipe: Recipe
) -> Batch:
    keys = jax.random.split(jax.random.fold_in(key, 3), recipe.updates_per_step)
    return jax.vmap(lambda k: _draw_batch(k, model, examples, scales, recipe))(keys)


def _draw_batch(
    key: PRNGKeyArray, model: Model, examples: Examples, scales: Scales, recipe: Recipe
) -> Batch:
    """Points on the path, and the velocity there that the fitted fields leave to the network."""
    uniform_key, noise_key = jax.random.split(key)
    (size, dim), dtype = examples.positions.shape, examples.positions.dtype
    shape = (_TIMES, _PAIRS) if recipe.reduces_variance else (size, 1)
    uniforms = jax.random.uniform(uniform_key, (shape[0], shape[1] + 1), dtype)
    reference = jax.random.normal(noise_key, (*shape, dim), dtype)
    times, rows = uniforms[:, 0], jnp.arange(size)[:, None]
    if recipe.reduces_variance:
        times = (times + jnp.arange(_TIMES, dtype=dtype)) / _TIMES
        filled = examples.num_filled
        rows = jnp.minimum((uniforms[:, 1:] * filled).astype(int), filled - 1)

    def at_time(time: Scalar, data: Points, scores: Points, reference: Points) -> Batch:
        (signal, noise), (signal_rate, noise_rate) = model.path.with_rates(time)
        scores = jax.vmap(model.whitening.whiten_score)(data, scores)
        data, _ = jax.vmap(model.whitening.whiten)(data)
        emphasis = jnp.ones(dim, dtype)
        if recipe.reduces_variance:
            reference = np.array([1, -1], dtype)[:, None, None] * reference
        points = signal * data + noise * reference
        velocities = signal_rate * data + noise_rate * reference
        if recipe.reduces_variance:
            # Given the point, this control has mean zero (Stein's identity). Its multiple
            # cancels all the noise in the target that comes from within a Gaussian mode.
            control = scales.along_axes(signal * reference + noise * scores)
            width = signal**2 * scales.variance + noise**2
            multiple = (signal_rate * noise - noise_rate * signal) * scales.variance / width
            velocities += scales.from_axes(scales.score_weight * multiple * control)
            # An error matters in proportion to the width of what it displaces.
            emphasis = (signal**2 + noise**2) / (width + signal**2 * _LEAST_VARIANCE)
        points, velocities = points.reshape(-1, dim), velocities.reshape(-1, dim)
        for field in model.fitted_fields():
            velocities -= jax.vmap(field, (None, 0))(time, points)
        return Batch(time, points, velocities, emphasis)

    return jax.vmap(at_time)(times, examples.positions[rows], examples.scores[rows], reference)
