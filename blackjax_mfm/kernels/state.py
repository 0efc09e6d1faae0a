"""The state that flow kernels share, and the two ways a flow move builds one."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jaxtyping import Array, Bool, PRNGKeyArray, PyTree

from blackjax_mfm.base import Count, LogDensityFn, Scalar, Vector
from blackjax_mfm.flows import Flow
from blackjax_mfm.problem import Space, as_floats, differentiable, guarded
from blackjax_mfm.runtime import usual_promotion


class Preimage(NamedTuple):
    """The last solve: the flow takes `reference` to `flat_position`, with this `log_det`."""

    flat_position: Vector
    reference: Vector
    log_det: Scalar


class FlowState(NamedTuple):
    """A MALA state that remembers its preimage. It belongs to one log density and one flow."""

    position: PyTree
    logdensity: Scalar
    logdensity_grad: PyTree
    preimage: Preimage

    @property
    def pullback_logdensity(self) -> Scalar:
        """The target's log density at the reference vector; NaN after a failed solve."""
        return self.logdensity + self.preimage.log_det


class FlowInfo(NamedTuple):
    """`failed_solves` counts solves that gave no finite answer; each was a rejection."""

    acceptance_rate: Scalar
    is_accepted: Bool[Array, ""]
    failed_solves: Count


Kernel = Callable[..., tuple[Any, FlowInfo]]


@usual_promotion()
def init_state(position: PyTree, logdensity_fn: LogDensityFn) -> FlowState:
    """A state whose preimage is solved for by the first flow move that needs it."""
    position = as_floats(position)
    space = Space.of(position)
    unsolved = jnp.full(space.dim, jnp.inf, space.dtype)
    logdensity, gradient = jax.value_and_grad(guarded(differentiable(logdensity_fn)))(position)
    return FlowState(position, logdensity, gradient, Preimage(unsolved, unsolved, unsolved[0]))


def locate(key: PRNGKeyArray, state: Any, flow: Flow) -> FlowState:
    """Any BlackJAX state with its preimage, solving only if the point has moved."""
    flat_position = flow.space.flatten(state.position)

    def solve() -> Preimage:
        reference, log_det = flow.inverse(state.position, key)
        return Preimage(jnp.asarray(flat_position), reference, -log_det)

    if isinstance(state, FlowState):
        moved = jnp.any(state.preimage.flat_position != flat_position)
        # Under vmap a cond would always solve; a loop is skipped when no chain has moved.
        _, preimage = jax.lax.while_loop(
            lambda carry: carry[0], lambda _: (jnp.array(False), solve()), (moved, state.preimage)
        )
    else:
        preimage = solve()
    return FlowState(state.position, state.logdensity, state.logdensity_grad, preimage)


def push_forward(
    key: PRNGKeyArray, reference: Vector, logdensity_fn: LogDensityFn, flow: Flow, like: FlowState
) -> FlowState:
    """The state at the image of `reference`, with the tree structure and types of `like`."""
    image, log_det = flow.forward(reference, key)
    position = shaped_like(like.position, image)
    logdensity, gradient = jax.value_and_grad(guarded(differentiable(logdensity_fn)))(position)
    preimage = Preimage(Space.of(position).flatten(position), reference, log_det)
    pushed = FlowState(position, logdensity, gradient, preimage)
    return jax.tree.map(lambda new, old: new.astype(jnp.result_type(old)), pushed, like)


def as_type_of(original: Any, state: FlowState) -> Any:
    """Give back the kind of state that came in, so that kernels chain inside `scan`."""
    return original._replace(
        **{name: value for name, value in state._asdict().items() if name in original._fields}
    )


def shaped_like(position: PyTree, tree: PyTree) -> PyTree:
    """A loaded flow rebuilds a NamedTuple's class, which JAX takes for another."""
    return jax.tree.unflatten(jax.tree.structure(position), jax.tree.leaves(tree))


def in_coordinates(logdensity_fn: LogDensityFn, space: Space, like: PyTree) -> LogDensityFn:
    def flat_logdensity(coordinates: Vector) -> Scalar:
        position, log_det = space.constrain(coordinates)
        return logdensity_fn(shaped_like(like, position)) + log_det

    return flat_logdensity


def moved_to(coordinates: Vector, state: Any, logdensity_fn: LogDensityFn, space: Space) -> Any:
    position = shaped_like(state.position, space.constrain(jnp.asarray(coordinates))[0])
    value, gradient = jax.value_and_grad(guarded(logdensity_fn))(position)
    return state._replace(position=position, logdensity=value, logdensity_grad=gradient)
