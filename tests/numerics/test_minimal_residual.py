"""The minimal residual iteration mends factors on which iterative refinement diverges."""

import numpy as np
import pytest

from rfpinn.numerics.linalg.minimal_residual import minimal_residual


def test_factors_that_are_far_off_in_two_directions_give_the_solution():
    rng = np.random.default_rng(0)
    directions = np.linalg.qr(rng.standard_normal((30, 2)))[0]
    round_trip = np.eye(30) + directions * [5.0, -3.0] @ directions.T
    truth = rng.standard_normal(30)
    start = round_trip @ truth
    weights = np.append(np.ones(20), np.zeros(10))
    solution = minimal_residual(round_trip.__matmul__, start, start - round_trip @ start, weights, 1e-12)
    assert solution == pytest.approx(truth, abs=1e-10)
