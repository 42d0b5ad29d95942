"""This module says why a steady solve cannot reach `tol`.

A claim about the problem, that it has no solution or many, is made only if the mesh resolves the evidence for it.
Otherwise these functions return None, and the loop refines and tries again.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.methods.elements.adaptivity.convergence import rounds_without_progress
from rfpinn.methods.elements.adaptivity.modal_decay import ModalDecay
from rfpinn.methods.elements.algebra.systems import LeastSquaresSystem
from rfpinn.methods.elements.options import ElementOptions
from rfpinn.methods.elements.steady.estimator import SteadyEstimate
from rfpinn.methods.elements.steady.null_space import NearNullVector
from rfpinn.physics.operator import Physics
from rfpinn.problem.structure import Structure
from rfpinn.verify import causes
from rfpinn.verify.rounding_levels import CERTAIN_ROUNDING_LEVEL, POSSIBLE_ROUNDING_LEVEL
from rfpinn.verify.uniqueness import null_function_verdict

RESOLVED_PATH_ERROR = 1e-2
"""The mesh resolves the end of a continuation path if the highest modes are below this fraction of the solution."""
_FOLD_AGREEMENT = 0.1
"""Two resolved paths have met the same fold if the load factors at which they turn agree to this fraction.
Such a load factor is known only as well as the steps along the path allow."""
RESOLVED_NULL_VECTOR_ERROR = 1e-5
"""The mesh resolves a near-null vector if its highest modes are below this fraction of it."""
_MAX_NULL_STIFFNESS = 1e-8
"""The `stiffness` of a `NearNullVector` is off by the square of the vector's error, so a resolved null vector
shows less than this."""
_MAX_CONSISTENT_ERROR = 1e-3
"""A problem with a null vector has many solutions if its estimate is below this. Otherwise it may have none."""
_MIN_WIDTH_POWER = 1e-8
"""Beside an element whose relative width, to the power of the equations' order, is below this,
rounding alone can make a function seem to be a null vector."""
_NEGLIGIBLE_FRACTION = 1e-3
"""A part of the error is not its cause if it is below this fraction of it.
In particular, highest modes that are so small show that the mesh resolves the solution."""

_SUPPORT_WITHOUT_REACTION = causes.Verdict(
    causes.NOT_CONVERGED,
    "a condition inside the domain is a support or a hinge, which least squares cannot impose. Galerkin's method can, "
    "if a beam or a plate is written as one equation of fourth order, with its stiffness inside the derivatives",
    causes.Cause.STALLED,
)
"""A residual that remains beside a support says nothing against the problem."""

_SUPPORT_OR_MEASUREMENT = causes.Verdict(
    causes.NOT_CONVERGED,
    "the conditions inside the domain were all taken as measurements of the unknowns, and cannot all be met. "
    "If some of them are supports, give the measurements as observations",
    causes.Cause.STALLED,
)
"""Without observations, nothing tells a support from a measured value."""


def is_same_fold(fold: float, previous_fold: float) -> bool:
    """Return whether two paths turned back at the same load factor. Zero stands for no resolved fold."""
    return abs(fold - previous_fold) < _FOLD_AGREEMENT * fold


def uniqueness_verdict(
    physics: Physics, estimate: SteadyEstimate, null: NearNullVector, null_decay: ModalDecay, points: Array
) -> causes.Verdict | None:
    """Return a verdict if the mesh resolves the near-null vector and its stiffness vanishes, and otherwise None.

    `null_decay` is the modal decay of that vector. It is evaluated at `points`, to describe it to the user.
    """
    is_resolved = null_decay.errors.sum() < RESOLVED_NULL_VECTOR_ERROR**2
    if not (is_resolved and null.stiffness < _MAX_NULL_STIFFNESS):
        return None
    system = estimate.enriched.system
    if isinstance(system, LeastSquaresSystem) and (text := _condition_of_full_order(physics)):
        return causes.condition_of_full_order(text)
    null_function = replace(system.to_function(null.vector), offsets=np.zeros(physics.field_count))
    is_consistent = estimate.value < _MAX_CONSISTENT_ERROR
    is_safe_from_rounding = system.space.mesh.relative_widths.min() ** physics.order > _MIN_WIDTH_POWER
    return null_function_verdict(
        physics.structure, null_function, points, system.scales.sizes, is_consistent, is_safe_from_rounding
    )


def _condition_of_full_order(physics: Physics) -> str | None:
    """Return the text of a condition that holds a derivative of the equations' own order, if there is one.

    Least squares bounds such a derivative only in the mean, so a thin layer can meet the condition at no cost.
    """
    for condition, operator in zip(physics.problem.conditions, physics.conditions, strict=True):
        if any(len(derivative) >= physics.order > 0 for _, derivative in operator.keys):
            return " ".join(condition.text.split())
    return None


def early_stall_verdict(
    structure: Structure, estimates: Sequence[float], latest: SteadyEstimate, options: ElementOptions
) -> causes.Verdict | None:
    """Return a verdict if something other than the mesh keeps the error up, and otherwise None.

    That is either a least-squares residual that no function can remove, or rounding.
    `estimates` ends with the estimate of the round that `latest` describes.
    """
    idle_rounds = rounds_without_progress(estimates, options.adaptivity)
    has_stopped_falling = idle_rounds >= options.steady.short_patience
    modal_decay = latest.indicators.modal_decay
    discretisation_error = np.sqrt(modal_decay.errors.sum() + modal_decay.layer_errors.sum())
    negligible_error = _NEGLIGIBLE_FRACTION * estimates[-1]
    is_resolved = discretisation_error < negligible_error

    if is_resolved and latest.residual_norm > max(POSSIBLE_ROUNDING_LEVEL, negligible_error):
        # A residual far above the discretisation error ends the solve at once.
        # More elements would only spread it over more faces, until it passed for small.
        is_conclusive = (
            discretisation_error < _NEGLIGIBLE_FRACTION * latest.residual_norm
            and structure.problem.observations is None
            and not latest.misses_data
        )
        if has_stopped_falling or is_conclusive:
            if structure.supports:
                return _SUPPORT_WITHOUT_REACTION
            if len(structure.possible_supports) > len(structure.problem.fitted_constants):
                return _SUPPORT_OR_MEASUREMENT
            return causes.UNSUPPORTED_SLIT if structure.slits else causes.INCONSISTENT

    plateau = estimates[-1 - idle_rounds]
    is_rounding = plateau < CERTAIN_ROUNDING_LEVEL or (plateau < POSSIBLE_ROUNDING_LEVEL and is_resolved)
    if has_stopped_falling and is_rounding:
        return causes.PRECISION_LIMIT
    return None
