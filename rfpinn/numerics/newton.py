"""This module solves F(x) = 0 by a damped Newton method, with Deuflhard's natural monotonicity test.

With the Jacobian J factorised at the iterate x, the Newton correction is Δx = -J⁻¹ F(x). The damped step
x + λ Δx is accepted if the simplified correction, which reuses the same factors, is shorter:

    |J⁻¹ F(x + λ Δx)| <= (1 - λ/4) |Δx|.

The test measures corrections and never residuals, so it does not depend on how the equations are scaled. That
matters because a caller may have no sensible weights for its equations. After a full step (λ = 1) the factors
are reused for as long as the corrections shrink quickly, which is the chord method. A linear system is solved
with one factorisation and iterative refinement.

The protocols `System` and `FactorisedJacobian` are all that this module and `continuation` see of a problem:
neither ever handles a residual or a matrix. A new discretisation, or a new linear solver, gets both algorithms
by implementing the two protocols.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from enum import Enum, auto
from typing import Protocol

import numpy as np

from rfpinn.arrays import Array
from rfpinn.numerics.linalg.pivoting import SingularMatrix

_MAX_CHORD_CONTRACTION = 0.25
"""The factors are reused while each correction is shorter than this fraction of the one before."""

_MIN_DAMPING = 1e-2
"""The iteration gives up if it needs a smaller damping factor. It has then met a fold, or the edge of the
region where F is defined, and continuation is the better way on."""

_DAMPING_GROWTH = 4
"""Each iteration first tries this multiple of the last damping factor, up to a full step."""

_ROUNDING_NOISE_NORM = 1e-6
"""A correction shorter than this that fails the monotonicity test is rounding noise, because no smooth
nonlinearity shows at that size. The iteration then counts as converged."""

_MAX_REFINEMENTS = 4
"""A linear solve is refined at most this often. Each pass gains as many digits as the factorisation has."""


class FactorisedJacobian(Protocol):
    """A FactorisedJacobian is the Jacobian J of a `System` at one point, ready to be solved with.

    The solve may be direct or iterative. For an overdetermined system it may be a least-squares solve, which
    turns Newton's method into the Gauss-Newton method.
    """

    @property
    def is_reusable(self) -> bool:
        """Return whether repeating `correction` with these factors leads to the same root as fresh ones would.

        If not, as in a least-squares fit that leaves a residual, no chord steps are taken.
        """

    def correction(self, point: Array) -> Array:
        """Return -J⁻¹ F(point); shape (unknowns,).

        F is evaluated anew at `point`, which need not be where J was. Where F is undefined, return NaN or
        infinite entries and do not raise: the step is then damped.
        """


class System(Protocol):
    """A System is a set of equations F(x) = 0 in a vector x of shape (unknowns,), with a norm for steps."""

    @property
    def is_linear(self) -> bool:
        """Return whether F is affine, so that one factorisation solves the system."""

    def linearise(self, point: Array) -> FactorisedJacobian:
        """Evaluate and factorise the Jacobian at `point`.

        Raise `SingularMatrix` or NumPy's `LinAlgError` if it is singular or not finite.
        """

    def step_norm(self, step: Array, point: Array) -> float:
        """Return the size of `step` relative to the typical size of the unknowns near `point`.

        The result must be dimensionless, with 1 for a step that changes the solution entirely, because it is
        compared with fixed thresholds. It must be NaN or infinite if the step is.
        """


class NewtonStatus(Enum):
    """A NewtonStatus says why Newton's method stopped."""

    CONVERGED = auto()
    """The correction fell to the accuracy asked for, or as far as rounding allows."""
    NOT_CONVERGED = auto()
    """No damping factor passed the test, a later Jacobian was singular, or the iterations ran out."""
    UNDEFINED = auto()
    """The equations are not finite at the starting point, or their Jacobian is singular there."""


@dataclass(frozen=True)
class NewtonResult:
    """A NewtonResult holds the last iterate of Newton's method, which is a root only if the status says so."""

    status: NewtonStatus
    point: Array
    """The last iterate has shape (unknowns,)."""
    jacobian: FactorisedJacobian | None
    """The last factorisation is kept for the caller to reuse. It is None if the last Jacobian was
    singular, or gave a correction that is not finite."""
    correction_norm: float
    """The norm of the last correction bounds the error that the iteration has left."""


