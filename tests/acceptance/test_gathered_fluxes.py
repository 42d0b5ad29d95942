"""Equations as textbooks write them, whose terms the solver has to gather into a flux. All have closed forms."""

import numpy as np
import pytest

import rfpinn

STEP = {"k": "where(x < 0.4, 1, 3)", "ramp": "max(x - 0.4, 0)"}
LAYERS = {
    "sx": "1 + i*where(x > 0.7, 2, 0)",
    "sy": "1 + i*where(y > 0.6, 5*(y - 0.6), 0)",
    "X": "x + 2*i*max(x - 0.7, 0)",
    "Y": "y + 2.5*i*max(y - 0.6, 0)^2",
}
SQUARE = {"x": [-1, 1], "y": [-1, 1]}
DISC = {"disc": {"ball": {"center": [0, 0], "radius": 0.5}}}
FLUIDS = {"U": "[u, v]", "stress": "mu*(grad(U) + transpose(grad(U)))"}


def assert_solved(problem, tol):
    assert rfpinn.solve(problem, tol=tol).result.rel_l2_centered < tol


@pytest.mark.parametrize(
    ("equation", "exact"),
    [
        ("dx(k*u_x) + u_xx = 0", "x - ramp/2"),
        ("u_xx = dx(k)", "x + 2*ramp"),
        ("u_xx = u*dx(k)", "x + 0.8*ramp"),
        ("u_xx + dx(k*u) = 0", "exp(-x - 2*ramp)"),
        ("dx((1 + u_x^2)*u_x) = 4*dx(k)", "x + ramp"),
        ("dx(u_x/(1 + i*k))/(1 + i*k) + 4*u = 0", "exp(2*i*(x + i*x + 2*i*ramp))"),
    ],
)
def test_terms_that_balance_on_a_point(make, equation, exact):
    assert_solved(make(equation, f"u = {exact} on boundary", on="x", exact=exact, define=STEP), 1e-6)


def test_a_thermal_moment_in_a_beam(make):
    conditions = ["u = u_x = 0 on x = 0", "u_xx - 3 = u_xxx = 0 on x = 1"]
    assert_solved(
        make("u_xxxx = diff(k, x, 2)", conditions, on="x", exact="x^2/2 + ramp^2", define=STEP), 1e-6
    )


@pytest.mark.parametrize(
    ("equation", "exact"),
    [
        ("dx(u_x/sx)/sx + dy(u_y/sy)/sy + 25*u = 0", "exp(3*i*X + 4*i*Y)"),
        ("1/sx*dx(1/sx*u_x) + u_yy + 25*u = 0", "exp(3*i*X)*cos(4*y)"),
    ],
)
def test_matched_layers_in_the_plane(make, equation, exact):
    assert_solved(make(equation, f"u = {exact} on boundary", exact=exact, define=LAYERS), 1e-4)


def test_a_matched_layer_around_a_sphere(make):
    define = {
        "s": "1 + i*where(r > 2, 2, 0)",
        "R": "r + i*where(r > 2, 2*(r - 2), 0)",
        "wave": "exp(4*i*R)/R",
    }
    equation = "dr(R^2*u_r/s)/(s*R^2) + 16*u = 0"
    keys = {"on": {"r": [1, 3]}, "coordinates": "spherical", "exact": "wave", "define": define}
    assert_solved(make(equation, "u = wave on boundary", **keys), 1e-6)


def test_the_lowest_mode_with_a_matched_layer(make):
    keys = {"on": "x", "define": {"sx": LAYERS["sx"]}, "eigenvalues": {"name": "E", "count": 1}}
    solution = rfpinn.solve(make("dx(u_x/sx)/sx + E*u = 0", "u = 0 on boundary", **keys), tol=1e-6)
    assert solution.result.eigenvalues[0]["value"] == pytest.approx((np.pi / (1 + 0.6j)) ** 2, rel=1e-6)


@pytest.mark.parametrize(
    ("equation", "inner_field"),
    [
        ("lap(u) = div(M)", "x/2"),
        ("div(mu*grad(u)) = div(mu*M)", "3*x/4"),
        ("-lap(u) = curl(M)", "y/2"),
        ("curl(curl(u)/mu) = curl(M)", "3*y/4"),
    ],
)
def test_a_round_magnet(make, equation, inner_field):
    define = {
        "M": "where(inside(disc), 1, 0)*[1, 0]",
        "mu": "where(inside(disc), 3, 1)",
        "potential": f"{inner_field}/max(1, 4*(x^2 + y^2))",
    }
    keys = {"on": SQUARE, "shapes": DISC, "define": define, "exact": "potential"}
    assert_solved(make(equation, "u = potential on boundary", **keys), 3e-3)


def test_the_pressure_jumps_where_two_fluids_are_stretched(make):
    define = {**FLUIDS, "mu": "where(y < 0.5, 1, 4)", "rho": "where(y < 0.5, 3, 2)"}
    equations = ["dot(grad(U), U) = (div(stress) - grad(p))/rho + [x, y]", "div(U) = 0"]
    conditions = ["U = [x, -y] on boundary", "average(p) = 0"]
    exact = {"u": "x", "v": "-y", "p": "5 - 2*mu"}
    assert_solved(make(equations, conditions, fields="u v p", exact=exact, define=define), 1e-6)


def test_surface_tension_raises_the_pressure_in_a_drop(make):
    define = {**FLUIDS, "drop": "where(inside(disc), 1, 0)", "mu": "1 + 2*drop"}
    equations = ["div(stress) + 2*grad(drop) = grad(p)", "div(U) = 0"]
    conditions = ["U = [-y, x] on boundary", "average(p) = 0"]
    exact = {"u": "-y", "v": "x", "p": "2*drop - pi/8"}
    keys = {"on": SQUARE, "shapes": DISC, "fields": "u v p", "exact": exact, "define": define}
    assert_solved(make(equations, conditions, **keys), 1e-3)


def test_thermal_strain_in_a_bar_of_two_materials(make):
    conditions = ["u = 0 on x = 0", "u_x = k*T on x = 1", "T = x on boundary"]
    exact = {"u": "x^2/2 + ramp*(x + 0.4)", "T": "x"}
    keys = {"on": "x", "fields": "u T", "exact": exact, "define": STEP}
    assert_solved(make(["lap(u) = grad(k*T)", "T_xx = 0"], conditions, **keys), 1e-6)


@pytest.mark.parametrize(
    "equation",
    ["k*u_xx + dx(k)*u_x = 0", "k*dx(k*u_x) + u_xx = 0", "u_xx = dx(k)^2", "dx(k*u_x) + u_xx^2 = 0"],
)
def test_a_delta_times_a_jump_is_refused(make, equation):
    with pytest.raises(rfpinn.InputError, match="jump"):
        rfpinn.solve(make(equation, "u = x on boundary", on="x", define=STEP))
