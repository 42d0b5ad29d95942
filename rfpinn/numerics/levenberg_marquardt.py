"""This module minimises |r(x)|² by the Levenberg-Marquardt method (Levenberg, 1944; Marquardt, 1963).

Let J be the Jacobian of r at the iterate x, and D the diagonal matrix of its column norms. The step δ minimises

    |r + J δ|² + λ |D δ|²,    so that    (JᵀJ + λ D²) δ = -Jᵀr.

The square root of that minimum, sqrt(rᵀr + rᵀJ δ), is the *predicted* residual norm. A step is accepted if the
true residual norm does not rise, and the damping λ then falls. Otherwise λ rises and the step is computed again.
Thanks to D, neither λ nor the iterates depend on the units of the parameters.

The protocol `LeastSquaresProblem` is all that the method sees of a problem. It asks only for the normal
equations, so J never has to fit in memory. Their condition number is the square of that of J D⁻¹, and directions
in which the latter has a singular value below about sqrt(`MIN_DAMPING`) are hardly fitted.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Generic, Protocol, TypeVar

import numpy as np

from rfpinn.arrays import Array
from rfpinn.numerics.breakdown import Breakdown
from rfpinn.numerics.linalg.column_selection import NormalEquations
from rfpinn.numerics.threads import blas_threads_for

Iterate = TypeVar("Iterate")
"""An iterate is a vector of parameters, or any immutable object that holds one."""

COLD_START_DAMPING = 1e-2
"""This initial damping suits a start that may be far from the minimum."""

WARM_START_DAMPING = 1e-7
"""This initial damping suits a start near the minimum. A step with no more counts as a Gauss-Newton step."""

MIN_DAMPING = 1e-13
"""Some damping always remains, because J may be rank deficient. For instance, scale can pass freely between the
factors of a product."""

_MAX_DAMPING = 1e4
"""The iteration ends if no step with less damping than this is accepted."""

_DAMPING_INCREASE = 8.0
"""The damping is multiplied by this after a rejected step. A larger factor needs fewer retries, but overshoots."""

_DAMPING_DECREASE = 5.0
"""The damping is divided by this after an accepted step. A larger divisor speeds up convergence, but risks retries."""

_STAGNATION_STEPS = 4
"""Progress is measured over this many steps, because a fit of products often slows for a few and then recovers."""

_STAGNATION_RATIO = 0.93
"""The iteration ends unless those steps together lower the residual norm to this fraction."""

_NEGLIGIBLE_PROGRESS_RATIO = 0.99
"""A step that leaves more than this fraction of the residual norm achieves nothing worth another linearisation."""


class LeastSquaresProblem(Protocol[Iterate]):
    """A LeastSquaresProblem is a residual vector r(x) whose norm is to be minimised."""

    def residual_norm(self, iterate: Iterate) -> float:
        """Return |r|. Where r is undefined, return NaN or infinity and do not raise: the step is then damped."""

    def normal_equations(self, iterate: Iterate) -> NormalEquations:
        """Return JᵀJ, Jᵀr and rᵀr."""

    def apply_step(self, iterate: Iterate, step: Array) -> Iterate:
        """Return a new iterate x + δ, for a step δ of shape (parameters,)."""


@dataclass(frozen=True)
class LeastSquaresResult(Generic[Iterate]):
    """A LeastSquaresResult holds the last accepted iterate, whose residual norm is never above that of the start."""

    iterate: Iterate
    residual_norm: float


@dataclass(frozen=True)
class _AcceptedStep(Generic[Iterate]):
    iterate: Iterate
    residual_norm: float
    predicted_norm: float
    damping: float


def levenberg_marquardt(
    problem: LeastSquaresProblem[Iterate],
    start: Iterate,
    damping: float,
    max_steps: int,
    goal: float = 0.0,
    is_nearly_linear: bool = False,
) -> LeastSquaresResult[Iterate]:
    """Lower the residual norm until it meets the goal or nearly stops falling.

    The stopping tests watch the residual norm, to about 1%. Where the minimum leaves a residual, the parameters
    are therefore only as accurate as that needs.

    Args:
        problem: Its residual is minimised.
        start: This is the first iterate.
        damping: This is the first λ, which must be positive.
        max_steps: The problem is linearised at most this often, and at least once.
        goal: The iteration ends after a step that reaches this residual norm.
        is_nearly_linear: If this is true, a Gauss-Newton step that does as predicted is taken to have reached the
            minimum. That saves the linearisation which would confirm it.

    Raises:
        Breakdown: The residual or the Jacobian is not finite at the start.
    """
    if max_steps < 1 or not damping > 0:
        raise ValueError(f"max_steps and damping must be positive, not {max_steps} and {damping}")
    iterate = start
    norms: list[float] = []
    for _ in range(max_steps):
        equations = problem.normal_equations(iterate)
        if not np.isfinite(equations.squared_residual + equations.gram.sum()):
            if not norms:
                raise Breakdown
            break
        if not norms:
            norms.append(float(np.sqrt(equations.squared_residual)))

        step = _find_step(problem, iterate, equations, norms[-1], damping)
        if step is None:
            break
        is_at_minimum = _has_reached_minimum(step, norms[-1], is_nearly_linear)
        iterate = step.iterate
        damping = max(step.damping / _DAMPING_DECREASE, MIN_DAMPING)
        norms.append(step.residual_norm)
        if is_at_minimum or step.residual_norm <= goal or _has_stagnated(norms):
            break
    return LeastSquaresResult(iterate, norms[-1])


def _find_step(
    problem: LeastSquaresProblem[Iterate],
    iterate: Iterate,
    equations: NormalEquations,
    residual_norm: float,
    damping: float,
) -> _AcceptedStep[Iterate] | None:
    """Raise the damping until a step does not increase the residual norm. Return None if no useful step does."""
    while damping < _MAX_DAMPING:
        try:
            with blas_threads_for(len(equations.gradient)):
                step = equations.damped_step(damping)
        except np.linalg.LinAlgError:  # Rounding has left the damped matrix indefinite.
            damping *= _DAMPING_INCREASE
            continue
        new_iterate = problem.apply_step(iterate, step)
        new_norm = problem.residual_norm(new_iterate)
        predicted_norm = (
            max(equations.squared_residual + (step * equations.column_norms) @ equations.gradient, 0.0) ** 0.5
        )
        if new_norm <= residual_norm:
            return _AcceptedStep(
                iterate=new_iterate, residual_norm=new_norm, predicted_norm=predicted_norm, damping=damping
            )
        if predicted_norm > _NEGLIGIBLE_PROGRESS_RATIO * residual_norm:
            return None  # More damping would predict even less progress.
        damping *= _DAMPING_INCREASE
    return None


def _has_reached_minimum(step: _AcceptedStep[Iterate], previous_norm: float, is_nearly_linear: bool) -> bool:
    """Return whether a Gauss-Newton step has shown that no further step would help. A damped step cannot show it."""
    if step.damping > WARM_START_DAMPING:
        return False
    if step.residual_norm > _NEGLIGIBLE_PROGRESS_RATIO * previous_norm:
        return True
    prediction_error = abs(step.residual_norm - step.predicted_norm)
    return is_nearly_linear and prediction_error < (1 - _NEGLIGIBLE_PROGRESS_RATIO) * step.residual_norm


def _has_stagnated(norms: list[float]) -> bool:
    if len(norms) <= _STAGNATION_STEPS:
        return False
    return norms[-1] > _STAGNATION_RATIO * norms[-1 - _STAGNATION_STEPS]
