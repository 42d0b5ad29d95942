"""This module builds the entries `unknowns`, `eigenvalues` and `outputs` of a Result.

They go into result.json, so they hold only built-in numbers, and None for any that is unknown or not finite. All
values and errors are absolute, in the user's units.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from rfpinn.models.piecewise import Eigenmodes
from rfpinn.outputs.evaluator import ReductionEvaluator
from rfpinn.outputs.measured_output import output_points, output_values, quadrature_accuracy
from rfpinn.problem.problem import Problem
from rfpinn.verify.candidate import Candidate


def finite_or_none(value: Any) -> Any:
    """Return a finite scalar as a built-in number, and None for NaN, an infinity or None."""
    if value is None or not np.isfinite(value):
        return None
    return np.asarray(value).item()


def unknown_entries(problem: Problem, candidate: Candidate) -> dict[str, dict[str, float | None]]:
    """Return the `value` and the `stderr` of each unknown constant and each unknown function, by name.

    The value of a function is its mean over the domain, and its `stderr` is the root mean square of its pointwise
    standard error. Its entry gives the `degree` of its Legendre series too.
    """
    solution = candidate.function
    standard_errors = list(candidate.stderr) or [None] * len(problem.fitted_constants)
    entries = {}
    for name in problem.unknowns:
        symbol = problem.formula_of(name)
        if symbol.op == "unknown":
            value = solution.unknowns[symbol.value]
            standard_error = standard_errors[symbol.value]
        else:
            # A constant that an integral constraint fixes is solved for as a uniform field, so any point gives it.
            value = solution.derivatives(problem.region.lo[None], [symbol.value])[symbol.value][0]
            standard_error = None
        entries[name] = {"value": finite_or_none(value), "stderr": finite_or_none(standard_error)}
    for function in problem.unknown_functions:
        entries[function.name] = {
            "value": finite_or_none(function.values(solution.unknowns).mean()),
            "stderr": finite_or_none(standard_errors[function.coefficient_slice.start]),
            "degree": function.degree,
        }
    return entries


def eigenvalue_entries(candidate: Candidate) -> list[dict[str, Any]]:
    """Return the `value` and the `error` of each eigenvalue. The list is empty for any other kind of problem."""
    modes = candidate.function
    if not isinstance(modes, Eigenmodes):
        return []
    # The columns hold the real parts and, if there are any, the imaginary parts.
    values = modes.eigenvalues @ ([1, 1j] if modes.is_complex else [1.0])
    # For an eigenproblem, `stderr` holds the estimated errors of the eigenvalues.
    errors = candidate.stderr
    return [
        {"value": finite_or_none(value), "error": finite_or_none(error)}
        for value, error in zip(values, errors, strict=True)
    ]


def output_entries(problem: Problem, candidate: Candidate, tol: float | None) -> dict[str, dict[str, Any]]:
    """Return the `value` and the `error` of each output, by name.

    For an output that depends on time or on varied parameters, both are lists, and the entry has a further list under
    the name of each such coordinate. For an eigenproblem they are lists too, and the further list is `mode`.
    """
    if not problem.outputs:
        return {}
    solution = candidate.function
    functions = solution.eigenfunctions if isinstance(solution, Eigenmodes) else [solution]
    accuracy = quadrature_accuracy(tol)
    evaluators = [
        ReductionEvaluator(problem, [function], accuracy, candidate.valid_until) for function in functions
    ]
    was_verified = candidate.estimate is not None or candidate.objection is not None

    entries: dict[str, dict[str, Any]] = {}
    for name, formula in problem.outputs.items():
        axes, points = output_points(problem, formula, candidate.valid_until)
        computed = candidate.output_values.get(name)
        if computed is None:
            computed = np.concatenate(
                [output_values(evaluator, formula, points)[0] for evaluator in evaluators]
            )
        values = [finite_or_none(value) for value in computed]
        estimates = candidate.output_errors.get(name) if was_verified else None
        errors = [finite_or_none(error) for error in estimates] if estimates else [None] * len(values)

        if isinstance(solution, Eigenmodes):
            entries[name] = {"value": values, "error": errors, "mode": list(range(len(values)))}
        elif axes:
            coordinates = {problem.coordinates[axis]: points[:, axis].tolist() for axis in axes}
            entries[name] = {**coordinates, "value": values, "error": errors}
        else:
            entries[name] = {"value": values[0], "error": errors[0]}
    return entries
