"""What stays continuous across a jump, and the materials that curved jumps make."""

import numpy as np
import pytest

from rfpinn.formula.calculus import expand_fluxes
from rfpinn.formula.grammar import parse_formula
from rfpinn.physics.transmission import transmission_refusal
from rfpinn.problem.interfaces import continuous_across, read_transmission
from rfpinn.problem.structure import Structure


@pytest.mark.parametrize(
    ("equation", "axis", "expected"),
    [
        ("u_xx + u_y = 1", 0, ["u", "u_x"]),
        ("u_xx + u_y = 1", 1, ["u"]),
        ("k*u_xx = 1", 0, ["u", "u_x"]),
        ("div(k*grad(u)) = 1", 0, ["u", "k*u_x"]),
        ("div(k*grad(u)) = 1", 1, ["u", "u_y"]),
        ("u_y + dx(k*u) = 0", 0, ["k*u"]),
        ("dx(dx(k*u_xx)) = 1", 0, ["u", "u_x", "dx(k*u_xx)", "k*u_xx"]),
        ("u_xx = dx(where(x < 0.5, x, 1 - x))", 0, ["u", "u_x"]),
    ],
)
def test_transmission_conditions(make, equation, axis, expected):
    problem = make(equation, define={"k": "where(x < 0.5, 1, 2)"})
    formulas = [expand_fluxes(parse_formula(text, problem.scope)) for text in expected]
    assert continuous_across(problem.equations, axis) == formulas


def test_points_share_a_label_exactly_when_they_share_a_material(make):
    problem = make("div(where(x^2 + y^2 < 0.5, 9, 1)*grad(u)) = where(x < y, 1, 0)")
    points = np.random.default_rng(0).random((100, 2))
    x, y = points.T
    material = 2 * (x**2 + y**2 < 0.5) + (x < y)
    labels = problem.materials.labels(points)
    assert ((labels[:, None] == labels) == (material[:, None] == material)).all()


@pytest.mark.parametrize(
    "equation",
    [
        "div(where(x < 0.5, 9, 1)*grad(u)) = 1",
        "lap(u) = where(sin(x) < y, 1, 0)",
        "lap(lap(u)) = where(x < y, 1, 0)",
    ],
)
def test_jumps_that_the_mesh_need_not_cut_along_make_no_materials(make, equation):
    assert make(equation).materials is None


@pytest.mark.parametrize(
    ("equations", "values"),
    [
        (["dx(k*dx(u/k)) = 1"], ["u/k"]),
        (["dx(k*dx(u + k)) = 1"], ["u + k"]),
        (["lap(k*u^2) = 1"], ["k*u^2"]),
        (["dx(u_x + u*dx(k)) = 1"], ["u*exp(k)"]),
        (["dx(k*(u_x + dx(k))) = 1"], ["u + k"]),
        (["dx(k*u_x) + u_y = 1"], []),
        (["lap(u*k*v) = 0", "lap(v) = 1"], ["u*k*v"]),
        (["dx(u_x + u*dx(v + k)) = 0", "lap(v) = u"], ["u*exp(k)"]),
    ],
)
def test_a_value_is_continuous_in_the_place_of_a_field(make, equations, values):
    problem = make(equations, fields=" ".join("uv"[: len(equations)]), define={"k": "where(x < 0.5, 1, 2)"})
    transmission = read_transmission(problem.equations, 0)
    assert transmission.values == tuple(parse_formula(text, problem.scope) for text in values)
    assert transmission.jumping_fields == (0,) * len(values)
    assert transmission.obstacle is None


@pytest.mark.parametrize(
    ("equations", "reason"),
    [
        (["lap(k*u) = u*u_x"], "also differentiated outside the divergence"),
        (["lap(k*u) = k*u_x"], "also differentiated outside the divergence"),
        (["lap(k*u) = 0", "lap(v) = u_x"], "also differentiated outside the divergence"),
        (["lap(k*u) = v", "lap(u) + lap(v) = 0"], "do not agree on what is continuous"),
        (["dx(k*u_x) + u_x*dx(k) = 0"], "has no meaning in this form"),
        (["lap(patch*lap(u)) + dx(dy(patch*u_xy)) = 1"], "a mixed derivative"),
    ],
)
def test_a_delta_that_no_flux_can_take_is_named(make, equations, reason):
    fields = " ".join("uv"[: len(equations)])
    jumping = {"k": "where(x < 0.5, 1, 2)", "patch": "where(x < 0.5 and y < 0.5, 1, 2)"}
    assert reason in transmission_refusal(Structure(make(equations, fields=fields, define=jumping)))

    continuous = {"k": "where(x < 0.5, 1, 0.5 + x)", "patch": "k*where(y < 0.5, 1, 0.5 + y)"}
    assert transmission_refusal(Structure(make(equations, fields=fields, define=continuous))) is None
