"""The verdict on a trial function that another method found."""

from __future__ import annotations

import numpy as np

from rfpinn.models.expansion import Trial, field_values
from rfpinn.models.random_features import RandomFeatures
from rfpinn.physics.collocation import Points
from rfpinn.problem.problem import Problem
from rfpinn.solvers.estimate import compare, yardsticks
from rfpinn.solvers.gauss_newton import GaussNewton
from rfpinn.solvers.work import CONVERGED, NOT_CONVERGED


def judge(
    problem: Problem, trial: Trial, tol: float, time_limit: float | None, seed: int
) -> tuple[str, str, float | None, float]:
    """Status, reason, estimated error and seconds spent, from a Gauss-Newton solve ten times as accurate."""
    solver = GaussNewton(problem, RandomFeatures(), Points(), min(tol, 0.1) / 10, time_limit, seed)
    while not solver.done:
        solver.step()
    work, reference, seconds = solver.work, solver.result(), solver.clock.seconds
    if solver.progress.status != CONVERGED or reference.estimate is None:
        return (
            NOT_CONVERGED,
            f"the error could not be estimated, because {solver.progress.reason}",
            None,
            seconds,
        )
    nodes = work.gauge
    ours, theirs = (
        field_values(each, nodes.points, len(problem.fields)) for each in (reference.trial, trial)
    )
    moments = compare(work, ours, theirs, nodes.weights, nodes.weights, 1.0)
    estimate = float(np.max(moments.rms_error / yardsticks(work, moments)[0])) + reference.estimate
    if estimate <= tol:
        return CONVERGED, "the estimated error is within tol", estimate, seconds
    return (
        NOT_CONVERGED,
        "the epochs or the time ran out short of tol; raise trainer.max_epochs, or use model=rf solver=gauss_newton",
        estimate,
        seconds,
    )
