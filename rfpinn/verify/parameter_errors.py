"""This module extends an error estimate to the unknown constants and functions of an inverse problem.

Let p be a parameter of the base solution, and p⁺ that of the enriched one. Its discretisation error is taken to be
Δ = |p - p⁺|, or the root mean square of that difference for an unknown function. Its relative error is

    Δ / (c |p|)   for a constant, with the allowance c = clip(1e-5 / tol, 3, 100),
    Δ / s         for a function, whose error scale s is about its standard deviation.

A constant may be zero, so |p| has a floor, which follows from its first guess. If that is zero too, the floor follows
from the constant's effect on the fields, and is negligible once refinement tells p from zero.

Noise in the observations gives p a standard error σ as well. If σ >= 20 Δ, refining would gain nothing, and the
relative error is left out of the estimate. The standard error that is reported is √(σ² + Δ²).
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.inverse.scaling import lacks_size, relative_parameter_change, typical_parameter_sizes
from rfpinn.inverse.uncertainty import Uncertainty
from rfpinn.problem.problem import Problem
from rfpinn.verify import causes
from rfpinn.verify.candidate import Candidate

_MIN_ALLOWANCE = 3.0
"""A constant with a weak effect is less accurate than the fields, so every constant may be off by this many `tol`."""

_ALLOWED_ERROR = 1e-5
"""At a tight `tol`, a constant may have this relative error instead, as far as `_MAX_ALLOWANCE` permits."""

_MAX_ALLOWANCE = 100.0
"""No constant may be off by more than this many `tol`."""

_MIN_ERRORS_FROM_ZERO = 3.0
"""Refinement tells a constant from zero if it is this many times its discretisation error."""

_RESOLVED_SIZE_FRACTION = 1e-4
"""The typical size of such a constant is this fraction of its natural size, which keeps the floor above rounding."""

_NOISE_DOMINANCE = 20.0
"""A discretisation error does not matter if the standard error is at least this many times as large."""


def with_parameter_errors(
    problem: Problem,
    candidate: Candidate,
    enriched_parameters: Array,
    uncertainty: Uncertainty,
    tol: float,
    is_joint: bool,
) -> Candidate:
    """Return the candidate with standard errors, and with an estimate that covers its parameters too.

    `enriched_parameters` holds the parameters of the enriched solution, with shape (parameters,). `is_joint` says
    that the observations weigh enough in the fit to shape the fields, and not only the parameters. Every parameter's
    error then counts, whatever its standard error is.
    """
    parameters = candidate.function.unknowns
    changes, relative_errors = _discretisation_errors(
        problem, parameters, enriched_parameters, uncertainty, tol
    )

    is_counted = []
    total_errors = []
    for stderr, change in zip(uncertainty.stderr, changes, strict=True):
        shows_above_noise = stderr is not None and stderr < _NOISE_DOMINANCE * change
        is_counted.append(is_joint or shows_above_noise)
        total_errors.append(float(np.hypot(stderr, change)) if stderr else stderr)

    objection = _truncation_objection(problem, parameters, uncertainty.truncation_errors, tol)
    return replace(
        candidate,
        estimate=max(candidate.estimate or 0.0, float(relative_errors[is_counted].max(initial=0))),
        stderr=total_errors,
        warnings=[*candidate.warnings, *uncertainty.warnings],
        objection=objection or candidate.objection,
    )


def _discretisation_errors(
    problem: Problem, base: Array, enriched: Array, uncertainty: Uncertainty, tol: float
) -> tuple[Array, Array]:
    """Return the absolute and the relative error of each parameter. Coefficients get those of their function."""
    changes = np.abs(base - enriched)
    typical_sizes = typical_parameter_sizes(np.array(list(problem.fitted_constants.values())))
    is_resolved = np.abs(enriched) > _MIN_ERRORS_FROM_ZERO * changes
    natural_sizes = uncertainty.natural_sizes * np.where(is_resolved, _RESOLVED_SIZE_FRACTION, 1)
    typical_sizes = np.where(lacks_size(problem), natural_sizes, typical_sizes)
    allowance = np.clip(_ALLOWED_ERROR / tol, _MIN_ALLOWANCE, _MAX_ALLOWANCE)
    relative_errors = relative_parameter_change(changes, base, typical_sizes) / allowance
    for function in problem.unknown_functions:
        change = np.sqrt(np.mean((function.values(base) - function.values(enriched)) ** 2))
        changes[function.coefficient_slice] = change
        relative_errors[function.coefficient_slice] = change / function.error_scale(base)
    return changes, relative_errors


def _truncation_objection(
    problem: Problem, parameters: Array, truncation_errors: Sequence[float], tol: float
) -> causes.Verdict | None:
    """Return a verdict against the last unknown function whose series is too short for `tol`, if there is one."""
    objection = None
    for function, truncation_error in zip(problem.unknown_functions, truncation_errors, strict=True):
        scale = function.error_scale(parameters)
        if truncation_error > tol * scale:
            objection = causes.function_unresolved(function.name, function.degree, truncation_error / scale)
    return objection
