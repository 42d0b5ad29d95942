import pytest

import rfpinn

ROOT = 2.4048255576957724
"""This is the first zero of the Bessel function J_0."""
PIPE = f"besselj(0, {ROOT}*r)*cos({ROOT}*t)"
PULSE = "((r - t)*exp(-30*(r - t)^2) + (r + t)*exp(-30*(r + t)^2))/(2*r)"


@pytest.mark.parametrize("method", ["features", "elements"])
@pytest.mark.parametrize("system", ["cylindrical", "cartesian"])
def test_sound_in_a_pipe_needs_no_condition_on_the_axis(make, system, method):
    conditions = ["u = 0 on r = 1", f"u = besselj(0, {ROOT}*r) at t = 0", "v = 0 at t = 0"]
    equations = ["u_t + v_r + v/r = 0", "v_t + u_r = 0"]
    problem = make(equations, conditions, on="rt", fields="u v", coordinates=system, exact=PIPE)
    assert rfpinn.solve(problem, 1e-5, method=method).result.rel_l2_centered < 1e-5


def test_a_spherical_pulse_leaves_the_centre(make):
    conditions = ["u = 0 on r = 2", "u = exp(-30*r^2) at t = 0", "v = 0 at t = 0"]
    equations = ["u_t + v_r + 2*v/r = 0", "v_t + u_r = 0"]
    problem = make(equations, conditions, on={"r": [0, 2], "t": [0, 1]}, fields="u v", exact=PULSE)
    assert rfpinn.solve(problem, 1e-3, method="elements").result.rel_l2_centered < 1e-3


def test_legendres_equation_in_the_angle_needs_no_condition_at_either_pole(make):
    problem = make("u_xx + u_x/tan(x) + L*u = 0", on={"x": [0, "pi"]}, eigenvalues={"name": "L", "count": 4})
    found = [entry["value"] for entry in rfpinn.solve(problem, 1e-6).result.eigenvalues]
    assert found == pytest.approx([0, 2, 6, 12], abs=1e-6)


def test_the_modes_of_a_round_plate_are_not_those_of_a_pinned_one(make):
    equation = "u_rrrr + 2*u_rrr/r - u_rr/r^2 + u_r/r^3 = L*u"
    problem = make(equation, "u = u_r = 0 at r = 1", on="r", eigenvalues={"name": "L", "count": 1})
    with pytest.raises(rfpinn.InputError, match="use x and y, and a ball"):
        rfpinn.solve(problem, 1e-1)
