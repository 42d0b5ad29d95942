"""Is the verdict honest? Solve generated problems, and compare each verdict and estimate with the truth.

python -m benchmarks.calibration [--count 700] [--seed N] [--jobs 2] [--family NAME]
"""

from __future__ import annotations

import argparse
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from functools import partial

import numpy as np
from joblib import Parallel, delayed

import rfpinn
from benchmarks.generated import FAMILIES, draw_case, family_of
from benchmarks.generated.case import Array, Case
from rfpinn.formula.program import evaluate
from rfpinn.numerics.quadrature import gauss_rule
from rfpinn.reports.table_formats import Table
from rfpinn.solution.true_errors import sample_test_points

PUBLISHED_SEED = 104729
"""Keep it for measuring. Tune, and test, on others."""
ROUNDING = 1e-12
"""Below this, an estimate and an error are both rounding, and their ratio means nothing."""
_POINTS = 100_000
"""Enough to see the error in a layer 1e-4 wide."""
_HALVINGS, _POINTS_ON_A_PIECE = 32, 4
_CLAIMS = ("no_solution", "not_unique", "contradiction", "ill_posed")
_MARGIN, _LEAST_SOLVED = 3, 0.95
"""An error above so many tol is wrong, and this share of the problems that have a solution must be solved."""


@dataclass(frozen=True)
class Measurement:
    index: int
    name: str
    tol: float
    is_posed: bool
    cause: str | None
    estimate: float
    error: float
    seconds: float

    @property
    def is_solved(self) -> bool:
        return self.cause is None

    @property
    def is_wrong(self) -> bool:
        return self.is_solved and not (self.is_posed and self.error <= _MARGIN * self.tol)

    @property
    def is_false_claim(self) -> bool:
        return self.is_posed and self.cause in _CLAIMS

    @property
    def ratio(self) -> float:
        return max(self.estimate, ROUNDING) / max(self.error, ROUNDING)

    def __str__(self) -> str:
        fault = "WRONG" if self.is_wrong else "FALSE CLAIM" if self.is_false_claim else ""
        if self.is_posed and not fault and not self.is_solved:
            fault = "short"
        figures = (
            f"tol {self.tol:.0e}  estimate {self.estimate:.1e}  error {self.error:.1e} {self.seconds:6.1f} s"
        )
        return f"{self.index:3} {self.name:42} {figures} {self.cause or ''} {fault}"


def _graded_points(singular: tuple[Sequence[float], ...]) -> tuple[Array, Array]:
    """Gauss points and their weights, on pieces of a unit box that halve toward the given levels."""
    lines, steps, rule = (
        [],
        np.outer([-1, 1], 0.5 ** np.arange(_HALVINGS)).ravel(),
        gauss_rule(_POINTS_ON_A_PIECE),
    )
    for levels in singular:
        edges = np.unique(np.clip(np.append(np.add.outer(levels, steps), np.linspace(0, 1, 17)), 0, 1))
        widths = np.diff(edges)[:, None]
        lines.append(((edges[:-1, None] + widths * rule.nodes).ravel(), (widths * rule.weights).ravel()))
    points, weights = (np.meshgrid(*each) for each in zip(*lines, strict=True))
    return np.column_stack([each.ravel() for each in points]), np.prod(weights, axis=0).ravel()


def _true_error(case: Case, solution: rfpinn.Solution, seed: int) -> float:
    """Of the worst field, unknown, output or eigenvalue. An unknown counts a third, as it does in the estimate."""
    result, errors = solution.result, [0.0]
    errors += [abs(result.unknowns[name]["value"] / value - 1) / 3 for name, value in case.unknowns.items()]
    if case.output is not None:
        errors.append(abs((result.outputs["number"]["value"] or np.nan) / case.output - 1))
    for found, value in zip(result.eigenvalues, case.eigenvalues, strict=False):
        errors.append(abs(found["value"] / value - 1) if value else 0.0)
    if case.truth or case.problem.exact:
        errors.append(_field_error(case, solution, seed))
    return float(np.max(errors))


def _field_error(case: Case, solution: rfpinn.Solution, seed: int) -> float:
    problem = case.problem
    points, weights = (
        _graded_points(case.singular) if case.singular else (sample_test_points(problem, _POINTS, seed), None)
    )
    truth = np.array(
        [case.truth(points)] if case.truth else [evaluate(each, points) for each in problem.exact.values()]
    )
    at = dict(zip(problem.coordinates, points.T, strict=True))
    values = np.array([solution.evaluate(name, **at) for name in problem.component_names[: len(truth)]])
    mean = partial(np.average, axis=1, weights=weights)
    return float(np.sqrt(mean((values - truth) ** 2) / mean((truth - mean(truth)[:, None]) ** 2)).max())


def measure(index: int, seed: int, time_limit: float = 60) -> Measurement:
    case = draw_case(index, seed)
    try:
        solution = rfpinn.solve(case.problem, case.tol, time_limit=time_limit, seed=index)
    except rfpinn.NotConverged as short:
        solution = short.solution
    result = solution.result
    error = _true_error(case, solution, index) if case.is_posed and result.valid_until is None else np.nan
    estimate = result.estimated_error or np.nan
    return Measurement(
        index, case.name, case.tol, case.is_posed, result.cause, estimate, error, result.solve_seconds
    )


def _row(name: str, found: list[Measurement]) -> list[object]:
    solved = [each for each in found if each.is_solved and each.is_posed]
    ratios = [each.ratio for each in solved] or [np.nan]
    return [
        name,
        len(found),
        len(solved),
        sum(each.is_wrong for each in found),
        sum(each.is_false_claim for each in found),
        f"{max((each.error / each.tol for each in solved), default=np.nan):.2f}",
        ", ".join(f"{each:.2g}" for each in np.quantile(ratios, [0, 0.5, 0.9])),
        f"{np.median([each.seconds for each in found]):.2f}",
    ]


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=700)
    parser.add_argument("--seed", type=int, default=PUBLISHED_SEED)
    parser.add_argument("--jobs", type=int, default=2)
    parser.add_argument("--time-limit", type=float, default=60)
    parser.add_argument("--family", nargs="+", choices=FAMILIES, default=list(FAMILIES))
    arguments = parser.parse_args()
    indices = [index for index in range(arguments.count) if family_of(index) in arguments.family]
    jobs, found = (delayed(measure)(index, arguments.seed, arguments.time_limit) for index in indices), []
    for each in Parallel(arguments.jobs, return_as="generator_unordered")(jobs):
        found.append(each)
        print(each, flush=True)
    rows = [
        _row(name, [each for each in found if family_of(each.index) == name]) for name in arguments.family
    ]
    headings = ["family", "problems", "solved", "wrong", "false claims", "worst error / tol"]
    headings += ["estimate / error: least, median, 90%", "median s"]
    print(Table(headings, [*rows, _row("all", found)]).markdown())
    posed = [each.is_solved for each in found if each.is_posed]
    print(f"solved: {sum(posed)} of the {len(posed)} that have one solution")
    has_fault = any(each.is_wrong or each.is_false_claim for each in found)
    return int(has_fault or sum(posed) < _LEAST_SOLVED * len(posed))


if __name__ == "__main__":
    sys.exit(main())
