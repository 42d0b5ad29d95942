"""What stays continuous across a jump, and the materials that curved jumps make."""

import numpy as np
import pytest

from rfpinn.formula.calculus import expand_fluxes
from rfpinn.formula.grammar import parse_formula
from rfpinn.problem.interfaces import continuous_across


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
