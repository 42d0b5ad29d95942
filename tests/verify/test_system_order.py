"""The true order of a system, and the conditions that it needs."""

import pytest

import rfpinn
from rfpinn.verify.system_order import system_order


@pytest.mark.parametrize(
    ("equations", "order"),
    [
        (["u_xx = m_xx", "m = sin(3*x)"], 2),
        (["lap(2*u + m) = 0", "m = u"], 2),
        (["u_xx = m", "m_xx = 1"], 4),
        (["u_xx = m", "u = sin(x)"], 0),
    ],
)
def test_the_order_is_the_degree_of_the_determinant(make, equations, order):
    problem = make(equations, "u = 0 on boundary", on="x", fields="u m")
    assert system_order(problem.equations, field_count=2, axis=0) == order


def test_a_field_that_is_given_needs_no_conditions(make):
    equations = ["u_xx = m_xx", "m = sin(3*x)"]
    problem = make(equations, "u = 0 on boundary", on="x", fields="u m", exact="sin(3*x) - x*sin(3)")
    assert rfpinn.solve(problem, tol=1e-5).result.rel_l2_centered < 1e-5
