"""This benchmark solves generated problems, and compares each status and error estimate with the truth.

    python -m benchmarks.calibration [--count 700] [--seed N] [--jobs 2] [--family NAME]

It fails if any answer is wrong, if any well-posed problem is called ill-posed, or if too few are solved.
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
"""The published figures use this seed. Tune and test on other seeds, so that its problems stay unseen."""

_ERROR_FLOOR = 1e-12
"""Below this value an estimate and an error are both round-off, and their ratio means nothing."""

_TEST_POINTS = 100_000
"""This many random points are enough to see the error in a layer that is 1e-4 wide."""

_HALVINGS = 32
"""A graded quadrature rule has this many intervals on each side of a singularity, each half as wide as the last."""

_POINTS_PER_INTERVAL = 4
"""A graded quadrature rule has this many Gauss points in each interval."""

_ILL_POSED_CAUSES = ("no_solution", "not_unique", "contradiction", "ill_posed")
"""A solve that stops with one of these causes claims that the problem has no unique solution."""

_MAX_ERROR_OVER_TOL = 3
"""A converged answer is wrong if its true error exceeds this multiple of `tol`."""

_MIN_SOLVED_FRACTION = 0.95
"""At least this fraction of the well-posed problems must be solved."""


@dataclass(frozen=True)
class Measurement:
    """A Measurement records how the solve of one generated problem ended, and its true error."""

    index: int
    name: str
    tol: float
    is_posed: bool
    """This is true if the problem has a solution, and that solution is isolated."""
    cause: str | None
    """The cause says why the solve missed its tolerance. It is None if the solve converged."""
    estimate: float
    error: float
    """The true error is relative, like the estimate. Either is NaN if it is not known."""
    seconds: float

    @property
    def is_solved(self) -> bool:
        return self.cause is None

    @property
    def is_wrong(self) -> bool:
        """Return whether the solve converged although its error is too large or the problem is ill-posed."""
        return self.is_solved and not (self.is_posed and self.error <= _MAX_ERROR_OVER_TOL * self.tol)

    @property
    def is_false_claim(self) -> bool:
        """Return whether the solve called a well-posed problem ill-posed."""
        return self.is_posed and self.cause in _ILL_POSED_CAUSES

    @property
    def ratio(self) -> float:
        """Return the estimated error over the true error, which is the effectivity index."""
        return max(self.estimate, _ERROR_FLOOR) / max(self.error, _ERROR_FLOOR)

    def __str__(self) -> str:
        fault = ""
        if self.is_wrong:
            fault = "WRONG"
        elif self.is_false_claim:
            fault = "FALSE CLAIM"
        elif self.is_posed and not self.is_solved:
            fault = "unsolved"
        figures = (
            f"tol {self.tol:.0e}  estimate {self.estimate:.1e}  error {self.error:.1e} {self.seconds:6.1f} s"
        )
        return f"{self.index:3} {self.name:42} {figures} {self.cause or ''} {fault}"


def _graded_quadrature(singularities: tuple[Sequence[float], ...]) -> tuple[Array, Array]:
    """Return a composite Gauss rule on the unit box, whose intervals halve toward given coordinates on each axis.

    The points have shape (points, axes), and the weights have shape (points,).
    """
    offsets = np.outer([-1, 1], 0.5 ** np.arange(_HALVINGS)).ravel()
    rule = gauss_rule(_POINTS_PER_INTERVAL)
    nodes_by_axis = []
    weights_by_axis = []
    for coordinates in singularities:
        edges = np.append(np.add.outer(coordinates, offsets), np.linspace(0, 1, 17))
        edges = np.unique(np.clip(edges, 0, 1))
        widths = np.diff(edges)[:, None]
        nodes_by_axis.append((edges[:-1, None] + widths * rule.nodes).ravel())
        weights_by_axis.append((widths * rule.weights).ravel())
    points = np.column_stack([grid.ravel() for grid in np.meshgrid(*nodes_by_axis)])
    weights = np.prod(np.meshgrid(*weights_by_axis), axis=0).ravel()
    return points, weights


def _true_error(case: Case, solution: rfpinn.Solution, seed: int) -> float:
    """Return the largest relative error of any field, unknown constant, output or eigenvalue.

    The error of an unknown constant is divided by three, because such a constant is allowed an error of 3 `tol`.
    """
    result = solution.result
    errors = [0.0]
    errors += [abs(result.unknowns[name]["value"] / value - 1) / 3 for name, value in case.unknowns.items()]
    if case.output is not None:
        errors.append(abs((result.outputs["number"]["value"] or np.nan) / case.output - 1))
    for computed, value in zip(result.eigenvalues, case.eigenvalues, strict=False):
        errors.append(abs(computed["value"] / value - 1) if value else 0.0)
    if case.truth or case.problem.exact:
        errors.append(_field_error(case, solution, seed))
    return float(np.max(errors))


def _field_error(case: Case, solution: rfpinn.Solution, seed: int) -> float:
    """Return the largest root mean square error of any field, relative to that field's standard deviation."""
    problem = case.problem
    if case.singularities:
        points, weights = _graded_quadrature(case.singularities)
    else:
        points = sample_test_points(problem, _TEST_POINTS, seed)
        weights = None
    if case.truth:
        truth = np.array([case.truth(points)])
    else:
        truth = np.array([evaluate(formula, points) for formula in problem.exact.values()])
    coordinates = dict(zip(problem.coordinates, points.T, strict=True))
    values = np.array(
        [solution.evaluate(name, **coordinates) for name in problem.component_names[: len(truth)]]
    )
    mean = partial(np.average, axis=1, weights=weights)
    return float(np.sqrt(mean((values - truth) ** 2) / mean((truth - mean(truth)[:, None]) ** 2)).max())


