"""Where derivatives of tables and of piecewise data hold deltas, and what becomes of those."""

import numpy as np
import pytest

import rfpinn
from rfpinn.formula.expression import find_nodes
from rfpinn.formula.program import evaluate
from rfpinn.problem.breakpoints import find_breakpoints
from rfpinn.problem.hidden_jumps import write_out_kinks
from rfpinn.tables.interpolation import interpolate

HAT = [[0, 0], [0.3, 1], [1, 0]]
WAVY = [[0, 0], [0.2, 1], [0.4, 0], [0.6, 2], [0.8, 1], [1, 3]]
TABLES = {
    "hat": HAT,
    "line": [[0, 0.1], [0.3, 0.4], [0.7, 0.8], [1, 1.1]],
    "short": [[0.25, 0], [0.75, 1]],
    "spline": {"rows": WAVY, "interpolation": "cubic"},
    "stairs": {"rows": HAT, "interpolation": "step"},
    "roof": [[x, y, value * (1 + y)] for x, value in HAT for y in (0, 1)],
}


def jumps_under(make, text, conditions=()):
    """Return the planes on which a formula holds deltas. The result is None if they lie on no planes."""
    problem = make("lap(u) = 0", conditions, tables=TABLES, define={"f": text})
    flux_nodes = find_nodes([problem.formula_of("f")], "flux")
    return problem.smoothness.jump_positions(flux_nodes[0]) if flux_nodes else []


@pytest.mark.parametrize(
    ("text", "planes"),
    [
        ("dx(hat(x))", []),
        ("diff(hat(x), x, 2)", [0.3]),
        ("diff(hat(3*x - 1), x, 2)", [1 / 3, 1.3 / 3, 2 / 3]),
        ("diff(hat(x^2), x, 2)", [0.3**0.5]),
        ("diff((x - 0.3)*hat(x), x, 2)", []),
        ("diff(line(x), x, 2)", []),
        ("diff(short(x), x, 2)", [0.25, 0.75]),
        ("diff(spline(x), x, 3)", []),
        ("diff(spline(x), x, 4)", [0.4, 0.6]),
        ("diff(spline(2*x), x, 2)", [0.5]),
        ("dx(stairs(x))", [0.3]),
        ("diff(roof(x, y), x, 2)", [0.3]),
        ("diff(roof(x, y), x, y)", []),
        ("diff(roof(x, y), x, 2, y)", [0.3]),
        ("diff(hat(x)*u, x, 2)", [0.3]),
        ("diff(spline(x)*u_xx, x, 2)", []),
        ("diff(hat(u), x, 2)", None),
        ("diff(spline(u), x, 2)", []),
        ("diff(hat(x + y), x, 2)", None),
        ("diff(where(x < 0.5, x^2, x - 0.25), x, 2)", []),
        ("diff(where(x < 0.5, x^2, x - 0.25), x, 3)", [0.5]),
        ("dx(sqrt(max(x - 0.5, 0)))", []),
        ("dx(mod(x, 0.4))", [0.4, 0.8]),
        ("diff(sqrt((x - 0.5)^2), x, 2)", [0.5]),
        ("diff(((x - 0.5)^2)^1.5, x, 3)", []),
        ("diff(sqrt((x - 0.5)^2*(1 + x)), x, 2)", [0.5]),
        ("diff(asin(sin(pi*x)), x, 2)", [0.5]),
        ("diff(asin(cos(5*x - 1)), x, 2)", [0.2, (np.pi + 1) / 5]),
        ("diff(acos(sin(pi*x)), x, 2)", [0.5]),
        ("diff(sqrt((x - 0.5)^2*(1 + x)) + 1e6*x^2, x, 2)", [0.5]),
        ("dx(atan(tan(pi*x)))", [0.5]),
        ("dx(abs(x - y)/(x - y))", None),
        ("dx(sin(x - 0.5)/(x - 0.5))", []),
        ("dy(atan2(y - 0.5, x - 2)^3)", [0.5]),
        ("dy(cos(atan2(y - 0.5, x - 2)))", []),
        ("dy(atan2(y - 0.5, x + 1)^3)", []),
        ("dx(max(0, 0.25 - x^2 - y^2))", []),
        ("diff(max(0, 0.25 - x^2 - y^2), x, 2)", None),
    ],
)
def test_a_derivative_holds_deltas_just_where_its_operand_jumps(make, text, planes):
    assert jumps_under(make, text) == (None if planes is None else pytest.approx(planes))


