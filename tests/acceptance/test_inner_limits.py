"""Slopes and coefficients that jump exactly on the boundary are taken from inside, and data are taken as written."""

import math

import pytest

import rfpinn

TOL = 1e-5
ROD = {"domain": {"x": [0, 1]}, "fields": ["u"]}


def solve(method="auto", **spec):
    return rfpinn.solve(rfpinn.Problem(**{**ROD, **spec}), tol=TOL, method=method)


def near(value):
    return pytest.approx(value, abs=10 * TOL)


@pytest.mark.parametrize("method", ["elements", "features"])
@pytest.mark.parametrize("end", [1, -1])
def test_the_shear_force_of_a_tapered_beam_takes_the_slope_inside(method, end):
    # The moment (2 - |x|) u_xx equals one everywhere.
    stiffness = f"EI({end}*x)"
    solution = solve(
        method,
        domain={"x": sorted([0, end])},
        tables={"EI": {"rows": [[-1, 9], [0, 2], [1, 1], [2, 7]]}},
        equations=[f"diff({stiffness}*u_xx, x, 2) = 0"],
        conditions=[
            "u = u_x = 0 on x = 0",
            f"u_xx = 1 on x = {end}",
            f"dx({stiffness}*u_xx) = 0 on x = {end}",
        ],
        outputs={"taper": f"value(dx({stiffness}) at x = {end})"},
    )
    assert solution(x=end) == near(1 - math.log(2))
    assert solution.result.outputs["taper"]["value"] == near(-end)
    assert solution.evaluate(f"dx({stiffness})", x=[0, end]) == near([-end, -end])


@pytest.mark.parametrize("motion", ["g(t)", "-g(-t)/3", "max(t, 0)"])
def test_an_initial_velocity_is_the_slope_after_the_start(motion):
    solution = solve(
        domain={"t": [0, 1]},
        tables={"g": {"rows": [[-1, -3], [0, 0], [1, 1], [2, 9]]}},
        equations=["u_tt + u = 0"],
        conditions=["u = 0 at t = 0", f"u_t = dt({motion}) at t = 0"],
    )
    assert solution(t=1) == near(math.sin(1))


@pytest.mark.parametrize(
    "k",
    ["1 + 4*heaviside(x - 1)", "g(x)", "1 + floor(x)", "dx(abs(x - 1)) + 2", "where(inside(beyond), 5, 1)"],
)
def test_a_conductivity_is_that_of_the_material_inside(k):
    solution = solve(
        "elements",
        shapes={"beyond": {"box": {"x": [1, 2]}}},
        tables={"g": {"rows": [[0, 1], [1, 5]], "interpolation": "step"}},
        define={"k": k},
        equations=["dx(k*u_x) = 0"],
        conditions=["u = 0 on x = 0", "k*u_x = 1 on x = 1"],
        outputs={"flux": "maximum(k*u_x)"},
    )
    assert solution(x=1) == near(1)
    assert solution.result.outputs["flux"]["value"] == near(1)
    assert solution.evaluate("k", x=1) == near(1)


def test_a_conductivity_that_depends_on_the_field_is_taken_inside():
    # The flux is the slope of u + u²/2, which equals 3x/2.
    solution = solve(
        "elements",
        define={"k": "where(x < 1, 1, 5) + u"},
        equations=["dx(k*u_x) = 0"],
        conditions=["u = 0 on x = 0", "k*u_x = 1.5 on x = 1"],
    )
    assert solution(x=1) == near(1)


def test_a_conductivity_that_jumps_on_a_curved_boundary_is_taken_inside():
    solution = solve(
        domain={"x": [-1, 1], "y": [-1, 1]},
        shapes={"disc": {"ball": {"center": [0, 0], "radius": 1}}},
        geometry="disc",
        define={"k": "where(x^2 + y^2 < 1, 1, 5)"},
        equations=["div(k*grad(u)) = 0"],
        conditions=["k*dn(u) + u = 2*x on boundary"],
        outputs={"moment": "integral(k*dn(u)*x on boundary)"},
    )
    assert solution(x=0.5, y=0.3) == near(0.5)
    assert solution.result.outputs["moment"]["value"] == near(math.pi)


@pytest.mark.parametrize(
    ("conditions", "at_end"),
    [
        (["u = where(x < 1, 0, 1) on boundary"], 1),
        (["u = 0 on x = 0", "u_x = heaviside(x - 1) on x = 1"], 1),
        (["dn(u) + where(x < 1, 1, 2)*u = 1 on boundary"], 3 / 5),
        (["(1 - heaviside(x - 1))*u + heaviside(x - 1)*(u_x - 1) = 0 on boundary"], 1),
    ],
)
def test_a_condition_can_tell_the_sides_apart(conditions, at_end):
    assert solve("elements", equations=["u_xx = 0"], conditions=conditions)(x=1) == near(at_end)


@pytest.mark.parametrize("sawtooth", ["g(t)", "mod(t, 1)", "min(t, 2)"])
def test_the_derivative_of_a_periodic_sawtooth_has_a_delta_on_the_seam(sawtooth):
    solution = solve(
        domain={"t": [0, 1]},
        tables={"g": {"rows": [[0, 0], [1, 1]]}},
        equations=[f"u_t + u = dt({sawtooth})"],
        conditions=["periodic in t"],
    )
    assert solution(t=0.5) == near(1 - math.exp(-0.5) / (1 - math.exp(-1)))


@pytest.mark.parametrize(("data", "warns"), [("t^2", True), ("sin(2*pi*t)", False), ("t*(1 - t)", False)])
def test_a_smooth_formula_that_does_not_repeat_gets_a_warning(data, warns):
    problem = rfpinn.Problem(
        domain={"t": [0, 1]}, fields=["u"], equations=[f"u_t + u = dt({data})"], conditions=["periodic in t"]
    )
    assert any("sawtooth" in warning for warning in problem.warnings) == warns