def measure(index: int, seed: int, time_limit: float = 60) -> Measurement:
    """Draw the problem with this index from the seed, solve it, and measure the true error."""
    case = draw_case(index, seed)
    try:
        solution = rfpinn.solve(case.problem, case.tol, time_limit=time_limit, seed=index)
    except rfpinn.NotConverged as failure:
        solution = failure.solution
    result = solution.result
    error = _true_error(case, solution, index) if case.is_posed and result.valid_until is None else np.nan
    estimate = result.estimated_error or np.nan
    return Measurement(
        index=index,
        name=case.name,
        tol=case.tol,
        is_posed=case.is_posed,
        cause=result.cause,
        estimate=estimate,
        error=error,
        seconds=result.solve_seconds,
    )


def _summary_row(name: str, runs: list[Measurement]) -> list[object]:
    solved = [run for run in runs if run.is_solved and run.is_posed]
    ratios = [run.ratio for run in solved] or [np.nan]
    return [
        name,
        len(runs),
        len(solved),
        sum(run.is_wrong for run in runs),
        sum(run.is_false_claim for run in runs),
        f"{max((run.error / run.tol for run in solved), default=np.nan):.2f}",
        ", ".join(f"{ratio:.2g}" for ratio in np.quantile(ratios, [0, 0.5, 0.9])),
        f"{np.median([run.seconds for run in runs]):.2f}",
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
    jobs = (delayed(measure)(index, arguments.seed, arguments.time_limit) for index in indices)
    runs = []
    for run in Parallel(arguments.jobs, return_as="generator_unordered")(jobs):
        runs.append(run)
        print(run, flush=True)
    rows = [
        _summary_row(name, [run for run in runs if family_of(run.index) == name]) for name in arguments.family
    ]
    headings = ["family", "problems", "solved", "wrong", "false claims", "worst error / tol"]
    headings += ["estimate / error: least, median, 90%", "median s"]
    print(Table(headings, [*rows, _summary_row("all", runs)]).markdown())
    solved_flags = [run.is_solved for run in runs if run.is_posed]
    print(f"solved: {sum(solved_flags)} of the {len(solved_flags)} that have one solution")
    has_fault = any(run.is_wrong or run.is_false_claim for run in runs)
    return int(has_fault or sum(solved_flags) < _MIN_SOLVED_FRACTION * len(solved_flags))


if __name__ == "__main__":
    sys.exit(main())