@pytest.mark.parametrize(
    "data",
    [
        "where(x > 0.5 and 0.3 < y < 0.3001, 1, 0)",
        "where(x > 0.5, exp(-(y - 0.3)^2/1e-12), 0)",
        "exp(60*y) + where(x > 0.5 and y < 0.01, 1, 0)",
        "exp(-80*(x - 0.5)) + where(x > 0.5, 1e-3, 0)",
        "1e8 + where(x > 0.5, 1, 0)",
        "where(x > 0.5, 1e-30, 0)",
    ],
)
def test_a_jump_is_found_however_small_it_is_beside_the_rest_of_the_data(make, data):
    assert jumps_under(make, f"dx({data})") == pytest.approx([0.5])


def test_the_ends_of_a_table_meet_in_a_kink_on_a_periodic_seam(make):
    assert jumps_under(make, "diff(hat(x), x, 2)", "periodic in x") == pytest.approx([0, 0.3])


def test_a_periodic_seam_is_known_under_any_look_alike_of_its_coordinate(make):
    # A name is normalised, so the mathematical ϕ becomes the letter φ.
    problem = make(
        "lap(u) = u", "periodic in ϕ", on={"ϕ": [0, 1]}, tables=TABLES, define={"f": "lap(hat(ϕ))"}
    )
    (flux_node,) = find_nodes([problem.formula_of("f")], "flux")
    assert problem.smoothness.jump_positions(flux_node) == pytest.approx([0, 0.3])


@pytest.mark.parametrize(
    ("text", "planes"),
    [
        ("diff(abs(x - 0.5), x, 2)", [0, 0.5]),
        ("dx(where(x < 0.5, 0, sin(2*pi*y)))", [0, 0.5]),
        ("dx(where(0.2 < x < 0.5, 1, sin(2*pi*x)))", [0.2, 0.5]),
    ],
)
def test_data_that_jump_hold_a_delta_on_a_periodic_seam_if_their_ends_differ(make, text, planes):
    assert jumps_under(make, text, "periodic in x") == pytest.approx(planes)


@pytest.mark.parametrize("wave", ["asin(sin(x))", "asin(cos(x))", "acos(sin(x))", "acos(cos(x))"])
def test_a_triangle_wave_keeps_its_values_when_it_is_written_out(make, wave):
    formula = make("u_xx = 0", on="x", define={"f": wave}).formula_of("f")
    points = np.linspace(-7, 7, 20)[:, None]
    assert find_nodes([write_out_kinks(formula, 0)], "abs")
    assert evaluate(write_out_kinks(formula, 0), points) == pytest.approx(evaluate(formula, points))


def test_the_strength_of_a_point_source_may_differentiate_a_jump_that_lies_elsewhere(make):
    problem = make("u_xx = delta(x - 0.6)*dx(where(x < 0.3, x, 2*x))", "u = 0 on boundary", on="x")
    assert rfpinn.solve(problem)(x=0.2) == pytest.approx(-2 * 0.2 * 0.4)


def test_a_jump_along_a_line_through_scattered_steps_is_refused_by_solving_and_not_by_reading(make):
    steps = {"rows": [[0, 0, 1], [1, 0, 2], [0.1, 1, 3], [0.9, 0.9, 1]], "interpolation": "step"}
    problem = make("dx(k(x, 0.5)*u_x) = 1", "u = 0 on boundary", on="x", tables={"k": steps})
    with pytest.raises(rfpinn.InputError, match="the table k jumps"):
        rfpinn.solve(problem)


def test_the_gradient_of_an_angle_ignores_the_branch_cut_and_says_so(make):
    problem = make("lap(u) = dot(grad(atan2(y - 0.5, x - 2)), grad(u))")
    assert not find_nodes(problem.equations, "flux")
    assert "branch cut" in problem.warnings[0]


