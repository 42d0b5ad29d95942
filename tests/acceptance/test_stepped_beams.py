"""Whole solves of beams and plates whose stiffness has a step, against transfer matrices and Ritz's method."""

import numpy as np
import pytest
from scipy.integrate import quad
from scipy.linalg import expm
from scipy.optimize import brentq

import rfpinn

STEP = 0.4
STIFFNESS = 8.0
"""The stiffness is this before the step, and one after it."""
POISSON = 0.3
TOL = 1e-5

DEFINITIONS = {"D": f"where(x < {STEP}, {STIFFNESS}, 1)", "nu": str(POISSON)}
MOMENTS = {"Mx": "D*(w_xx + nu*w_yy)", "My": "D*(w_yy + nu*w_xx)", "Mxy": "D*(1 - nu)*w_xy"}
CANTILEVER = ["w = w_x = 0 on x = 0", "w_xx = w_xxx = 0 on x = 1"]


def transfer_matrix(inertia=0.0, compression=0.0, wavenumber=0.0):
    """Return the map of (deflection, slope, moment, shear force) from x = 0 to x = 1, for w = W(x) sin(wavenumber y)."""
    square = wavenumber**2

    def rates(stiffness):
        return np.array(
            [
                [0, 1, 0, 0],
                [POISSON * square, 0, 1 / stiffness, 0],
                [0, 2 * (1 - POISSON) * stiffness * square - compression, 0, 1],
                [inertia - stiffness * square**2 * (1 - POISSON**2), 0, POISSON * square, 0],
            ]
        )

    return expm(rates(1) * (1 - STEP)) @ expm(rates(STIFFNESS) * STEP)


def solve(equation, conditions, domain=None, tol=TOL, **keys):
    keys.setdefault("define", DEFINITIONS)
    domain = domain or {"x": [0, 1]}
    problem = rfpinn.Problem(domain=domain, fields=["w"], equations=[equation], conditions=conditions, **keys)
    return rfpinn.solve(problem, tol=tol)


def lowest_eigenvalue(equation, conditions, **keys):
    solution = solve(equation, conditions, eigenvalues={"name": "E", "count": 1}, **keys)
    return solution.result.eigenvalues[0]["value"]


def test_the_lowest_tone_of_a_cantilever():
    expected = brentq(lambda value: np.linalg.det(transfer_matrix(inertia=value)[2:, 2:]), 10, 100)
    assert lowest_eigenvalue("diff(D*w_xx, x, 2) = E*w", CANTILEVER) == pytest.approx(expected, rel=TOL)


def test_the_buckling_load_of_a_pinned_column():
    expected = brentq(lambda load: np.linalg.det(transfer_matrix(compression=load)[0::2, 1::2]), 10, 30)
    load = lowest_eigenvalue("diff(D*w_xx, x, 2) + E*w_xx = 0", ["w = w_xx = 0 on boundary"])
    assert load == pytest.approx(expected, rel=TOL)


@pytest.mark.parametrize("position", [STEP, 0.75])
def test_a_point_load(position):
    def virtual_work(x):
        return (position - x) * (1 - x) / (STIFFNESS if x < STEP else 1)

    expected, _ = quad(virtual_work, 0, position, points=[STEP])
    solution = solve(f"diff(D*w_xx, x, 2) = delta(x - {position})", CANTILEVER)
    assert solution(x=1.0) == pytest.approx(expected, rel=TOL)


@pytest.mark.parametrize(
    "operator",
    [
        "diff(Mx, x, 2) + 2*dx(dy(Mxy)) + diff(My, y, 2)",
        "diff(Mx, x, 2) + 2*dy(dx(Mxy)) + diff(My, y, 2)",
        "div(div([[Mx, Mxy], [Mxy, My]]))",
    ],
)
def test_the_lowest_tone_of_a_plate(operator):
    expected = brentq(
        lambda value: np.linalg.det(transfer_matrix(inertia=value, wavenumber=np.pi)[:2, 2:]), 800, 3000
    )
    tone = lowest_eigenvalue(
        f"{operator} = E*w",
        ["w = w_x = 0 on x = 0 or x = 1", "w = w_yy = 0 on y = 0 or y = 1"],
        domain={"x": [0, 1], "y": [0, 1]},
        tol=1e-4,
        shapes={"thick": {"box": {"x": [0, STEP]}}},
        define=DEFINITIONS | MOMENTS | {"D": f"where(inside(thick), {STIFFNESS}, 1)"},
    )
    assert tone == pytest.approx(expected, rel=1e-4)


def test_a_step_that_meets_two_free_edges():
    """The reference is Ritz's method with quintic splines on 28 by 14 graded cells, which are C¹ at the step."""
    conditions = [
        "w = w_x = 0 on x = 0",
        "w_xx + nu*w_yy = w_xxx + (2 - nu)*w_xyy = 0 on x = 1",
        "w_yy + nu*w_xx = w_yyy + (2 - nu)*w_xxy = 0 on y = 0 or y = 1",
    ]
    solution = solve(
        "div(div([[Mx, Mxy], [Mxy, My]])) = y",
        conditions,
        domain={"x": [0, 1], "y": [0, 1]},
        tol=1e-3,
        define=DEFINITIONS | MOMENTS,
    )
    assert solution(x=1.0, y=1.0) == pytest.approx(0.018952, rel=1e-3)
