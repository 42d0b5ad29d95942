"""Is the verdict honest? Solve generated problems, and compare each estimate with the true error.

python -m benchmarks.calibration [--count 120] [--seed 0] [--jobs 2]
"""

from __future__ import annotations

import argparse
import sys
from dataclasses import dataclass

import numpy as np
from joblib import Parallel, delayed

import rfpinn
from benchmarks.generated import draw_case
from rfpinn.formula.program import evaluate
from rfpinn.solution.scoring import scoring_points

ROUNDING = 1e-12
"""Below this, an estimate and an error are both rounding, and their ratio means nothing."""
_POINTS = 200_000
"""Enough to see the error in a layer 1e-4 wide."""


@dataclass(frozen=True)
class Measurement:
    index: int
    name: str
    tol: float
    status: str
    estimate: float
    error: float
    seconds: float

    @property
    def is_wrong(self) -> bool:
        return self.status == "converged" and not self.error <= 3 * self.tol

    @property
    def ratio(self) -> float:
        return max(self.estimate, ROUNDING) / max(self.error, ROUNDING)


def measure(index: int, seed: int = 0, time_limit: float = 300, most_coordinates: int = 6) -> Measurement:
    case = draw_case(index, seed, most_coordinates)
    try:
        solution = rfpinn.solve(case.problem, case.tol, time_limit=time_limit, seed=index)
    except rfpinn.NotConverged as short:
        solution = short.solution
    points = scoring_points(case.problem, _POINTS, index)
    truth, result = evaluate(case.problem.exact[0], points), solution.result
    error = (
        np.sqrt(
            np.mean((solution(**dict(zip(case.problem.coordinates, points.T, strict=True))) - truth) ** 2)
        )
        / truth.std()
    )
    return Measurement(
        index,
        case.name,
        case.tol,
        result.status,
        result.estimated_error or np.nan,
        float(error),
        result.solve_seconds,
    )


def main() -> int:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--count", type=int, default=120)
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=1)
    parser.add_argument("--time-limit", type=float, default=300)
    arguments = parser.parse_args()
    jobs = (delayed(measure)(index, arguments.seed, arguments.time_limit) for index in range(arguments.count))
    found = []
    for each in Parallel(arguments.jobs, return_as="generator_unordered")(jobs):
        found.append(each)
        flag = (
            "WRONG"
            if each.is_wrong
            else "short"
            if each.status != "converged"
            else ""
            if 0.1 <= each.ratio <= 10
            else "loose"
        )
        print(
            f"{each.index:3} {each.name:42} tol {each.tol:.0e}  estimate {each.estimate:.1e}  error {each.error:.1e} {each.seconds:6.1f} s {flag}",
            flush=True,
        )
    converged = [each for each in found if each.status == "converged"]
    ratios = np.array(
        [each.ratio for each in found if max(each.estimate, each.error) > ROUNDING or np.isnan(each.estimate)]
    )
    close, wrong = np.mean((ratios >= 0.1) & (ratios <= 10)), sum(each.is_wrong for each in found)
    print(
        f"converged: {len(converged)} of {len(found)}; called converged with an error above 3 x tol: {wrong}"
    )
    print(
        f"largest error over tol among the converged: {max(each.error / each.tol for each in converged):.2f}"
    )
    print(
        f"estimate within 10x of the error: {close:.1%} of {len(ratios)} above rounding; {np.sum(ratios < 0.1)} lower, {np.sum(ratios > 10)} higher"
    )
    print(
        f"estimate over error: least {np.nanmin(ratios):.2f}, median {np.nanmedian(ratios):.2f}; median time {np.median([each.seconds for each in found]):.1f} s"
    )
    return int(bool(wrong) or len(converged) < 0.9 * len(found) or close < 0.95)


if __name__ == "__main__":
    sys.exit(main())
