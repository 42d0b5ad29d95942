"""This module builds the `Solution` that the user gets, from the best candidate of a solve and its verdict."""

from __future__ import annotations

import time
from typing import Any

import numpy as np

from rfpinn.models.expansion import DiscreteFunction, field_values
from rfpinn.models.piecewise import Eigenmodes
from rfpinn.numerics.threads import numerics
from rfpinn.problem.problem import Problem
from rfpinn.results.result import Result
from rfpinn.solution.numbers import eigenvalues_of, finite, outputs_of, unknowns_of
from rfpinn.solution.solution import Solution
from rfpinn.solution.true_errors import TEST_POINTS, scoring_points, true_errors  # MOVED
from rfpinn.verify.candidate import Candidate
from rfpinn.verify.causes import Verdict
from rfpinn.verify.table_ranges import tables_overrun


def conclude(
    problem: Problem,
    candidate: Candidate,
    verdict: Verdict,
    tol: float | None,
    seconds: float,
    settings: dict[str, Any],
    test_points: int = TEST_POINTS,
) -> Solution:
    """Compute the outputs, the misfit and the true errors of a candidate, and return it as a Solution.

    `seconds` is the time that the solve took, and the time for the outputs is added to it. `settings` describes the
    solve, and must hold its "seed". The true errors are measured at `test_points` random points.
    """
    function = candidate.trial
    start_time = time.perf_counter()
    if isinstance(function, Eigenmodes) and function.is_complex:
        problem = problem.for_complex_modes
    with numerics():
        outputs = outputs_of(problem, candidate, tol)
        table_warnings = tables_overrun(problem, function, candidate.valid_until)
    if problem.outputs:
        seconds += time.perf_counter() - start_time

    errors: dict[str, Any] = {}
    if problem.exact and candidate.valid_until is None:
        errors = true_errors(problem, function, scoring_points(problem, test_points, settings["seed"]))
    result = Result(
        status=verdict.status,
        reason=verdict.reason,
        tol=tol,
        estimated_error=finite(candidate.estimate),
        **errors,
        solve_seconds=seconds,
        unknowns=unknowns_of(problem, candidate),
        misfit=_misfits(problem, function),
        warnings=[*candidate.warnings, *table_warnings],
        settings=settings | candidate.settings,
        valid_until=candidate.valid_until,
        cause=None if verdict.cause is None else verdict.cause.value,
        outputs=outputs,
        eigenvalues=eigenvalues_of(candidate),
    )
    return Solution(problem, function, result, enriched=candidate.richer)


def _misfits(problem: Problem, function: DiscreteFunction) -> dict[str, float]:
    """Return the root mean square distance of each observed field from its observations, in the user's units."""
    if problem.observations is None:
        return {}
    points, observed = problem.observations
    predicted = field_values(function, points, len(problem.components))
    misfits = {}
    for name, predictions, observations in zip(problem.component_names, predicted, observed.T, strict=True):
        is_observed = np.isfinite(observations)
        if is_observed.any():
            differences = (predictions - observations)[is_observed]
            misfits[name] = float(np.sqrt((differences**2).mean()))
    return misfits
