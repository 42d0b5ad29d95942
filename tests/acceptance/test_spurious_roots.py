"""The discrete equations of a nonlinear problem have roots that no solution lies near, and these must not pass."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.optimize import brentq

import rfpinn

X = (np.arange(1000) + 0.5) / 1000
PELLET = ["u = 1 on x = 1", "u_x = 0 on x = 0"]


def on_unit_interval(equation, conditions, **more):
    return rfpinn.Problem(domain={"x": [0, 1]}, fields="u", equations=equation, conditions=conditions, **more)


def error(solution, exact):
    return np.sqrt(np.mean((solution(x=X) - exact) ** 2)) / exact.std()


def michaelis_menten_profile(constant):
    """Shoot from the centre for the logarithm w of the concentration, which obeys w'' + w'² = 8 / (K + exp(w))."""

    def shot(start):
        def slopes(_, y):
            return [y[1], 8 / (constant + np.exp(y[0])) - y[1] ** 2]

        return solve_ivp(slopes, [0, 1], [start, 0], method="LSODA", rtol=1e-8, atol=1e-8, dense_output=True)

    return np.exp(shot(brentq(lambda start: shot(start).y[0, -1], -300, 0)).sol(X)[0])


@pytest.mark.parametrize(("constant", "seed"), [(1e-1, 1), (1e-2, 0), (1e-4, 0)])
def test_uptake_stays_on_its_side_of_the_pole(constant, seed):
    problem = on_unit_interval(f"u_xx = 8*u/({constant} + u)", PELLET)
    assert error(rfpinn.solve(problem, tol=1e-3, seed=seed), michaelis_menten_profile(constant)) < 1e-3


def test_uptake_in_a_material_stays_on_its_side_of_the_pole():
    problem = on_unit_interval("u_xx = where(x > 0.1, 8*u/(0.01 + u), 0)", PELLET)
    # Below x = 0.1 next to nothing is left to consume.
    assert error(rfpinn.solve(problem, tol=1e-3), michaelis_menten_profile(0.01)) < 1e-3


@pytest.mark.parametrize("rate", ["48*sqrt(u)", "where(u > 0, 48*sqrt(u), 0)"])
def test_a_dead_core_may_be_written_with_a_plain_root(rate):
    solution = rfpinn.solve(on_unit_interval(f"u_xx = {rate}", PELLET), tol=1e-3, seed=1)
    assert error(solution, np.maximum(2 * X - 1, 0) ** 4) < 1e-3


@pytest.mark.parametrize(
    ("equation", "conditions"),
    [
        ("u_xx = 8*u/(u + 0.01)", ["u(0) = -1", "u(1) = 1"]),
        ("u_xx = 10 + sqrt(u)", PELLET),
        ("u_xx = 8/(1 + 0.01/u)", ["u(0) = -1", "u(1) = 1"]),
    ],
)
def test_a_solution_of_the_floored_equations_alone_is_not_accepted(equation, conditions):
    with pytest.raises(rfpinn.NotConverged, match="zero of a divisor, or leaves the domain of a root"):
        rfpinn.solve(on_unit_interval(equation, conditions), tol=1e-3)


def test_a_removable_singularity_may_be_passed():
    problem = on_unit_interval(
        "u_xx = sin(u)/u - sin(x - 0.4001)/(x - 0.4001)", ["u(0) = -0.4001", "u(1) = 0.5999"]
    )
    assert error(rfpinn.solve(problem, tol=1e-3), X - 0.4001) < 1e-3


@pytest.mark.parametrize("seed", [1, 8])
def test_a_field_does_not_jump_where_its_diffusivity_would_change_sign(seed):
    problem = on_unit_interval("dx(u*u_x) = 0", ["u(0) = 0", "u(1) = 1"])
    assert error(rfpinn.solve(problem, tol=1e-3, seed=seed), np.sqrt(X)) < 1e-3


def test_a_jump_that_does_not_shrink_is_not_accepted():
    # The square of u is linear, and so stays between 1 and 4. No continuous u can change its sign.
    with pytest.raises(rfpinn.NotConverged):
        rfpinn.solve(on_unit_interval("dx(u*u_x) = 0", ["u(0) = -1", "u(1) = 2"]), tol=1e-3)


def test_a_diffusivity_may_change_sign_continuously():
    problem = on_unit_interval("dx(u*u_x) = 1", ["u(0) = -0.5", "u(1) = 0.5"], guess={"u": "x - 0.5"})
    assert error(rfpinn.solve(problem, tol=1e-3, method="elements"), X - 0.5) < 1e-3
