"""Flow-matching updates from a buffer of draws."""

from dataclasses import replace
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
import optax
from jaxtyping import Array, Float, PRNGKeyArray

from blackjax_mfm.adaptation.model import Model
from blackjax_mfm.adaptation.options import Options, Training
from blackjax_mfm.adaptation.state import Examples, Trainer
from blackjax_mfm.base import Key, Points, Scalar
from blackjax_mfm.fitting import Scales
from blackjax_mfm.problem import FlatDensity
from blackjax_mfm.runtime import Eager, Placement, Runner, effort

_LEAST_VARIANCE = 0.02  # keeps very narrow regions from taking over the loss
_EARLY_MEMORY = 9  # at first, the average spans the last tenth of the updates
_TIMES, _PAIRS = 16, 8  # a batch is this many times, each with this many antithetic pairs


class Batch(NamedTuple):
    times: Float[Array, " times"]
    points: Float[Array, "times points dim"]
    velocities: Float[Array, "times points dim"]
    emphasis: Float[Array, "times dim"]


def new_trainer(model: Model, options: Options) -> Trainer:
    state = Eager().run(_optimizer_state, options.optimizer, model.weights)
    return Trainer(model.weights, state, np.int32(0), np.ones((), model.whitening.mean.dtype))


def _optimizer_state(optimizer: optax.GradientTransformation, weights: list[Any]) -> Any:
    return optimizer.init(weights)


def update(
    key: Key,
    model: Model,
    trainer: Trainer,
    examples: Examples,
    scales: Scales,
    context: tuple[FlatDensity | None, Placement],
    options: Options,
    runner: Runner,
) -> tuple[Model, Trainer, Scalar]:
    """One step's updates, and their mean loss."""
    learner, training = model.with_weights(model.weights).pruned(), options.recipe.training
    fitted = replace(learner, network=None)
    # Fields that the network only adds to are taken off the batches instead.
    if model.is_steered or model.is_deep:
        fitted = replace(fitted, mixture=None, marginals=None)
    else:
        learner = replace(learner, mixture=None, marginals=None)
    batches = runner.run(_draw_batches, key, fitted, examples, scales, training)
    settings = (*context, options.optimizer, training)
    weights, trainer, loss = runner.run(_descend, learner, trainer, batches, scales, *settings)
    return model.with_weights(weights), trainer, loss


@effort("highest")
def _descend(
    model: Model,
    trainer: Trainer,
    batches: Batch,
    scales: Scales,
    density: FlatDensity | None,
    placement: Placement,
    optimizer: optax.GradientTransformation,
    training: Training,
) -> tuple[list[Any], Trainer, Scalar]:
    def descend(carry: tuple[Any, Trainer], batch: Batch) -> tuple[tuple[Any, Trainer], Scalar]:
        average, (weights, optimizer_state, count, rate) = carry
        batch = placement.split(batch)
        loss, gradient = jax.value_and_grad(_loss)(weights, model, density, batch, scales)
        # One wild batch must not poison the optimiser for good.
        gradient = jax.tree.map(lambda leaf: jnp.where(jnp.isfinite(leaf), leaf, 0), gradient)
        changes, optimizer_state = optimizer.update(gradient, optimizer_state, weights)
        weights = optax.apply_updates(weights, optax.tree.scale(rate, changes))
        memory = jnp.minimum(training.averaging, count / (count + _EARLY_MEMORY)).astype(rate.dtype)
        average = optax.tree.cast_like(
            optax.incremental_update(weights, average, 1 - memory), average
        )
        return (average, Trainer(weights, optimizer_state, count + 1, rate)), loss

    (average, trainer), losses = jax.lax.scan(descend, (model.weights, trainer), batches)
    return average, trainer, losses.mean()


def _loss(
    weights: list[Any], model: Model, density: FlatDensity | None, batch: Batch, scales: Scales
) -> Scalar:
    terms = model.with_weights(weights).fields(density, model.flat_space)
    fields = [terms[0].field] if len(terms) == 1 else terms
    predicted = sum(jax.vmap(jax.vmap(f, (None, 0)))(batch.times, batch.points) for f in fields)
    errors = scales.along_axes(predicted - batch.velocities)
    return jnp.sum(batch.emphasis[:, None] * errors**2, axis=-1).mean()


@effort("medium")
def _draw_batches(
    key: PRNGKeyArray, model: Model, examples: Examples, scales: Scales, training: Training
) -> Batch:
    keys = jax.random.split(jax.random.fold_in(key, 3), training.updates_per_step)
    return jax.vmap(lambda k: _draw_batch(k, model, examples, scales, training))(keys)


def _draw_batch(
    key: PRNGKeyArray, model: Model, examples: Examples, scales: Scales, training: Training
) -> Batch:
    """Points on the path, and the velocity there that the fitted fields leave to the network."""
    uniform_key, noise_key = jax.random.split(key)
    (size, dim), dtype = examples.positions.shape, examples.positions.dtype
    shape = (_TIMES, _PAIRS) if training.reduces_variance else (size, 1)
    uniforms = jax.random.uniform(uniform_key, (shape[0], shape[1] + 1), dtype)
    reference = jax.random.normal(noise_key, (*shape, dim), dtype)
    times, rows = uniforms[:, 0], jnp.arange(size)[:, None]
    if training.reduces_variance:
        times = (times + jnp.arange(_TIMES, dtype=dtype)) / _TIMES
        filled = examples.num_filled
        rows = jnp.minimum((uniforms[:, 1:] * filled).astype(int), filled - 1)

    def at_time(time: Scalar, data: Points, scores: Points, reference: Points) -> Batch:
        (signal, noise), (signal_rate, noise_rate) = model.path.with_rates(time)
        scores = jax.vmap(model.whitening.whiten_score)(data, scores)
        data, _ = jax.vmap(model.whitening.whiten)(data)
        emphasis = jnp.ones(dim, dtype)
        if training.reduces_variance:
            reference = np.array([1, -1], dtype)[:, None, None] * reference
        points = signal * data + noise * reference
        velocities = signal_rate * data + noise_rate * reference
        if training.reduces_variance:
            # Given the point, this control has mean zero (Stein's identity). Its multiple
            # cancels all the noise in the target that comes from within a Gaussian mode.
            control = scales.along_axes(signal * reference + noise * scores)
            width = signal**2 * scales.variance + noise**2
            multiple = (signal_rate * noise - noise_rate * signal) * scales.variance / width
            velocities += scales.from_axes(scales.score_weight * multiple * control)
            # An error matters in proportion to the width of what it displaces.
            emphasis = (signal**2 + noise**2) / (width + signal**2 * _LEAST_VARIANCE)
        points, velocities = points.reshape(-1, dim), velocities.reshape(-1, dim)
        for field in model.fields(None, model.flat_space):
            velocities -= jax.vmap(field, (None, 0))(time, points)
        return Batch(time, points, velocities, emphasis)

    return jax.vmap(at_time)(times, examples.positions[rows], examples.scores[rows], reference)
