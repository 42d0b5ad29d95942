"""Integrals, extremes and point values, against closed forms."""

import numpy as np
import pytest

import rfpinn
from rfpinn import InputError

HOLE = {"shapes": {"hole": {"ball": {"center": [0.5, 0.5], "radius": 0.25}}}, "geometry": "domain - hole"}
HEAT = ["u = sin(pi*x) at t = 0", "u = 0 on boundary"]


def test_every_reduction_is_within_its_error_and_tol(make):
    truths = {
        "integral(1)": 1 - np.pi / 16,
        "integral(u on hole)": 2 * np.pi / 4 * np.log(0.25),
        "integral(dn(u) on hole)": -2 * np.pi,
        "average(u_x on x = 1)": np.pi / 2,
        "maximum(u)": np.log(0.5) / 2,
        "minimum(u on y = 0)": np.log(0.5),
        "value(u_y at x = 0.5 and y = 0.9) - 1": 1.5,
    }
    problem = make(
        "lap(u) = 0",
        "u = log((x - 0.5)^2 + (y - 0.5)^2)/2 on boundary",
        outputs={f"o{index}": formula for index, formula in enumerate(truths)},
        **HOLE,
    )
    for found, truth in zip(
        rfpinn.solve(problem, 1e-6).result.outputs.values(), truths.values(), strict=True
    ):
        assert abs(found["value"] - truth) <= 3 * found["error"] <= 3e-6 * abs(truth)


def test_an_output_that_cancels_passes_for_zero_with_a_warning(make):
    problem = make(
        "lap(u) = 0", "u = exp(x)*sin(y) on boundary", outputs={"net": "integral(dn(u) on boundary)"}
    )
    result = rfpinn.solve(problem, 1e-6).result
    net = result.outputs["net"]
    assert abs(net["value"]) < 1e-5 and net["error"] < 1e-5
    assert "'net' cannot be told from zero" in result.warnings[0]


def test_the_highest_of_five_nearly_equal_peaks_is_reported_and_evaluated(make):
    """The solution is sin(3πx) sin(3πy) + 0.03 x + 0.01 y, whose slope moves the top of the peak at (5/6, 5/6)."""
    problem = make(
        "-lap(u) = 18*pi^2*sin(3*pi*x)*sin(3*pi*y)",
        "u = 0.03*x + 0.01*y on boundary",
        outputs={"peak": "maximum(u)"},
    )
    solution = rfpinn.solve(problem, 1e-5)
    truth = 1 + 0.04 * 5 / 6 + (0.03**2 + 0.01**2) / (18 * np.pi**2)
    assert solution.result.outputs["peak"]["value"] == pytest.approx(truth, rel=1e-5)
    assert solution.evaluate("minimum(-u)") == pytest.approx(-truth, rel=1e-5)


def test_in_time_an_output_is_a_curve_unless_its_place_fixes_the_instant(make):
    outputs = {"heat": "integral(u)", "late": "maximum(u at t = 0.5)"}
    solution = rfpinn.solve(make("u_t = u_xx/10", HEAT, on="xt", outputs=outputs), 1e-7)
    heat, late = solution.result.outputs.values()
    assert heat["value"] == pytest.approx(
        2 / np.pi * np.exp(-(np.pi**2) * np.array(heat["t"]) / 10), rel=3e-7
    )
    assert late["value"] == pytest.approx(np.exp(-(np.pi**2) / 20), rel=3e-7) and "t" not in late
    assert solution.evaluate("average(u^2)", t=[0, 1]) == pytest.approx(
        [0.5, np.exp(-(np.pi**2) / 5) / 2], rel=1e-6
    )


def test_a_vector_gives_its_components_and_a_name_serves_later(make):
    outputs = {"F": "integral(u*n on boundary)", "size": "norm(F)"}
    found = rfpinn.solve(
        make("lap(u) = 0", "u = 3*x + 4*y on boundary", outputs=outputs), 1e-8
    ).result.outputs
    assert {name: each["value"] for name, each in found.items()} == pytest.approx(
        {"F[x]": 3, "F[y]": 4, "size": 5}
    )


