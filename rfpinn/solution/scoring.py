"""The true error, where the problem gives `exact`, and the result of a finished solve. Nothing here feeds back."""

from __future__ import annotations

import time
from typing import Any

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.program import evaluate
from rfpinn.models.expansion import DiscreteFunction, field_values
from rfpinn.models.piecewise import Eigenmodes
from rfpinn.numerics.threads import numerics
from rfpinn.problem.places import Clause
from rfpinn.problem.problem import Problem
from rfpinn.results.result import Result
from rfpinn.solution.numbers import eigenvalues_of, finite, outputs_of, unknowns_of
from rfpinn.solution.solution import Solution
from rfpinn.verify.causes import Verdict
from rfpinn.verify.estimate import Candidate
from rfpinn.verify.table_ranges import tables_overrun

TEST_POINTS = 4096


def scoring_points(problem: Problem, count: int, seed: int) -> Array:
    return Clause().sample(problem.region, count, "uniform", np.random.default_rng([seed, 0, 99])).points


def true_errors(problem: Problem, trial: DiscreteFunction, points: Array) -> dict[str, float | None]:
    """The worst field's mean squared error, and its L2 error relative to its norm and to its spread."""
    if not problem.exact:
        return {}
    with np.errstate(all="ignore"):
        truth = np.array([evaluate(formula, points) for formula in problem.exact.values()])
        squares = (
            (field_values(trial, points, len(problem.components))[list(problem.exact)] - truth) ** 2
        ).mean(axis=1)
        norms = np.where(truth.any(axis=1), (truth**2).mean(axis=1), 1.0)
        spreads = np.where(truth.var(axis=1) > 1e-28 * norms, truth.var(axis=1), norms)
        found = {
            "test_mse": squares.max(),
            "rel_l2": np.sqrt(squares / norms).max(),
            "rel_l2_centered": np.sqrt(squares / spreads).max(),
        }
    return {name: finite(value) for name, value in found.items()}


def conclude(
    problem: Problem,
    candidate: Candidate,
    verdict: Verdict,
    tol: float | None,
    seconds: float,
    settings: dict[str, Any],
    test_points: int = TEST_POINTS,
) -> Solution:
    trial, started = candidate.trial, time.perf_counter()
    if isinstance(trial, Eigenmodes) and trial.is_complex:
        problem = problem.for_complex_modes
    with numerics():
        outputs = outputs_of(problem, candidate, tol)
        overrun = tables_overrun(problem, trial, candidate.valid_until)
    if problem.outputs:
        seconds += time.perf_counter() - started
    misfit = {}
    if problem.observations is not None:
        gaps = (
            field_values(trial, problem.observations[0], len(problem.components)) - problem.observations[1].T
        )
        measured = np.isfinite(problem.observations[1].T)
        misfit = {
            name: float(np.sqrt((gap[known] ** 2).mean()))
            for name, gap, known in zip(problem.component_names, gaps, measured, strict=True)
            if known.any()
        }
    errors: dict[str, Any] = {}
    if problem.exact and candidate.valid_until is None:
        errors = true_errors(problem, trial, scoring_points(problem, test_points, settings["seed"]))
    result = Result(
        verdict.status,
        verdict.reason,
        tol,
        finite(candidate.estimate),
        **errors,
        solve_seconds=seconds,
        unknowns=unknowns_of(problem, candidate),
        misfit=misfit,
        warnings=[*candidate.warnings, *overrun],
        settings=settings | candidate.settings,
        valid_until=candidate.valid_until,
        cause=verdict.cause and verdict.cause.value,
        outputs=outputs,
        eigenvalues=eigenvalues_of(candidate),
    )
    return Solution(problem, trial, result, candidate.richer)
