"""The true order of a system, and the conditions that it needs."""

import pytest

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
