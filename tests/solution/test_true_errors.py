"""These tests check the true errors of a constant function, for which they are known in closed form."""

import numpy as np
import pytest

from rfpinn.models.discrete_function import Constant
from rfpinn.solution.true_errors import true_errors

MIDPOINTS = (np.arange(1000)[:, None] + 0.5) / 1000


@pytest.mark.parametrize(
    ("exact", "squared_error", "mean_square", "variance"),
    [("2*x", 4 / 3, 4 / 3, 1 / 3), ("5", 9, 25, 25), ("0", 4, 1, 1)],
)
def test_the_errors_of_the_constant_two(make, exact, squared_error, mean_square, variance):
    problem = make("u_xx = 0", on="x", exact=exact)
    errors = true_errors(problem, Constant(np.array([2.0]), np.zeros(0)), MIDPOINTS)
    expected = {
        "test_mse": squared_error,
        "rel_l2": np.sqrt(squared_error / mean_square),
        "rel_l2_centered": np.sqrt(squared_error / variance),
    }
    assert errors == pytest.approx(expected, rel=1e-5)


def test_only_fields_with_an_exact_solution_are_measured(make):
    problem = make(["u_xx = 0", "v_xx = 0"], fields="u v", on="x", exact={"v": "1"})
    assert true_errors(problem, Constant(np.array([100.0, 1.5]), np.zeros(0)), MIDPOINTS)["test_mse"] == 0.25
