"""This module takes steps in time by Radau IIA collocation (Hairer and Wanner, 1996, sections IV.5 and IV.8).

The method with s stages has order 2s - 1 at the end of a step. It is L-stable, and its last stage is the end of
the step, so stiff equations and algebraic constraints need no special care. `implicit_system.py` defines F, J_k and P.

A step of length h from the time t seeks the polynomial of degree s that starts at y(t) and satisfies F = 0 at the
times t + c_i h. Its unknowns are the increments Z_i = Y_i - y(t) of the stage values Y_i. With the differentiation
matrix D, which is the inverse of the Butcher matrix, the derivatives at the stages are

    Y^(k) = D (Y^(k-1) - y^(k-1)(t)) / h.

A simplified Newton iteration, with one set of Jacobians for all stages, solves for Z. Since D = V Λ V⁻¹, its
correction decouples into one linear system of size n for each eigenvalue λ_j:

    ΔZ = -V W,    P(λ_j / h) W_j = (V⁻¹ F)_j.

Conjugate eigenvalues give conjugate solutions, so each pair needs one factorisation. The factors serve for as long
as h and the Jacobians stay the same. Anderson's method accelerates the iteration.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache
from typing import Generic

import numpy as np
from numpy.polynomial import legendre

from rfpinn.arrays import Array
from rfpinn.numerics.anderson import AndersonAccelerator
from rfpinn.numerics.implicit_system import ImplicitSystem, JacobiansT, LinearMap
from rfpinn.numerics.linalg.pivoting import SingularMatrix

_MAX_ITERATIONS = 14
"""A step fails after this many iterations. The number trades further iterations against a new Jacobian or a
shorter step."""
_MAX_CONTRACTION = 0.8
"""From its third iteration on, a step fails if each correction is on average more than this fraction of the one
before."""
_FIRST_CONTRACTION = 0.5
"""This contraction rate is assumed until there are two corrections to compare."""
_STAGNANT_CONTRACTION = 0.5
"""Corrections count as no longer shrinking if their contraction rate is above this."""
_STAGNANT_CORRECTION = 1e-10
"""Corrections that stop shrinking below this fraction of the solution are rounding errors, if the Jacobians are
fresh."""
_NEGLIGIBLE_CORRECTION = 1e-14
"""A correction below this fraction of the solution is a rounding error in any case."""
_MAX_WELL_CONDITIONED_STAGES = 7
"""With more stages, the transformation by V loses digits that a tight tolerance needs. A second iteration wins
them back."""
_END_OFFSET_ULPS = 4
"""The last stage is evaluated this many floating-point spacings early, so that it does not see data that switch
at the end."""


def legendre_basis(fractions: Array, degree: int) -> Array:
    """Return the Legendre polynomials that are orthonormal on [0, 1], at `fractions`; shape (points, degree + 1)."""
    return legendre.legvander(2 * fractions - 1, degree) * np.sqrt(2 * np.arange(degree + 1) + 1)


@dataclass(frozen=True)
class RadauTableau:
    """A RadauTableau holds the matrices of the method with s stages, for a step of length one.

    The *modes* of a polynomial in time are its coefficients in `legendre_basis`.
    """

    nodes: Array
    """The nodes c have shape (s,). They rise within (0, 1], and the last is 1."""
    differentiation: Array
    """The matrix D has shape (s, s). It maps the increments of the stages to the derivatives there."""
    eigenvalues: Array
    """These are the real eigenvalues of D, and one of each conjugate pair."""
    to_eigenbasis: Array
    """These are the rows of V⁻¹ that belong to `eigenvalues`."""
    from_eigenbasis: Array
    """These are the matching columns of V. Complex ones are doubled, so the real part of a product includes the
    conjugates."""
    to_modes: Array
    """This matrix of shape (s + 1, s + 1) maps the values at the start and at the stages to the modes of their
    interpolant."""
    stages_to_modes: Array
    """This matrix has the shape of `to_modes`, but ignores the start. It interpolates the stages with degree s - 1."""


@cache
def radau_tableau(stages: int) -> RadauTableau:
    """Return the tableau whose nodes are the zeros of L_s(2c - 1) - L_(s-1)(2c - 1), for Legendre's polynomials L."""
    nodes = (legendre.legroots([0] * (stages - 1) + [-1, 1]) + 1) / 2
    nodes[-1] = 1
    to_modes = np.linalg.inv(legendre_basis(np.append(0, nodes), stages))
    # Column j is the Legendre series on [-1, 1] that is one at stage j, and zero at the start and at the other stages.
    lagrange_series = np.sqrt(2 * np.arange(stages + 1) + 1)[:, None] * to_modes[:, 1:]
    differentiation = 2 * legendre.legval(2 * nodes - 1, legendre.legder(lagrange_series)).T
    eigenvalues, eigenvectors = np.linalg.eig(differentiation)
    is_kept = eigenvalues.imag >= 0
    multiplicities = np.where(eigenvalues.imag > 0, 2, 1)
    return RadauTableau(
        nodes=nodes,
        differentiation=differentiation,
        eigenvalues=eigenvalues[is_kept],
        to_eigenbasis=np.linalg.inv(eigenvectors)[is_kept],
        from_eigenbasis=(eigenvectors * multiplicities)[:, is_kept],
        to_modes=to_modes,
        stages_to_modes=np.pad(np.linalg.inv(legendre_basis(nodes, stages - 1)), ((0, 1), (1, 0))),
    )


