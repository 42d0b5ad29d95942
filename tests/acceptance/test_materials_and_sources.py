"""Curved interfaces, shapes from formulas, and deltas, against closed forms."""

import numpy as np
import pytest

import rfpinn
from rfpinn import InputError

SQUARE = {"x": [-1, 1], "y": [-1, 1]}


@pytest.mark.parametrize("test", ["inside(rod)", "x^2 + y^2 < 0.16"])
def test_a_round_inclusion_keeps_its_flux_continuous(make, test):
    exact = "x*where(x^2 + y^2 < 0.16, 2/51, 1 - 49/51*0.16/(x^2 + y^2))"
    problem = make(
        f"div(where({test}, 50, 1)*grad(u)) = 0",
        f"u = {exact} on boundary",
        on=SQUARE,
        exact=exact,
        shapes={"rod": {"ball": {"center": [0, 0], "radius": 0.4}}},
    )
    solution = rfpinn.solve(problem, 1e-5)
    solution.save("s.safetensors")
    slopes = rfpinn.load("s.safetensors").evaluate("u_x", x=[0.4 - 1e-7, 0.4 + 1e-7], y=0)
    assert solution.result.rel_l2_centered < 1e-5 and slopes == pytest.approx([2 / 51, 100 / 51], rel=1e-2)


def test_a_slanted_interface_in_time(make):
    exact = "exp(-t)*(y - 0.3 - 0.4*x)/k"
    problem = make(
        f"u_t = div(k*grad(u)) - {exact}",
        f"u = {exact} on boundary or t = 0",
        on="xyt",
        exact=exact,
        define={"k": "where(y < 0.3 + 0.4*x, 1, 8)"},
    )
    assert rfpinn.solve(problem, 1e-4).result.rel_l2_centered < 1e-4


@pytest.mark.parametrize(
    ("shape", "area", "moment"),
    [
        ({"formula": "x^2/0.64 + y^2/0.16 < 1"}, 0.32 * np.pi, 0),
        (
            {"ellipse": {"center": [0, 0], "radii": [0.8, 0.4]}, "rotate": 45},
            0.32 * np.pi,
            0.04 * 0.48 * np.pi,
        ),
        ({"box": {"x": [-0.6, 0.6], "y": [-0.3, 0.3]}, "rotate": -45}, 0.72, -0.72 * 1.08 / 24),
    ],
)
def test_a_shape_has_its_area_and_turns_counterclockwise(make, shape, area, moment):
    outputs = {"area": "integral(1)", "moment": "integral(u)"}
    problem = make(
        "lap(u) = 0", "u = x*y on boundary", on=SQUARE, shapes={"s": shape}, geometry="s", outputs=outputs
    )
    found = rfpinn.solve(problem, 1e-6).result.outputs
    assert [each["value"] for each in found.values()] == pytest.approx([area, moment], abs=1e-6)


def test_a_point_source_gives_greens_function(make):
    exact = "-3*log((x - 0.3)^2 + (y - 0.6)^2)/(4*pi)"
    problem = make("-lap(u) = 3*delta(x - 0.3, y - 0.6)", f"u = {exact} on boundary", exact=exact)
    assert rfpinn.solve(problem, 1e-4).result.rel_l2_centered < 3e-4


def test_a_kick_changes_the_velocity_at_once(make):
    problem = make("u_tt + u = 2*delta(t - 1)", ["u(0) = 0", "u'(0) = 0"], on={"t": [0, 4]})
    assert rfpinn.solve(problem, 1e-7)(t=[0.9, 3]) == pytest.approx([0, 2 * np.sin(2)], abs=1e-6)


def test_one_condition_may_hold_on_the_boundary_and_at_the_start(make):
    exact = "erf((x - 0.1)/sqrt((t + 0.001)/75))"
    problem = make("u_t = u_xx/300", f"u = {exact} on boundary or t = 0", on="xt", exact=exact)
    assert rfpinn.solve(problem, 1e-4).result.rel_l2_centered < 1e-4


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"equations": "lap(u) = delta(x - 0.5)"}, "one argument for each spatial coordinate"),
        ({"equations": "lap(u) = delta(x - 2, y)"}, "outside the domain"),
        ({"equations": "lap(u) = sin(delta(x - 0.5, y - 0.5))"}, "cannot stand inside a function"),
        ({"equations": "lap(u) = where(inside(rod), 1, 0)"}, "'rod' is none"),
        ({"shapes": {"s": {"formula": "x^2 + y^2 < -1"}}}, "this shape is empty"),
        ({"shapes": {"s": {"formula": "x + y"}}}, "is an inequality"),
        ({"shapes": {"s": {"box": {"x": [0, 0.5]}, "rotate": "pi/4"}}}, "in degrees"),
    ],
)
def test_bad_input_is_named(make, keys, message):
    with pytest.raises(InputError, match=message):
        make(**{"equations": "lap(u) = 0", "conditions": "u = 0 on boundary"} | keys)
