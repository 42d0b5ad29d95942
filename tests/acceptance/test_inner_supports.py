import numpy as np
import pytest

import rfpinn

HINGED = "u = u_xx = 0 on boundary"
FREE = "u_xx = u_xxx = 0 on boundary"
CLAMPED = "u = u_x = 0 on boundary"
HINGE = "u_xx = 0 at x = 0.5"
GERBER = ["u = u_x = 0 at x = 0", "u = u_xx = 0 at x = 1", HINGE]
MIDDLE = "u = 0 at x = 0.5"
PROPPED_ROOT = 3.926602312047919
"""This is the first root of tan(b) = tanh(b), which belongs to a span with one hinged and one clamped end."""

DEFLECTIONS = {
    "two spans": ("u_xxxx = 1", [HINGED, MIDDLE], 0.25, 1 / 3072),
    "a settled support": ("2e7*u_xxxx = 0", [HINGED, "u(0.5) = 0.01"], 0.25, 0.01 * 11 / 16),
    "overhangs": ("u_xxxx = 1", [FREE, "u = 0 at x = 0.2 or x = 0.8"], 0.5, 5 * 0.6**4 / 384 - 0.02 * 0.6**2 / 8),
    "an inner clamp": ("u_xxxx = 1", [FREE, "u = u_x = 0 at x = 0.4"], 1, 0.6**4 / 8),
    "point loads": ("u_xxxx = delta(x - 0.25) + delta(x - 0.5)", [HINGED, MIDDLE], 0.25, 23 / 1536 / 8),
    "a Gerber beam": ("u_xxxx = 1", GERBER, 0.5, 0.5**4 / 8 + 0.25 * 0.5**3 / 3),
    "a load on a hinge": ("3e6*u_xxxx = delta(x - 0.5)", GERBER, 0.5, 0.5**3 / 9e6),
    "a hinge at a step": ("diff(where(x < 0.5, 2, 1)*u_xx, x, 2) = delta(x - 0.5)", GERBER, 0.5, 0.5**3 / 6),
    "a hinge in a taper": ("diff(exp(x)*u_xx, x, 2) = delta(x - 0.5)", GERBER, 0.5, 1.25 - 2 * np.exp(-0.5)),
    "a hinge over a support": ("u_xxxx = 1", [HINGED, MIDDLE, HINGE], 0.25, 5 * 0.5**4 / 384),
    "a string": ("-u_xx = 1", ["u = 0 on boundary", MIDDLE], 0.25, 1 / 32),
    "a membrane on a hoop": ("-u_xx - u_x/x = 4", ["u = 0 at x = 1", MIDDLE], 0, 1 / 4),
    "a ring": ("-u_xx = 1", ["periodic in x", "u = 0 at x = 0.25"], 0.75, 1 / 8),
    "a value in place of an end's": ("u_xx = 2", ["u = 0 at x = 0", "u = 0.25 at x = 0.5"], 1, 1),
}  # fmt: skip


@pytest.mark.parametrize("name", DEFLECTIONS)
def test_a_beam_on_inner_supports_deflects_as_the_handbooks_say(make, name):
    equation, conditions, x, deflection = DEFLECTIONS[name]
    assert rfpinn.solve(make(equation, conditions, on="x"), 1e-8)(x=x) == pytest.approx(deflection, rel=1e-7)


def test_two_spans_have_the_modes_of_hinged_and_of_propped_spans(make):
    problem = make("u_xxxx = L*u", [HINGED, MIDDLE], on="x", eigenvalues={"name": "L", "count": 3})
    found = [entry["value"] for entry in rfpinn.solve(problem, 1e-7).result.eigenvalues]
    assert found == pytest.approx((2 * np.array([np.pi, PROPPED_ROOT, 2 * np.pi])) ** 4, rel=1e-7)


def test_a_column_with_a_hinge_buckles_as_two_cantilevers(make):
    problem = make("u_xxxx + P*u_xx = 0", [CLAMPED, HINGE], on="x", eigenvalues={"name": "P", "count": 1})
    assert rfpinn.solve(problem, 1e-7).result.eigenvalues[0]["value"] == pytest.approx(np.pi**2, rel=1e-7)


def test_an_expanded_stiffness_is_not_taken_for_an_axial_force_at_a_hinge(make):
    problem = make("exp(x)*(u_xxxx + 2*u_xxx + u_xx) = 1", GERBER, on="x")
    with pytest.raises(rfpinn.NotConverged, match="stiffness inside the derivatives"):
        rfpinn.solve(problem, 1e-4, method="elements")


