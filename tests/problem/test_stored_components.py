"""A stored solution's problem is parsed again, so it must still parse and keep its components."""

import pytest

import rfpinn

ROD = {"domain": {"x": [0, 1]}, "fields": ["u"], "conditions": ["u = x on boundary"]}


@pytest.mark.parametrize(
    ("source", "integral_count"),
    [
        ("integral(u*dx(abs(x - 0.4)/(x - 0.4)))", 1),
        ("integral(u*dx(abs(x + 1)/(x + 1)))", 1),
        ("integral(u*diff(sqrt((x - 0.4)^2), x, 2))", 1),
        ("integral(u*dx(sqrt((x - 0.4)^2))) + integral(u*dx(abs(x - 0.4)))", 2),
        ("integral(u*dx(heaviside(x - 0.4)))", 0),
    ],
)
def test_writing_out_a_kink_keeps_the_components_of_integrals(source, integral_count):
    problem = rfpinn.Problem(**ROD, equations=[f"u_xx = {source}"])
    assert len(problem.components) == 1 + integral_count


def test_a_delta_times_the_derivative_of_a_step_is_refused_only_when_solving():
    outputs = {"total": "integral(u + delta(x - 0.3)*dx(heaviside(x - 0.6)))"}
    problem = rfpinn.Problem(**ROD, equations=["u_xx = 1"], outputs=outputs)
    with pytest.raises(rfpinn.InputError, match="cannot multiply the derivative of a jump"):
        rfpinn.solve(problem)
