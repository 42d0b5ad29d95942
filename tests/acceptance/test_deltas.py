"""Whole solves with the deltas that derivatives of kinks give, and with point sources on seams and walls."""

import numpy as np
import pytest
from scipy.integrate import quad

import rfpinn

RAMP = {"g": [[0, 0], [1, 0], [2, 1], [6, 1]]}
HAT = {"k": [[0, 0], [0.3, 1], [1, 0]]}
KINK = -1 / 0.3 - 1 / 0.7
"""The slope of the hat jumps by this much at x = 0.3."""
SHAKEN = "0.1*cos(t) - heaviside(t - 1)*sin(t - 1) + heaviside(t - 2)*sin(t - 2)"
AT_REST = ["u(0) = 0.1", "u'(0) = 0"]


def assert_solves(problem, exact, tol=1e-5):
    solution = rfpinn.solve(problem, tol=tol)
    region = problem.region
    points = np.random.default_rng(0).uniform(region.lo, region.hi, (200, region.dim))
    at = dict(zip(problem.coordinates, points.T, strict=True))
    truth = solution.evaluate(exact, **at)
    assert np.sqrt(np.mean(np.abs(solution(**at) - truth) ** 2)) < 3 * tol * np.std(truth)


@pytest.mark.parametrize(
    ("equation", "conditions"),
    [
        ("u_tt + u = -diff(g(t), t, 2)", AT_REST),
        ("diff(u + g(t), t, 2) + u = 0", AT_REST),
        ("u_tt + u = -diff(sqrt((t - 1)^2) - abs(t - 2), t, 2)/2", AT_REST),
        ("u_tt + u = -diff(g(t), t, 2)", ["u(0) = 0.1", "u(6) = 0.1*cos(6) - sin(5) + sin(4)"]),
    ],
)
def test_each_kink_in_the_motion_of_a_base_kicks_an_oscillator(make, equation, conditions):
    assert_solves(make(equation, conditions, on={"t": [0, 6]}, tables=RAMP), SHAKEN)


def test_a_string_is_kicked_with_a_complex_shape(make):
    problem = make(
        "u_tt = u_xx - diff((1 + 2*i)*g(t)*sin(x), t, 2)",
        ["u = 0.1*(1 + 2*i)*sin(x) at t = 0", "u_t = 0 at t = 0", "u = 0 on boundary"],
        on={"x": [0, "pi"], "t": [0, 3]},
        tables=RAMP,
    )
    assert_solves(problem, f"(1 + 2*i)*({SHAKEN})*sin(x)", tol=1e-4)


def test_a_step_under_a_derivative_kicks_a_dynamic_boundary(make):
    conditions = ["u = 0 at t = 0", "u_t - u_x = dt(heaviside(t - 0.5)) on x = 0", "u_x = 0 on x = 1"]
    assert_solves(make("1e-7*u_t = u_xx", conditions, on="xt"), "heaviside(t - 0.5)", tol=1e-3)


@pytest.mark.parametrize(
    ("equation", "condition", "on", "exact"),
    [
        ("u_xx = diff(k(x), x, 2)", "u = 0 on boundary", "x", "k(x)"),
        ("u_xx = (1 + u)/2*diff(k(x), x, 2)", "u = 0 on boundary", "x", "k(x)"),
        ("u_xx - u = diff(k(x), x, 2) - k(x)", "periodic in x", "x", "k(x)"),
        ("-lap((1 + k(x))*u) = 2", "u = 0 on boundary", "x", "x*(1 - x)/(1 + k(x))"),
        ("u_xx + dx(dx(k(x))*u) = 0", "u = 1 on boundary", "x", "exp(-k(x))"),
        ("lap(u) = lap(k(x)*k(y))", "u = 0 on boundary", "xy", "k(x)*k(y)"),
    ],
)
def test_the_kinks_of_a_table_act_as_sources_in_space(make, equation, condition, on, exact):
    assert_solves(make(equation, condition, on=on, tables=HAT), exact)


def test_the_kinks_of_a_table_of_the_radius_are_curved_interfaces(make):
    mound = "g(sqrt((x - 0.5)^2 + (y - 0.5)^2))"
    problem = make(f"lap(u) = lap({mound})", "u = 0 on boundary", tables={"g": [[0.2, 1], [0.4, 0]]})
    assert_solves(problem, mound, tol=1e-2)


def test_a_haunched_cantilever_keeps_its_shear_force_continuous(make):
    rows = [[0, 3], [0.5, 1], [1, 1]]
    conditions = ["u = u_x = 0 on x = 0", "u_xx = u_xxx = 0 on x = 1"]
    problem = make("diff(EI(x)*u_xx, x, 2) = 1", conditions, on="x", tables={"EI": rows})
    tip, _ = quad(lambda x: (1 - x) ** 3 / 2 / np.interp(x, *np.transpose(rows)), 0, 1, points=[0.5])
    assert rfpinn.solve(problem, tol=1e-6)(x=1.0) == pytest.approx(tip, rel=1e-5)


