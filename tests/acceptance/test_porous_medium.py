"""The front of a porous medium moves into ground where the diffusivity is zero, and must not stop at a face."""

import numpy as np
import pytest
from scipy.integrate import solve_ivp

import rfpinn


def solve(domain, equation, conditions, tol):
    problem = rfpinn.Problem(domain=domain, fields="u", equations=equation, conditions=conditions)
    return rfpinn.solve(problem, tol=tol)


def error(solution, domain, exact):
    fractions = (np.arange(200) + 0.5) / 200
    grids = np.meshgrid(*(low + (high - low) * fractions for low, high in domain.values()))
    expected = exact(*grids)
    values = solution(**dict(zip(domain, grids, strict=True)))
    return np.sqrt(np.mean((values - expected) ** 2)) / expected.std()


@pytest.mark.parametrize(("diffusivity", "tol"), [("max(u, 0)", 1e-2), ("abs(u)", 1e-2), ("abs(u)", 5e-3)])
def test_barenblatt_profile_spreads(diffusivity, tol):
    domain = {"x": [-3, 3], "t": [1, 2]}
    conditions = ["u = 0 on boundary", "u = max(0.5 - x^2/6, 0) on t = 1"]
    solution = solve(domain, f"u_t = dx({diffusivity}*u_x)", conditions, tol)

    def exact(x, t):
        return np.maximum(0.5 - x**2 / 6 / t ** (2 / 3), 0) / t ** (1 / 3)

    assert error(solution, domain, exact) < tol


def test_radial_front_spreads():
    domain = {"r": [0, 3], "t": [1, 2]}
    conditions = ["u_r = 0 on r = 0", "u = 0 on r = 3", "u = max(0.5 - r^2/8, 0) on t = 1"]
    solution = solve(domain, "u_t = dr(r*max(u, 0)*u_r)/r", conditions, 1e-2)
    assert error(solution, domain, lambda r, t: np.maximum(0.5 / t**0.5 - r**2 / 8 / t, 0)) < 1e-2


def test_boundary_value_enters_dry_ground():
    domain = {"x": [0, 2], "t": [0, 1]}
    conditions = ["u = t on x = 0", "u = 0 on x = 2", "u = 0 on t = 0"]
    solution = solve(domain, "u_t = dx(abs(u)*u_x)", conditions, 3e-2)
    assert error(solution, domain, lambda x, t: np.maximum(t - x, 0)) < 3e-2


def test_initial_step_spreads():
    """The reference is a finite volume solution of u_t = (u³/3)_xx."""
    x = (np.arange(150) + 0.5) / 50
    times = (np.arange(50) + 0.5) / 100

    def rates(_, u):
        return np.diff(np.pad(u**3 / 3, 1), 2) * 50**2

    expected = solve_ivp(rates, [0, 0.5], 1.0 * (abs(x - 1.5) < 0.5), t_eval=times, rtol=1e-5).y
    conditions = ["u = 0 on boundary", "u = where(abs(x - 1.5) < 0.5, 1, 0) on t = 0"]
    solution = solve({"x": [0, 3], "t": [0, 0.5]}, "u_t = dx(u^2*u_x)", conditions, 6e-2)
    assert np.sqrt(np.mean((solution(x=x[:, None], t=times) - expected) ** 2)) < 6e-2 * expected.std()