@dataclass(frozen=True)
class RadauStep:
    """A RadauStep is the solution over one step."""

    modes: Array
    """The modes in time have shape (s + 1, unknowns that are not auxiliary). An algebraic unknown need not be
    continuous, so its polynomial ignores the start, and its last mode is zero."""
    values: Array
    """The values of all unknowns, at the start and at the stages, have shape (s + 1, n)."""
    stage_states: Array
    """The stage states have shape (q + 1, s, n)."""
    times: Array
    """The times of the stages have shape (s, 1). The last is just short of the end of the step."""
    length: float
    iterations: int

    @property
    def end_state(self) -> Array:
        """Return the state that the next step starts from."""
        return self.stage_states[:-1, -1]


class RadauStepper(Generic[JacobiansT]):
    """A RadauStepper takes steps of given lengths, and keeps the Jacobians and their factors between them.

    With a `relative_tolerance`, the iteration also goes on until its error is below that fraction of its first
    correction. The result then keeps little of the error of its guess, however small that is.
    """

    def __init__(
        self, system: ImplicitSystem[JacobiansT], stages: int, relative_tolerance: float | None = None
    ) -> None:
        self.system = system
        self.stages = stages
        self.tableau = radau_tableau(stages)
        self.jacobians: JacobiansT | None = None
        self._relative_tolerance = relative_tolerance
        self._solvers: list[LinearMap] = []
        self._factorised_length = 0.0

    def forget_jacobians(self) -> None:
        """Make the next step linearise anew, unless that would give the same Jacobians."""
        if not self.system.has_constant_jacobians:
            self.release()

    def release(self) -> None:
        """Free the Jacobians and their factors. A further step would compute them again."""
        self.jacobians = None
        self._solvers = []

    def step(
        self, state: Array, time: float, length: float, guess: Array, weights: Array
    ) -> RadauStep | None:
        """Return the step from `state`, or None if the iteration fails even with fresh Jacobians.

        `guess` holds the first increments Z, and has shape (s, n). `weights` has shape (n,). The iteration ends
        once its estimated error e has ||e * weights|| <= 1, in the Euclidean norm over all stages and unknowns.
        """
        may_be_stale = self.jacobians is not None and not self.system.has_constant_jacobians
        for _ in range(2 if may_be_stale else 1):
            try:
                step = self._iterate(state, time, length, guess, weights)
            except (SingularMatrix, np.linalg.LinAlgError):
                step = None
            if step is not None:
                return step
            self.forget_jacobians()
        return None

    def round_trip(self, change: Array) -> Array:
        """Send a `change` of shape (n,) through the last step's Jacobians, and back through their factors.

        The change grows linearly over the step. Exact factors would return it, so the difference shows their error.
        """
        assert self.jacobians is not None
        zero_state = np.zeros((self.system.order, len(change)))
        increments = np.outer(self.tableau.nodes, change)
        stage_states = self._stage_states(zero_state, increments, self._factorised_length)
        return self._solve(self.jacobians.apply(stage_states))[-1]

    def _iterate(
        self, state: Array, time: float, length: float, increments: Array, weights: Array
    ) -> RadauStep | None:
        """Run the simplified Newton iteration with the Jacobians at hand, or with new ones if there are none."""
        times = self._stage_times(time, length)
        stage_states = self._stage_states(state, increments, length)
        is_fresh = self.jacobians is None or self.system.has_constant_jacobians
        jacobians = self._prepare(stage_states, times, length)
        accelerator = AndersonAccelerator(weights)
        correction_norms: list[float] = []
        for iteration in range(1, _MAX_ITERATIONS + 1):
            correction = -self._solve(jacobians.residual(stage_states, times))
            correction_norms.append(float(np.linalg.norm(correction * weights)))
            if not np.isfinite(correction_norms[-1]):
                return None
            increments = accelerator.next_iterate(increments, correction)
            stage_states = self._stage_states(state, increments, length)
            solution_norm = float(np.linalg.norm(stage_states[0] * weights))
            if self._has_converged(correction_norms, solution_norm, is_fresh):
                return self._completed_step(state, stage_states, times, length, iteration)
            if iteration > 2 and _contraction_rate(correction_norms) > _MAX_CONTRACTION:
                return None
        return None

    def _has_converged(self, correction_norms: list[float], solution_norm: float, is_fresh: bool) -> bool:
        """Return whether the last correction was exact, was a rounding error, or leaves an error within the tolerance.

        With the contraction rate θ, the error that is left after a correction ΔZ is about ||ΔZ|| θ / (1 - θ).
        """
        is_accurate = len(correction_norms) > 1 or self.stages <= _MAX_WELL_CONDITIONED_STAGES
        if is_accurate and self.system.has_constant_jacobians and self.system.has_exact_factors:
            return True
        rate = _contraction_rate(correction_norms)
        has_stagnated = is_fresh and rate > _STAGNANT_CONTRACTION
        noise_level = _STAGNANT_CORRECTION if has_stagnated else _NEGLIGIBLE_CORRECTION
        if correction_norms[-1] <= noise_level * solution_norm:
            return True
        tolerance = 1.0
        if self._relative_tolerance is not None:
            tolerance = min(tolerance, self._relative_tolerance * correction_norms[0])
        return rate < 1 and correction_norms[-1] * rate / (1 - rate) <= tolerance

    def _stage_times(self, time: float, length: float) -> Array:
        latest = time + length - _END_OFFSET_ULPS * np.spacing(abs(time) + length)
        return np.minimum(time + length * self.tableau.nodes, latest)[:, None]

    def _stage_states(self, state: Array, increments: Array, length: float) -> Array:
        """Return Y = y + Z and its derivatives Y^(k) = D (Y^(k-1) - y^(k-1)) / h."""
        differentiation = self.tableau.differentiation / length
        stage_states = np.empty((len(state) + 1, *increments.shape))
        stage_states[0] = state[0] + increments
        stage_states[1] = differentiation @ increments
        for k in range(2, len(stage_states)):
            stage_states[k] = differentiation @ (stage_states[k - 1] - state[k - 1])
        return stage_states

    def _prepare(self, stage_states: Array, times: Array, length: float) -> JacobiansT:
        """Linearise at the middle stage and factorise each P(λ_j / h), as far as that is not done yet."""
        if self.jacobians is None:
            middle = self.stages // 2
            self.jacobians = self.system.linearise(stage_states[:, middle : middle + 1], times[middle, 0])
        if not self._solvers or length != self._factorised_length:
            self._solvers = []  # The old factors are freed before the new ones are computed.
            self._factorised_length = length
            shifts = [shift if shift.imag else shift.real for shift in self.tableau.eigenvalues / length]
            self._solvers = [self.jacobians.factorise(shift) for shift in shifts]
        return self.jacobians

    def _solve(self, residuals: Array) -> Array:
        """Return V W, where P(λ_j / h) W_j = (V⁻¹ residuals)_j. Both arrays have shape (s, n)."""
        decoupled = self.tableau.to_eigenbasis @ residuals
        for row, eigenvalue, solve in zip(decoupled, self.tableau.eigenvalues, self._solvers, strict=True):
            row[:] = solve(row if eigenvalue.imag else np.ascontiguousarray(row.real))
        return (self.tableau.from_eigenbasis @ decoupled).real

    def _completed_step(
        self, state: Array, stage_states: Array, times: Array, length: float, iterations: int
    ) -> RadauStep:
        is_algebraic = self.system.is_algebraic
        values = np.vstack([state[:1], stage_states[0]])
        interpolated = values[:, : len(is_algebraic)]
        modes = self.tableau.to_modes @ interpolated
        if is_algebraic.any():
            modes[:, is_algebraic] = self.tableau.stages_to_modes @ interpolated[:, is_algebraic]
        return RadauStep(
            modes=modes,
            values=values,
            stage_states=stage_states,
            times=times,
            length=length,
            iterations=iterations,
        )


def _contraction_rate(correction_norms: list[float]) -> float:
    """Return the ratio of successive corrections, as a geometric mean over the last two iterations."""
    recent = correction_norms[-3:]
    if len(recent) == 1:
        return _FIRST_CONTRACTION
    return (recent[-1] / recent[0]) ** (1 / (len(recent) - 1))