@pytest.mark.parametrize(
    ("system", "volume", "area"),
    [("cylindrical", 4 * np.pi, 4 * np.pi), ("spherical", 32 * np.pi / 3, 16 * np.pi)],
)
def test_integrals_include_the_angles_that_are_left_out(make, system, volume, area):
    outputs = {
        "volume": "integral(1)",
        "area": "integral(1 on boundary)",
        "flow": "integral(-dn(u) on boundary)",
    }
    problem = make("-lap(u) = 1", "u = 0 on boundary", on={"r": [0, 2]}, coordinates=system, outputs=outputs)
    found = rfpinn.solve(problem, 1e-8).result.outputs
    assert [each["value"] for each in found.values()] == pytest.approx([volume, area, volume], rel=1e-7)


def test_an_output_that_is_not_a_number_is_not_called_solved(make):
    problem = make("u_xx = 0", "u = x on boundary", on="x", outputs={"root": "sqrt(-integral(u))"})
    with pytest.raises(rfpinn.NotConverged, match="the output 'root' is NaN"):
        rfpinn.solve(problem)


def test_an_infinite_peak_is_not_called_solved(make):
    conditions = ["u = 0 on y = 0 and x < 0.5", "u = 1 on y = 1", "dn(u) = 0 on rest"]
    with pytest.raises(rfpinn.NotConverged, match="the output 'peak'"):
        rfpinn.solve(
            make("lap(u) = 0", conditions, outputs={"peak": "maximum(norm(grad(u)))"}), 1e-2, time_limit=8
        )


def test_outputs_are_saved_with_the_solution(make):
    solution = rfpinn.solve(make("u_t = u_xx/10", HEAT, on="xt", outputs={"heat": "integral(u)"}))
    solution.save("s.safetensors")
    again = rfpinn.load("s.safetensors")
    assert again.result.outputs == solution.result.outputs
    assert again.evaluate("heat", t=0) == pytest.approx(2 / np.pi, rel=1e-4)


@pytest.mark.parametrize(
    ("formula", "message"),
    [
        ("u", "changes from place to place"),
        ("u at x = 1", "the place stands inside the brackets"),
        ("value(u at x = 1)", "value takes one point"),
        ("integral(dn(u))", "needs a surface"),
        ("integral(u, x)", "takes one formula"),
        ("average(u on x = 2)", "no points in it|outside the domain"),
    ],
)
def test_a_bad_output_is_named(make, formula, message):
    with pytest.raises(InputError, match=message):
        make("lap(u) = 0", "u = 0 on boundary", outputs={"number": formula})


def peak(width, *offsets):
    """A Gaussian of unit integral."""
    squares = " + ".join(f"({each})^2" for each in offsets)
    return f"exp(-({squares})/{width}^2)/({width}*sqrt(pi))^{len(offsets)}"


NARROW = {
    "a sensor": (f"integral(u*{peak(1e-5, 'x - 0.3', 'y - 0.41')})", 1.123),
    "beside a broad part": (f"average(u*(1 + {peak(1e-3, 'x - 0.3', 'y - 0.41')}))", 1.25 + 1.123),
    "a thin strip": (f"integral(u*{peak(1e-5, 'x - 0.3')})", 1.15),
    "on a side": (f"integral(dn(u)*{peak(1e-4, 'x - 0.3')} on y = 1)", 0.3),
    "a pole along a side": ("integral(u/sqrt(x))", 7 / 3),
    "a spike": ("maximum(u + 0.9*exp(-((x - 0.3)^2 + (y - 0.41)^2)/1e-10))", 2.023),
}


@pytest.mark.parametrize("name", NARROW)
def test_narrow_data_in_an_output_are_found(make, name):
    formula, truth = NARROW[name]
    problem = make("lap(u) = 0", "u = 1 + x*y on boundary", outputs={"a": formula})
    assert rfpinn.solve(problem, 1e-5).result.outputs["a"]["value"] == pytest.approx(truth, rel=1e-5)


