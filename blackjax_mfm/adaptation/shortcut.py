"""A flow whose network is off has a known law, so moves through it need no ODE.

The law is a Gaussian mixture behind the whitening. A component and a reference vector stand for
a point: the way out takes the component by its weight, and the way back by its share of the
density at the point. With the log-determinant below, a Metropolis test in reference space is exact.
"""

import dataclasses
import math
from typing import Any

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int, PRNGKeyArray

from blackjax_mfm.adaptation.execution import Placement, effort
from blackjax_mfm.adaptation.model import Model
from blackjax_mfm.base import HostArray, Points, Scalar, Vector, numpy_rng
from blackjax_mfm.flows.mixture_field import MixtureField
from blackjax_mfm.flows.whitening import Whitening


def draw_choices(key: PRNGKeyArray, model: Model, shape: int | tuple[int, ...]) -> HostArray:
    return (1 - numpy_rng(key).random(shape)).astype(model.whitening.mean.dtype)


@effort("medium")
def jump(
    whitening: Whitening,
    mixture: MixtureField | None,
    placement: Placement,
    tail_weight: Scalar,
    backward: Bool[Array, ""],
    points: Points,
    choices: Float[Array, " points"],
) -> Any:
    """Ends, log-determinants, and the choices that take the same components on the way out.

    Each choice is uniform on (0, 1], and picks its point's component. With no `tail_weight`, the
    law is the flow's own.
    """
    mixture = mixture and _with_wide_copies(mixture, tail_weight)

    def one(point: Vector, choice: Scalar) -> tuple[Vector, Scalar, Scalar]:
        def between(start: Vector) -> tuple[Vector, Scalar]:
            nonlocal choice
            log_det = jnp.zeros((), start.dtype)
            if mixture is not None:
                start, log_det, choice = _through_mixture(mixture, backward, start, choice)
            return start, log_det

        return *whitening.around(between, point, backward), choice

    return placement.map(one, points, choices)


def _with_wide_copies(mixture: MixtureField, share: Scalar) -> MixtureField:
    """Give `share` of the weight to wider copies of the components, mostly of the outer ones.

    A solve takes far reference draws past the outermost components, and so finds where the target
    goes on. Here such draws mostly land among other components, and the copies do that job.
    """
    log_weights = jax.nn.log_softmax(mixture.log_weights)
    outer = jax.nn.log_softmax(log_weights + 2 * jnp.log1p(jnp.square(mixture.means).sum(1)))
    widening = math.log1p(2 / math.sqrt(mixture.means.shape[1]))
    return dataclasses.replace(
        mixture,
        log_weights=jnp.concatenate([log_weights + jnp.log1p(-share), outer + jnp.log(share)]),
        means=jnp.tile(mixture.means, (2, 1)),
        log_scales=jnp.concatenate([mixture.log_scales, mixture.log_scales + widening]),
        axes=jnp.tile(mixture.axes, (2, 1, 1)),
    )


def _through_mixture(
    mixture: MixtureField, backward: Bool[Array, ""], start: Vector, choice: Scalar
) -> tuple[Vector, Scalar, Scalar]:
    size, dim = mixture.means.shape
    rotation = mixture.axes.transpose(1, 0, 2).reshape(dim, size * dim)
    means = jnp.einsum("kd,kda->ka", mixture.means, mixture.axes)
    scales, log_weights = jnp.exp(mixture.log_scales), jax.nn.log_softmax(mixture.log_weights)
    log_heights, weights = log_weights - mixture.log_scales.sum(1), jnp.exp(log_weights)

    outward = _pick(weights, choice)
    placed = jnp.where((jnp.arange(size) == outward)[:, None], means + scales * start, 0)
    white = jnp.where(backward, start, rotation @ placed.ravel())
    references = ((white @ rotation).reshape(size, dim) - means) / scales
    log_shares = jax.nn.log_softmax(log_heights - jnp.square(references).sum(1) / 2)
    component = jnp.where(backward, _pick(jnp.exp(log_shares), choice), outward)
    # This is log(reference density / mixture density), in a form that cannot cancel in the tails.
    log_det = (log_shares - log_heights)[component]
    return (
        jnp.where(backward, references[component], white),
        jnp.where(backward, -log_det, log_det),
        (jnp.cumsum(weights) - weights / 2)[component],
    )


def _pick(shares: Float[Array, " components"], choice: Scalar) -> Int[Array, ""]:
    totals = jnp.cumsum(shares)
    return jnp.sum(totals < choice * totals[-1])
