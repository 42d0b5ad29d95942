"""A change of units, of order, or of an equation's sign or factor changes neither the verdict nor the answer."""

import zlib

import numpy as np
import pytest

import rfpinn
from tests.acceptance.invariance_cases import CASES
from tests.acceptance.restatement import Restatement

DRAWS = 2
"""Each method solves this many restatements of each problem."""


@pytest.mark.parametrize("draw", range(DRAWS))
@pytest.mark.parametrize(
    ("name", "method"), [(name, method) for name in CASES for method in CASES[name].methods]
)
def test_a_restated_problem_keeps_its_verdict_and_its_answer(name, method, draw):
    case = CASES[name]
    restated = Restatement(case.keys, np.random.default_rng([draw, zlib.crc32(f"{name} {method}".encode())]))
    try:
        result = rfpinn.solve(restated.problem, case.tol, method=method).result
    except rfpinn.NotConverged as short:
        result = short.solution.result

    assert result.cause == case.cause, result.reason
    if "exact" in case.keys:
        assert result.rel_l2_centered < 3 * case.tol
    for number, value in case.numbers.items():
        found = (result.outputs | result.unknowns)[number]["value"]
        assert found / restated.units[number] == pytest.approx(value, rel=3 * case.tol)


def test_a_sampled_average_weighs_the_sides_of_a_long_box_by_their_areas(make):
    """The two ends have the area 1 each and the mean 10. The six long sides have the area 20 each and the mean 5."""
    domain = {"a": [0, 20], "b": [0, 1], "c": [0, 1], "x": [0, 1]}
    problem = make(
        "lap(u) = 0", "u = a on boundary", domain, outputs={"mean": "average(abs(u - 10) on boundary)"}
    )
    mean = rfpinn.solve(problem, 1e-2).result.outputs["mean"]["value"]
    assert mean == pytest.approx((2 * 10 + 120 * 5) / 122, rel=3e-2)
