"""Jumps in time that a flux, a condition or an integral differentiates. All have closed forms or series."""

import numpy as np
import pytest

import rfpinn

X, T = np.random.default_rng(0).uniform(size=(2, 300))
WAVENUMBERS = np.pi * np.arange(1, 2000)[:, None]


def assert_close(values, expected, tol):
    assert np.sqrt(np.mean(np.abs(values - expected) ** 2)) < tol * np.std(expected)


@pytest.mark.parametrize("start", [0, 0.5])
def test_a_step_on_the_boundary_of_a_pseudo_parabolic_equation(make, start):
    conditions = [f"u = heaviside(t - {start}) on x = 0", "u = 0 on x = 1", "u = 0 on t = 0"]
    solution = rfpinn.solve(make("u_t - u_xxt = u_xx", conditions, on="xt"), tol=1e-4)
    k = WAVENUMBERS
    modes = 2 / k / (1 + k**2) * np.sin(k * X) * np.exp(-(k**2) / (1 + k**2) * np.abs(T - start))
    assert_close(solution(x=X, t=T), (start < T) * (1 - X - modes.sum(axis=0)), 1e-4)


def test_a_sudden_stretch_of_a_kelvin_voigt_rod(make):
    conditions = ["u = heaviside(t - 0.5) on x = 0", "u = 0 on x = 1", "u = u_t = 0 on t = 0"]
    solution = rfpinn.solve(make("u_tt = u_xx + u_xxt", conditions, on="xt"), tol=1e-2)
    k = WAVENUMBERS
    slow, fast = ((-(k**2) + sign * np.sqrt(k**4 - 4 * k**2)) / 2 for sign in (1, -1))
    elapsed = np.abs(T - 0.5)
    amplitudes = (slow * np.exp(slow * elapsed) - fast * np.exp(fast * elapsed)) / (slow - fast)
    expected = (T > 0.5) * (1 - X - (2 / k * np.sin(k * X) * amplitudes).sum(axis=0))
    assert_close(solution(x=X, t=T), expected, 1e-2)


@pytest.mark.parametrize(
    ("equation", "conditions", "exact"),
    [
        ("u_xx + u_xxt = 0", ["u_x = H on x = 1"], "H*x"),
        ("u_xx + u_xxt = 0", ["u + u^3 = 2*H on x = 1"], "H*x"),
        ("u_xxxx + u_xxxxt = 0", ["u_x = 0 on x = 0", "u - H = u_xx = 0 on x = 1"], "H*(3*x^2 - x^3)/2"),
        (
            "dx(where(x < 0.5, 1, 3)*u_x + u_xt) = 0",
            ["u = 1 on x = 1"],
            "x + min(x, 1 - x)*(1 - exp(-2*t))/2",
        ),
    ],
)
def test_relaxation_after_a_step_in_strain(make, equation, conditions, exact):
    conditions = [*conditions, "u = 0 on x = 0", "u = 0 on t = 0"]
    problem = make(equation, conditions, on="xt", exact=exact, define={"H": "heaviside(t - 0.5)"})
    assert rfpinn.solve(problem, tol=1e-4).result.rel_l2_centered < 1e-4


def test_a_damped_rod_has_its_initial_velocity_at_the_first_instant(make):
    conditions = ["u = 0 on boundary", "u = sin(pi*x) on t = 0", "u_t = 2*sin(pi*x) on t = 0"]
    solution = rfpinn.solve(make("u_tt = u_xx + u_xxt", conditions, on="xt"), tol=1e-5, method="elements")
    assert_close(solution.evaluate("u_t", x=X, t=0), 2 * np.sin(np.pi * X), 1e-4)


def test_the_rate_of_an_integral_of_a_field_without_initial_values(make):
    equations = ["u_xx = 0", "A_t = 1 - 10*dt(integral(u))"]
    conditions = ["u = A + x on boundary", "A = 2 on t = 0"]
    problem = make(equations, conditions, on="xt", fields="u A(t)", exact={"A": "2 + t/11"})
    assert rfpinn.solve(problem, tol=1e-6).result.rel_l2_centered < 1e-6


def test_a_field_that_evolves_only_on_the_boundary(make):
    conditions = ["u = s on x = 0", "u_t + u_x = 0 on x = 1", "u = 0 on t = 0"]
    problem = make(
        "u_xx = 0", conditions, on="xt", exact="s + x*(exp(-s) - 1)", define={"s": "max(t - 0.5, 0)"}
    )
    assert rfpinn.solve(problem, tol=1e-5).result.rel_l2_centered < 1e-5


def test_a_mass_that_jumps_keeps_its_momentum_until_it_is_kicked(make):
    define = {"m": "where(t < 0.3, 1, 4)"}
    exact = "t - 0.75*max(t - 0.3, 0) + max(t - 0.6, 0)/4"
    problem = make(
        "dt(m*u_t) = delta(t - 0.6)", ["u(0) = 0", "u'(0) = 1"], on="t", exact=exact, define=define
    )
    assert rfpinn.solve(problem, tol=1e-6).result.rel_l2_centered < 1e-6


def test_a_string_whose_density_jumps_under_a_point_force(make):
    # The string vibrates in its first mode about the static deflection, and keeps its momentum at t = 1/2.
    define = {"m": "where(t < 0.5, 1, 4)", "static": "min(0.7*x, 0.3*(1 - x))"}
    conditions = ["u = 0 on boundary", "u = static + sin(pi*x) on t = 0", "u_t = 0 on t = 0"]
    exact = "static + sin(pi*x)*where(t < 0.5, cos(pi*t), -sin(pi*(t - 0.5)/2)/2)"
    problem = make("dt(m*u_t) = u_xx + delta(x - 0.3)", conditions, on="xt", exact=exact, define=define)
    assert rfpinn.solve(problem, tol=1e-5).result.rel_l2_centered < 1e-5