def test_a_spline_of_the_radius_is_smooth_on_the_disc_that_its_rows_cover(make):
    disc = {"shapes": {"disc": {"ball": {"center": [0, 0], "radius": 1}}}, "geometry": "disc"}
    problem = make(
        "lap(u) = lap(spline(norm([x, y])))", on={"x": [-1, 1], "y": [-1, 1]}, tables=TABLES, **disc
    )
    assert not find_nodes(problem.equations, "flux")
    assert not problem.refusals


def test_a_condition_may_differentiate_a_travelling_pulse_that_is_continuous(make):
    pulse = {"w": "where(abs(x - t - 0.1) < 0.2, cos(pi*(x - t - 0.1)/0.4), 0)"}
    conditions = ["u = w at t = 0", "u_t = -dx(w) at t = 0", "u_t = dt(w) on boundary"]
    assert not make("u_tt = u_xx", conditions, on="xt", define=pulse).refusals


def test_collinear_rows_give_a_table_no_kink():
    table = interpolate("g", np.array([[0, 1], [1, 1], [2, 1], [3, 2], [4, 3]], dtype=float), "linear")
    assert table.derivative(0).jump_positions(0).tolist() == [2, 4]


def test_every_row_of_a_long_table_of_a_scaled_argument_is_a_breakpoint(make):
    rows = np.column_stack([np.linspace(0, 2, 9001), np.arange(9001) % 2])
    problem = make("u_xx = g(2*x)", on="x", tables={"g": rows.tolist()})
    assert len(find_breakpoints(problem.equations, problem.region)[0]) == 8999


def test_the_kicks_of_a_table_have_the_jumps_of_its_slope_for_areas(make):
    problem = make("u_t = diff(hat(t), t, 2)", "u(0) = 0", on="t", tables=TABLES)
    start, _, end = find_breakpoints(problem.equations, problem.region)[0]
    source = -problem.equations[0].args[1]
    assert evaluate(source, np.array([[0.3]])) * (end - start) == pytest.approx(1 / 0.3 + 1 / 0.7)


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"equations": "u_t = u_xx + diff(hat(t), t, 2)^2"}, "hat' of the table hat jumps at t = 0.3"),
        ({"equations": "u_t = u_xx + diff(hat(x - t), x, 2)"}, "hat' of the table hat jumps"),
        ({"equations": "u_t = (1 + x)*lap(hat(u))"}, "hat' of the table hat jumps"),
        ({"equations": "u_t = u_xx + integral(u*diff(hat(x), x, 2))"}, "this integral cannot take"),
        ({"equations": "u_t = u_xx + diff(integral(hat(t)*u), t, 2)"}, "this integral cannot take"),
        ({"equations": "u_t = u_xx + delta(x - 0.5)*dt(sign(u))"}, "a point source cannot hold"),
        ({"equations": "u_t + u_x = delta(x)"}, "odd order"),
        ({"conditions": ["u = dx(stairs(x)) at t = 0", "u = 0 on boundary"]}, "a condition cannot hold"),
        ({"outputs": {"peak": "maximum(diff(hat(x), x, 2))"}}, "this maximum cannot take"),
    ],
)
def test_a_delta_that_cannot_be_honoured_is_refused_by_solving_and_not_by_reading(make, keys, message):
    keys = {"equations": "u_t = u_xx", "conditions": "u = 0 on boundary or t = 0", **keys}
    problem = make(on="xt", tables=TABLES, **keys)
    with pytest.raises(rfpinn.InputError, match=message):
        rfpinn.solve(problem)


@pytest.mark.parametrize("equation", ["k*u_xx = dx(k)", "u_xx = u_x*dx(k)"])
def test_a_delta_times_a_jump_is_refused(make, equation):
    with pytest.raises(rfpinn.InputError):
        rfpinn.solve(make(equation, "u = x on boundary", on="x", define={"k": "where(x < 0.4, 1, 3)"}))


def test_a_field_that_only_a_delta_multiplies_is_refused_without_a_crash(make):
    equation = "u_xx = dx(where(x < 0.5, 1, 2 + i))*dx(max(x, 0.3)*u_x)"
    with pytest.raises(rfpinn.InputError):
        rfpinn.solve(make(equation, "u = 0 on boundary", on="x"))
