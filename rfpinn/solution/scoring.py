"""The true error, where the problem gives `exact`, and the result of a finished solve. Nothing here feeds back."""

from __future__ import annotations

from typing import Any

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.program import evaluate
from rfpinn.models.expansion import Trial, field_values
from rfpinn.problem.places import Clause
from rfpinn.problem.problem import Problem
from rfpinn.solution.result import Result
from rfpinn.solution.solution import Solution
from rfpinn.verify.causes import Verdict
from rfpinn.verify.estimate import Candidate

TEST_POINTS = 4096


def scoring_points(problem: Problem, count: int, seed: int) -> Array:
    return Clause().sample(problem.region, count, "uniform", np.random.default_rng([seed, 0, 99])).points


def true_errors(problem: Problem, trial: Trial, points: Array) -> dict[str, float | None]:
    """The worst field's mean squared error, and its L2 error relative to its norm and to its spread."""
    if not problem.exact:
        return {}
    with np.errstate(all="ignore"):
        truth = np.array([evaluate(formula, points) for formula in problem.exact.values()])
        squares = ((field_values(trial, points, len(problem.fields))[list(problem.exact)] - truth) ** 2).mean(
            axis=1
        )
        norms = np.where(truth.any(axis=1), (truth**2).mean(axis=1), 1.0)
        spreads = np.where(truth.var(axis=1) > 1e-28 * norms, truth.var(axis=1), norms)
        found = {
            "test_mse": squares.max(),
            "rel_l2": np.sqrt(squares / norms).max(),
            "rel_l2_centered": np.sqrt(squares / spreads).max(),
        }
    return {name: _finite(value) for name, value in found.items()}


def _finite(value: float | None) -> float | None:
    return float(value) if value is not None and np.isfinite(value) else None


def conclude(
    problem: Problem,
    candidate: Candidate,
    verdict: Verdict,
    tol: float | None,
    seconds: float,
    settings: dict[str, Any],
    test_points: int = TEST_POINTS,
) -> Solution:
    trial = candidate.trial
    stderr = candidate.stderr or [None] * len(problem.unknowns)
    unknowns = {
        name: {"value": _finite(value), "stderr": _finite(error)}
        for name, value, error in zip(problem.unknowns, trial.unknowns, stderr, strict=True)
    }
    misfit = {}
    if problem.observations is not None:
        gaps = field_values(trial, problem.observations[0], len(problem.fields)) - problem.observations[1].T
        measured = np.isfinite(problem.observations[1].T)
        misfit = {
            name: float(np.sqrt((gap[known] ** 2).mean()))
            for name, gap, known in zip(problem.fields, gaps, measured, strict=True)
            if known.any()
        }
    errors: dict[str, Any] = {}
    if problem.exact and candidate.valid_until is None:
        errors = true_errors(problem, trial, scoring_points(problem, test_points, settings["seed"]))
    result = Result(
        verdict.status,
        verdict.reason,
        tol,
        _finite(candidate.estimate),
        **errors,
        solve_seconds=seconds,
        unknowns=unknowns,
        misfit=misfit,
        warnings=list(candidate.warnings),
        settings=settings | candidate.settings,
        valid_until=candidate.valid_until,
        cause=verdict.cause and verdict.cause.value,
    )
    return Solution(problem, trial, result)