def newton(
    system: System, point: Array, accuracy: float, max_jacobians: int, max_full_steps: int = 0
) -> NewtonResult:
    """Iterate from `point` until the norm of the correction is at most `accuracy`.

    At most `max_jacobians` Jacobians are factorised, except that the first `max_full_steps` undamped steps
    are not counted. Far from the root of an exponential many such steps are needed, since each reduces the
    residual only by a factor of e.
    """
    damping = 1.0
    result = NewtonResult(NewtonStatus.UNDEFINED, point, None, np.inf)
    while max_jacobians:
        result = replace(result, jacobian=None)  # Free the old factors before the new ones are allocated.
        try:
            jacobian = system.linearise(point)
        except (SingularMatrix, np.linalg.LinAlgError):
            return result
        step = jacobian.correction(point)
        norm = system.step_norm(step, point)
        if not np.isfinite(norm):
            return result
        if system.is_linear:
            return _refine_linear_solution(system, jacobian, point + step, norm, accuracy)
        if norm <= accuracy:
            return NewtonResult(NewtonStatus.CONVERGED, point + step, jacobian, norm)

        accepted = _find_damping(system, jacobian, point, step, min(1.0, _DAMPING_GROWTH * damping))
        if accepted is None:
            status = NewtonStatus.CONVERGED if norm < _ROUNDING_NOISE_NORM else NewtonStatus.NOT_CONVERGED
            return NewtonResult(status, point, jacobian, norm)
        damping, simplified_step = accepted
        point = point + damping * step
        result = NewtonResult(NewtonStatus.NOT_CONVERGED, point, jacobian, norm)
        if damping == 1 and jacobian.is_reusable:
            result = _take_chord_steps(system, jacobian, point, simplified_step, norm, accuracy)
            if result.status is NewtonStatus.CONVERGED:
                return result
            point = result.point
        del jacobian

        if damping == 1 and max_full_steps:
            max_full_steps -= 1
        else:
            max_jacobians -= 1
    return result


def _find_damping(
    system: System, jacobian: FactorisedJacobian, point: Array, step: Array, damping: float
) -> tuple[float, Array] | None:
    """Return a damping factor that passes the monotonicity test, and the simplified correction after it.

    The search starts at `damping`, and returns None if it falls below `_MIN_DAMPING`. If F were linear, the
    simplified correction would be (1 - λ) Δx. Its deviation d from that is quadratic in λ, which gives the
    estimate λ² |Δx| / (2 |d|) of the best factor. The next attempt is that estimate, kept within [λ/10, λ/2].
    """
    reference = point + step  # All norms are relative to this one point, so that they can be compared.
    norm = system.step_norm(step, reference)
    while damping >= _MIN_DAMPING:
        simplified_step = jacobian.correction(point + damping * step)
        if system.step_norm(simplified_step, reference) <= (1 - damping / 4) * norm:
            return damping, simplified_step
        deviation = system.step_norm(simplified_step - (1 - damping) * step, reference)
        estimate = norm * damping**2 / 2 / deviation
        damping = float(np.clip(np.nan_to_num(estimate), damping / 10, damping / 2))
    return None


def _take_chord_steps(
    system: System,
    jacobian: FactorisedJacobian,
    point: Array,
    step: Array,
    previous_norm: float,
    accuracy: float,
) -> NewtonResult:
    """Iterate with the same factors while the corrections shrink quickly.

    `step` is the correction at `point`, and `previous_norm` is the norm of the step that led there.
    """
    while (norm := system.step_norm(step, point)) < _MAX_CHORD_CONTRACTION * previous_norm:
        predicted_next_norm = norm * norm / previous_norm
        if predicted_next_norm <= accuracy:
            return NewtonResult(NewtonStatus.CONVERGED, point + step, jacobian, predicted_next_norm)
        next_step = jacobian.correction(point + step)
        if not system.step_norm(next_step, point) < norm:
            break
        point = point + step
        step = next_step
        previous_norm = norm
    return NewtonResult(NewtonStatus.NOT_CONVERGED, point, jacobian, norm)


def _refine_linear_solution(
    system: System, jacobian: FactorisedJacobian, point: Array, norm: float, accuracy: float
) -> NewtonResult:
    """Apply iterative refinement until the correction reaches `accuracy` or no longer halves."""
    for _ in range(_MAX_REFINEMENTS):
        if norm <= accuracy:
            break
        previous_norm = norm
        step = jacobian.correction(point)
        norm = system.step_norm(step, point)
        if not norm < previous_norm / 2:
            break
        point = point + step
    return NewtonResult(NewtonStatus.CONVERGED, point, jacobian, norm)
