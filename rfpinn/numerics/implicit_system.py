"""This module defines what a time integrator sees of a system of differential-algebraic equations.

The system has n unknowns y(t), and is implicit and of order q in time:

    F(t, y, y', ..., y^(q)) = 0.

Its Jacobians are J_k = ∂F/∂y^(k). J_q may be singular, so some equations may be algebraic constraints.
Every linear solve of an integrator is with a shifted matrix

    P(σ) = J_0 + σ J_1 + ... + σ^q J_q.

Two kinds of array hold the unknowns:

- A *state* has shape (q, n). It holds y, ..., y^(q-1) at one time, which is all that a step starts from.
- *Stage states* have shape (q + 1, stages, n). They hold y, ..., y^(q) at several times, which is what F takes.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any, Protocol, TypeVar

import numpy as np

from rfpinn.arrays import Array

LinearMap = Callable[[Array], Array]


class Jacobians(Protocol):
    """The Jacobians J_0, ..., J_q belong to the state and the time at which the system was linearised."""

    def residual(self, stage_states: Array, times: Array | float) -> Array:
        """Return the nonlinear residual F, of shape (stages, n). `times` has shape (stages, 1), or is one number.

        The residual is asked of the Jacobians because a discretisation may freeze its test functions with them.
        """

    def apply(self, changes: Array) -> Array:
        """Return Σ_k J_k changes[k], of shape (stages, n). `changes` has the shape of stage states."""

    def factorise(self, shift: complex) -> LinearMap:
        """Return a function that solves P(shift) x = b for one b of shape (n,). A real shift is passed as a float."""


JacobiansT = TypeVar("JacobiansT", bound=Jacobians, covariant=True)


class ImplicitSystem(Protocol[JacobiansT]):
    """An ImplicitSystem stands for the equations F = 0."""

    @property
    def order(self) -> int:
        """Return q, the order of the highest derivative in time."""

    @property
    def has_constant_jacobians(self) -> bool:
        """Return whether the same Jacobians hold for all states and times."""

    @property
    def has_exact_factors(self) -> bool:
        """Return whether `factorise` inverts P(σ) itself, and not an approximation of it."""

    @property
    def is_algebraic(self) -> Array:
        """Return a mask that is true for each unknown whose derivative does not occur in F.

        The mask may be shorter than n. The unknowns beyond it are *auxiliary*: a step solves for their values at
        its stages, but does not interpolate them in time.
        """

    def linearise(self, stage_state: Array, time: float) -> JacobiansT:
        """Return the Jacobians at one stage state, which has shape (q + 1, 1, n)."""


def linearly_implicit_euler(system: ImplicitSystem[Any], state: Array, time: float, length: float) -> Array:
    """Return the state after one step y - P(1/h)⁻¹ F(t, y, 0) of length h. The system must be of first order.

    This is the implicit Euler method on the linearised equations. Unlike a step of higher order, it cannot overshoot.
    """
    stage_state = np.vstack([state, np.zeros_like(state)])[:, None]
    jacobians = system.linearise(stage_state, time)
    solve = jacobians.factorise(1 / length)
    return state - solve(jacobians.residual(stage_state, time)[0])


def resolvent(jacobians: Jacobians, shift: float) -> LinearMap:
    """Return the map (σ - A)⁻¹ from states to states, where x' = A x is the linearised system in first-order form.

    The rows of (σ - A) x = r say that x_(k+1) = σ x_k - r_k and Σ_k J_k x_k = 0. So

        x_k = σ^k x_0 - g_k,    g_0 = 0,    g_(k+1) = σ g_k + r_k,    P(σ) x_0 = Σ_k J_k g_k.
    """
    solve = jacobians.factorise(shift)

    def apply(state: Array) -> Array:
        order, size = state.shape
        known_parts = np.zeros((order + 1, size))
        for k, row in enumerate(state):
            known_parts[k + 1] = shift * known_parts[k] + row
        first_row = solve(jacobians.apply(known_parts[:, None])[0])
        return shift ** np.arange(order)[:, None] * first_row - known_parts[:-1]

    return apply