def test_a_moving_support_is_followed_in_time(make):
    exact = "t + abs(sin(2*pi*x))*exp(-4*pi^2*t)"
    conditions = ["u = t on boundary", "u = t at x = 0.5", "u = abs(sin(2*pi*x)) at t = 0"]
    problem = make("u_t = u_xx + 1", conditions, on={"x": [0, 1], "t": [0, 0.1]}, exact=exact)
    assert rfpinn.solve(problem, 1e-5).result.rel_l2_centered < 1e-5


def test_a_plate_over_a_line_support_is_two_plates_with_a_clamped_edge(make):
    conditions = ["u = lap(u) = 0 on boundary", "u = 0 on x = 1"]
    solution = rfpinn.solve(make("lap(lap(u)) = 1", conditions, on={"x": [0, 2], "y": [0, 1]}), 1e-5)
    assert solution(x=0.5, y=0.5) == pytest.approx(0.00278549, rel=2e-5)


@pytest.mark.parametrize(
    ("equations", "fields", "edge"),
    [("lap(lap(u)) = 1", "u", "u = lap(u) = 0"), (["m = lap(u)", "lap(m) = 1"], "u m", "u = m = 0")],
)
def test_a_plate_on_a_column_follows_naviers_series(make, equations, fields, edge):
    m, n = np.meshgrid(*[np.arange(1, 400, 2)] * 2)
    flexibility = 1 / (np.pi**2 * (m**2 + n**2)) ** 2
    load = 16 / (np.pi**2 * m * n)
    centre, quarter = (np.sin(m * np.pi * x) * np.sin(n * np.pi * x) for x in (0.5, 0.25))
    reaction = (flexibility * load * centre).sum() / (4 * flexibility).sum()
    deflection = (flexibility * (load - 4 * reaction * centre) * quarter).sum()

    problem = make(equations, [f"{edge} on boundary", "u = 0 at x = 0.5 and y = 0.5"], fields=fields)
    solution = rfpinn.solve(problem, 1e-2, method="elements")
    assert solution.evaluate("u", x=0.25, y=0.25) == pytest.approx(deflection, rel=1e-2)


@pytest.mark.parametrize("inside", [["u_x = 3 at x = 0.25"], ["u = 3 at x = 0.25", "u = 2 at x = 0.25"]])
def test_what_no_reaction_can_bring_about_has_no_solution(make, inside):
    with pytest.raises(rfpinn.NotConverged) as short:
        rfpinn.solve(make("u_xx = 2", ["u = 0 on boundary", *inside], on="x"), 1e-4, method="elements")
    assert short.value.solution.result.cause == "no_solution"


def test_a_beam_of_two_equations_is_not_given_a_hinge_over_its_support(make):
    problem = make(["m = u_xx", "m_xx = 1"], ["u = m = 0 on boundary", MIDDLE], on="x", fields="u m")
    with pytest.raises(rfpinn.NotConverged, match="one equation of fourth order") as short:
        rfpinn.solve(problem, 1e-4, method="elements")
    assert short.value.solution.result.cause == "stalled"


def test_a_support_is_told_from_a_measurement_only_by_observations(make):
    keys = {"on": "x", "unknowns": {"k": 1}}
    with pytest.raises(rfpinn.NotConverged, match="as observations"):
        rfpinn.solve(make("k*u_xxxx = 1", [HINGED, MIDDLE, "u = 1/6144 at x = 0.25"], **keys), 1e-4)

    problem = make("k*u_xxxx = 1", [HINGED, MIDDLE], observations={"x": [0.25], "u": [1 / 6144]}, **keys)
    assert rfpinn.solve(problem, 1e-6).result.unknowns["k"]["value"] == pytest.approx(2, rel=1e-5)


def test_a_line_that_holds_one_of_two_fields_leaves_the_other_smooth(make):
    conditions = ["u = v = 0 on x = 0 or x = 1", "dn(u) = dn(v) = 0 on rest", "u = 1 on x = 0.5"]
    solution = rfpinn.solve(make(["lap(u) = 0", "-lap(v) = u"], conditions, fields="u v"), 1e-8)
    assert solution(x=0.5, y=0.3)["v"] == pytest.approx(1 / 12, rel=1e-7)


def test_a_moment_that_vanishes_by_symmetry_is_no_hinge():
    # A hinge would make this beam a mechanism, so the equation holds across the point.
    problem = rfpinn.Problem(
        domain={"x": [0, 1]},
        fields="w",
        equations="w_xxxx = sin(2*pi*x)",
        conditions=["w = w_xx = 0 on boundary", "w_xx = 0 at x = 0.5"],
    )
    assert rfpinn.solve(problem, 1e-6)(x=0.25) == pytest.approx((2 * np.pi) ** -4, rel=1e-5)
