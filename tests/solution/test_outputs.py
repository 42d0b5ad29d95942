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


def test_an_output_that_cancels_is_held_to_the_size_of_its_integrand(make):
    problem = make(
        "lap(u) = 0", "u = exp(x)*sin(y) on boundary", outputs={"net": "integral(dn(u) on boundary)"}
    )
    net = rfpinn.solve(problem, 1e-6).result.outputs["net"]
    assert abs(net["value"]) < 1e-5 and net["error"] < 1e-5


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
