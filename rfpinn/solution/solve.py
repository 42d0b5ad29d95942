"""Solving from Python, without Lightning."""

from __future__ import annotations

from typing import Any

from rfpinn.errors import InputError, RfpinnError
from rfpinn.methods.base import Request
from rfpinn.methods.driver import DEFAULT_TIME_LIMIT, DEFAULT_TOL, Driver
from rfpinn.methods.selection import AUTO
from rfpinn.models.model import Model
from rfpinn.models.random_features import RandomFeatures
from rfpinn.physics.collocation import Points
from rfpinn.problem.problem import Problem
from rfpinn.solution.progress import ProgressBar, progress_of
from rfpinn.solution.scoring import TEST_POINTS, conclude
from rfpinn.solution.solution import Solution
from rfpinn.verify.causes import NOT_CONVERGED, STOPPED, UNFINISHED


class NotConverged(RfpinnError):
    """`tol` was not reached. `solution` is the best that was found, and the message says why."""

    def __init__(self, solution: Solution) -> None:
        super().__init__(solution)
        self.solution = solution

    def __str__(self) -> str:
        return self.solution.result.reason


class Interrupted(NotConverged, KeyboardInterrupt):
    """Ctrl-C ended the solve. It is caught as either of its bases, and if by neither it ends the program as usual."""

    def __str__(self) -> str:
        return f"{super().__str__()}. The best solution so far is this error's .solution, or in a notebook sys.last_value.solution"


def solve(
    problem: Problem,
    tol: float | None = DEFAULT_TOL,
    *,
    model: Model | None = None,
    points: Points | None = None,
    method: str = AUTO,
    time_limit: float | None = DEFAULT_TIME_LIMIT,
    seed: int = 0,
    progress: bool = False,
) -> Solution:
    """Solve by Gauss-Newton until the estimated relative L2 error of every field is within `tol`.

    `model` is `RandomFeatures()` by default, or an `ELM()`, `Products()` or `SparsePolynomials()`. With `tol=None` the given features and
    points are fitted and the error is not estimated. Raises `NotConverged` if `tol` is not reached,
    and `Interrupted` on Ctrl-C; both hold the best solution.
    """
    if not isinstance(problem, Problem):
        raise InputError("solve takes a Problem; read a file with Problem.from_file(path)")
    if not isinstance(model, Model | None):
        raise InputError(
            f"model is RandomFeatures(...), ELM(...), Products(...) or SparsePolynomials(...), not {model!r}"
        )
    driver = Driver(
        problem, Request(model or RandomFeatures(), points or Points(), tol), time_limit, seed, method
    )
    bar = ProgressBar() if progress else None
    try:
        while not driver.done:
            outcome = driver.step()
            if bar is not None:
                bar.update(*progress_of(driver, outcome), driver.clock.seconds, driver.done)
    except KeyboardInterrupt:
        driver.stop(STOPPED)
        raise Interrupted(solution_of(driver)) from None
    finally:
        if bar is not None:
            bar.close()
    solution = solution_of(driver)
    if solution.result.status == NOT_CONVERGED:
        raise NotConverged(solution)
    return solution


def solution_of(driver: Driver, test_points: int = TEST_POINTS) -> Solution:
    context, progress = driver.context, driver.progress
    settings: dict[str, Any] = {
        "model": driver.request.model.name,
        "solver": "gauss_newton",
        "seed": context.seed,
        "dim": context.problem.region.shape_dim,
        "steps": progress.steps,
    }
    if progress.reasons:
        settings["method_reasons"] = list(progress.reasons)
    verdict = progress.verdict or UNFINISHED
    return conclude(
        context.problem,
        driver.result(),
        verdict,
        driver.request.tol,
        driver.clock.seconds,
        settings,
        test_points,
    )