def test_a_tiny_magnet_has_the_field_of_a_dipole(make):
    dipole = "1e-6/(2*pi)*(x - 0.5005)/((x - 0.5005)^2 + (y - 0.3005)^2)"
    magnet = "where(0.5 < x < 0.501 and 0.3 < y < 0.301, 1, 0)"
    solution = rfpinn.solve(make(f"lap(u) = div([{magnet}, 0])", f"u = {dipole} on boundary"), tol=1e-2)
    assert solution(x=0.7, y=0.4) == pytest.approx(solution.evaluate(dipole, x=0.7, y=0.4), rel=3e-2)


def test_integrals_count_the_deltas_under_them(make):
    outputs = {"plain": "integral(lap(k(x)))", "weighted": "average(u*lap(k(x)) on y < 0.5)"}
    solution = rfpinn.solve(make("lap(u) = 0", "u = x*y on boundary", tables=HAT, outputs=outputs), tol=1e-5)
    assert solution.result.outputs["plain"]["value"] == pytest.approx(KINK)
    assert solution.result.outputs["weighted"]["value"] == pytest.approx(0.3 * 0.25 * KINK, rel=1e-4)
    assert solution.evaluate("integral(x*lap(k(x)))") == pytest.approx(0.3 * KINK)


def test_an_integral_in_an_equation_counts_the_deltas_under_it(make):
    problem = make("u_xx = integral(diff(k(x), x, 2))", "u = 0 on boundary", on="x", tables=HAT)
    assert_solves(problem, f"{KINK}*x*(x - 1)/2")


INSULATED = "dn(u) = 0 on boundary"
DISC = {"shapes": {"disc": {"ball": {"center": [0, 0], "radius": 1}}}, "geometry": "disc"}


@pytest.mark.parametrize(
    ("equation", "conditions", "keys"),
    [
        ("-u_xx + u = delta(x)", "periodic in x", {"on": "x"}),
        ("-u_xx + u = x*delta(x - 1)", "periodic in x", {"on": "x"}),
        ("-u_xx + (1 + i)*u = (1 + i)*delta(x)", "periodic in x", {"on": "x"}),
        ("u_xxxx + u = delta(x)", "periodic in x", {"on": "x"}),
        ("-u_xx + u = delta(x)", INSULATED, {"on": "x"}),
        ("-u_xx + u = delta(x) + 1", "u = 1 on boundary", {"on": "x"}),
        ("-dx(where(x < 0.5, 1, 100)*u_x) + u = delta(x - 0.5)", INSULATED, {"on": "x"}),
        ("-lap(u) + u = delta(x, y - 1)", ["periodic in x", "periodic in y"], {}),
        ("-lap(u) + u = delta(x - 1, y)", INSULATED, {}),
        ("-lap(u) + u = delta(x - 0.6, y - 0.8)", INSULATED, {"on": {"x": [-1, 1], "y": [-1, 1]}, **DISC}),
    ],
)
def test_the_shares_of_a_point_source_sum_to_one(make, equation, conditions, keys):
    problem = make(equation, conditions, outputs={"total": "integral(u)"}, **keys)
    assert rfpinn.solve(problem, tol=1e-2).result.outputs["total"]["value"] == pytest.approx(1, rel=1e-4)


def test_a_source_on_the_seam_feeds_a_transported_field(make):
    problem = make("u_t + u_x + 5*u = t^2*delta(x)", ["periodic in x", "u = 0 at t = 0"], on="xt")
    total, _ = quad(lambda t: t**2 * np.exp(-5 * (1 - t)), 0, 1)
    assert rfpinn.solve(problem, tol=1e-2).evaluate("integral(u)", t=1.0) == pytest.approx(total, rel=1e-3)


def test_a_real_kink_loads_a_complex_field(make):
    """The load is the second derivative of a tent, so the field is that tent plus a straight line."""
    tent = [[-1, 0], [0.2, 0], [0.5, 1], [0.8, 0], [2, 0]]
    conditions = ["u = i*x*(1 + t) + t*g(x) on boundary or t = 0"]
    equation = "u_t - u_xx = i*x + g(x) - t*diff(g(x), x, 2)"
    solution = rfpinn.solve(make(equation, conditions, on="xt", tables={"g": tent}), 1e-6)
    assert solution(x=0.35, t=1.0) == pytest.approx(0.5 + 0.7j, rel=1e-5)