def test_a_ridge_too_thin_to_integrate_is_not_called_solved(make):
    ring = peak(1e-5, "sqrt((x - 0.5)^2 + (y - 0.5)^2) - 0.3")
    problem = make("lap(u) = 0", "u = 1 + x*y on boundary", outputs={"a": f"integral(u*(1 + {ring}))"})
    with pytest.raises(rfpinn.NotConverged, match="could be integrated only"):
        rfpinn.solve(problem, 1e-2)


MOVING = {
    "a place": ("integral(u on x < t)", lambda t: 1.5 * t**2),
    "a switch": ("integral(where(x < t, u, 0))", lambda t: 1.5 * t**2),
    "a peak": (f"integral(u*{peak(1e-3, 'x - 0.2 - t/2')})", lambda t: 0.2 + 1.5 * t),
    "a kink": ("integral(abs(u - 1))", lambda t: (t**2 + (1 - t) ** 2) / 2),
    "a front": ("integral(where(u > 1, 1, 0))", lambda t: t),
    "the place of an extreme": ("maximum(u on x < 0.1 + t/2)", lambda t: 0.1 + 1.5 * t),
}


@pytest.mark.parametrize("name", MOVING)
def test_what_moves_is_followed_at_every_instant(make, name):
    formula, truth = MOVING[name]
    problem = make("u_t = u_xx + 1", "u = x + t on boundary or t = 0", on="xt", outputs={"a": formula})
    curve = rfpinn.solve(problem, 1e-4).result.outputs["a"]
    assert curve["value"] == pytest.approx(truth(np.array(curve["t"])), abs=1e-4)


@pytest.mark.parametrize("level", [0.001, 0.26, 0.9])
def test_the_area_below_a_level_is_within_its_error(make, level):
    problem = make(
        "lap(u) = 4", "u = x^2 + y^2 on boundary", outputs={"a": f"integral(where(u < {level}, 1, 0))"}
    )
    area = rfpinn.solve(problem, 1e-3).result.outputs["a"]
    assert abs(area["value"] - np.pi / 4 * level) <= area["error"] <= 1e-3 * area["value"]


def test_the_area_within_a_symmetric_contour_is_found_to_many_digits(make):
    conditions = "u = (x - 0.5)^2 + (y - 0.5)^2 on boundary"
    problem = make("lap(u) = 4", conditions, outputs={"a": "integral(where(u < 0.1, 1, 0))"})
    area = rfpinn.solve(problem, 1e-8, method="elements").result.outputs["a"]
    assert area["value"] == pytest.approx(0.1 * np.pi, rel=1e-8)


@pytest.mark.parametrize("width", [1e-3, 1e-6])
def test_narrow_data_in_an_equation_s_integral_are_found(make, width):
    problem = make(f"-u_xx = integral(u*{peak(width, 'x - 0.3')})", "u = 1 on boundary", on="x")
    source = 1 / (1 - (0.3 * 0.7 - width**2 / 2) / 2)
    assert rfpinn.solve(problem, 1e-8).evaluate("u", x=0.5) == pytest.approx(1 + source / 8, rel=1e-9)


def test_an_output_past_the_end_of_a_solution_has_no_value(make):
    problem = make("u_t = u^2", "u = 2 at t = 0", on="t", outputs={"last": "value(u at t = 1)"})
    with pytest.raises(rfpinn.NotConverged) as short:
        rfpinn.solve(problem, 1e-3)
    assert short.value.solution.result.outputs["last"]["value"] is None


def test_two_maxima_that_agree_by_accident_are_not_trusted(make):
    # On one mesh, both solutions overshoot this peak by 5%, and their difference has a zero there.
    condition = "u = log((x + 0.0105)^2 + (y - 0.61)^2)/2 on boundary"
    problem = make("lap(u) = 0", [condition], on="xy", outputs={"steepest": "maximum(u_x)"})
    steepest = rfpinn.solve(problem, 1e-2, seed=497).result.outputs["steepest"]
    assert abs(steepest["value"] - 1 / 0.0105) < steepest["error"] < 1e-2 / 0.0105
