"""Integrate a point and its log-determinant along a vector field, with diffrax."""

import abc
from typing import Any, ClassVar

import diffrax
import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Int

from blackjax_mfm.base import Scalar, Vector
from blackjax_mfm.checks import check_count, check_positive
from blackjax_mfm.flows.divergence import Dynamics


class AbstractSolver(eqx.Module):
    def solve(
        self, dynamics: Dynamics, start: Vector, backward: bool | Bool[Array, ""]
    ) -> tuple[Vector, Scalar]:
        """From time 0 to 1, or back. A solve that fails gives something that is not finite."""
        sign = jnp.where(backward, -1, 1).astype(start.dtype)

        def rates(progress: Any, state: tuple[Vector, Scalar], _: Any) -> tuple[Vector, Scalar]:
            time = jnp.where(backward, 1 - progress, progress).astype(start.dtype)
            velocity, divergence = dynamics(time, state[0])
            return sign * velocity.astype(start.dtype), sign * divergence.astype(start.dtype)

        return self.integrate(diffrax.ODETerm(rates), (start, jnp.zeros((), start.dtype)))

    @abc.abstractmethod
    def integrate(
        self, term: diffrax.ODETerm, state: tuple[Vector, Scalar]
    ) -> tuple[Vector, Scalar]:
        """Advance `state` over the unit interval."""


class ThreeEighths(diffrax.AbstractERK):
    """Kutta's fourth-order 3/8 rule.

    Between modes the divergence has sharp peaks. Tsit5's large weights of both signs turn a
    peak into a log-determinant that is off by tens; these small positive weights do not.
    """

    tableau: ClassVar[diffrax.ButcherTableau] = diffrax.ButcherTableau(
        a_lower=(np.array([1 / 3]), np.array([-1 / 3, 1.0]), np.array([1.0, -1.0, 1.0])),
        b_sol=np.array([1.0, 3.0, 3.0, 1.0]) / 8,
        b_error=np.zeros(4),
        c=np.array([1 / 3, 2 / 3, 1.0]),
    )
    interpolation_cls: ClassVar[Any] = diffrax.ThirdOrderHermitePolynomialInterpolation.from_k

    def order(self, terms: Any) -> int:
        return 4


class FixedSteps(AbstractSolver):
    """Equal fourth-order steps. All chains are at one time, so a batch shares the time's work."""

    num_steps: int | Int[Array, ""] = 16

    def __check_init__(self) -> None:
        if isinstance(self.num_steps, int | float):
            check_count("num_steps", self.num_steps)

    def integrate(
        self, term: diffrax.ODETerm, state: tuple[Vector, Scalar]
    ) -> tuple[Vector, Scalar]:
        # Stepping the solver directly compiles in half the time of `diffeqsolve`.
        # Only a count known at compile time can be differentiated in reverse.
        solver = ThreeEighths(scan_kind="bounded" if isinstance(self.num_steps, int) else "lax")
        size = 1 / jnp.asarray(self.num_steps, state[0].dtype)

        def step(index: Int[Array, ""], carry: tuple[Any, Any]) -> tuple[Any, Any]:
            state, _, _, solver_state, _ = solver.step(
                term, index * size, (index + 1) * size, carry[0], None, carry[1], False
            )
            return state, solver_state

        solver_state = solver.init(term, 0 * size, size, state, None)
        return jax.lax.fori_loop(0, self.num_steps, step, (state, solver_state))[0]


class AdaptiveSteps(AbstractSolver):
    """Dopri5 with error control. A solve that needs more than `max_steps` fails."""

    tolerance: float = eqx.field(static=True, default=1e-5)
    max_steps: int = eqx.field(static=True, default=1024)

    def __check_init__(self) -> None:
        check_positive("tolerance", self.tolerance)
        check_count("max_steps", self.max_steps)

    def integrate(
        self, term: diffrax.ODETerm, state: tuple[Vector, Scalar]
    ) -> tuple[Vector, Scalar]:
        solution = diffrax.diffeqsolve(
            term,
            diffrax.Dopri5(),
            t0=jnp.zeros((), state[0].dtype),
            t1=jnp.ones((), state[0].dtype),
            dt0=None,
            y0=state,
            stepsize_controller=diffrax.PIDController(rtol=self.tolerance, atol=self.tolerance),
            adjoint=diffrax.ForwardMode(),
            max_steps=self.max_steps,
            throw=False,
        )
        ends, log_dets = solution.ys
        solved = solution.result == diffrax.RESULTS.successful
        return ends[-1], jnp.where(solved, log_dets[-1], jnp.nan)
