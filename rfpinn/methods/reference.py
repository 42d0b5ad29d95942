"""The verdict on a trial function that another method found."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from rfpinn.methods.base import Request
from rfpinn.methods.driver import Driver
from rfpinn.models.expansion import DiscreteFunction, field_values
from rfpinn.models.random_features import RandomFeatures
from rfpinn.physics.collocation import Points
from rfpinn.problem.problem import Problem
from rfpinn.verify import causes
from rfpinn.verify.estimate import Candidate, ErrorScales, Moments
from rfpinn.verify.output_errors import check_outputs

_SHARPER, _LOOSEST = 10, 0.1
"""The reference is so many times as accurate as tol, or as this if tol is looser."""


@dataclass(frozen=True)
class Judgement:
    verdict: causes.Verdict
    estimate: float | None
    seconds: float
    output_errors: dict[str, list[float]] = field(default_factory=dict)
    reference: DiscreteFunction | None = None


def judge(
    problem: Problem, trial: DiscreteFunction, tol: float, time_limit: float | None, seed: int
) -> Judgement:
    driver = Driver(
        problem, Request(RandomFeatures(), Points(), min(tol, _LOOSEST) / _SHARPER), time_limit, seed
    )
    while not driver.done:
        driver.step()
    context, reference, seconds = driver.context, driver.result(), driver.clock.seconds
    if driver.progress.verdict != causes.WITHIN_TOL or reference.estimate is None:
        return Judgement(causes.no_reference(driver.progress.verdict or causes.UNFINISHED), None, seconds)
    ours, theirs = (
        field_values(each, context.validation.even_points, len(problem.components))
        for each in (reference.trial, trial)
    )
    moments = Moments.at_points(ours, theirs, context.scales.offsets, margin=1.0)
    estimate = ErrorScales.of(moments, context.scales).relative(moments) + reference.estimate
    checked = check_outputs(problem, tol, Candidate(trial, estimate), [reference.trial], 1.0).candidate
    estimate = checked.estimate or 0.0
    errors = {
        name: np.add(own, reference.output_errors[name]).tolist()
        for name, own in checked.output_errors.items()
    }
    verdict = checked.objection or causes.WITHIN_TOL if estimate <= tol else causes.TOO_FEW_EPOCHS
    return Judgement(verdict, estimate, seconds, errors, reference.trial)
