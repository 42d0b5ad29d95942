"""These tests say which problems have a corner at which a vector field converges to the wrong limit."""

import pytest

from rfpinn.verify.diagnosis import diagnose

L_SHAPE = {"shapes": {"notch": {"box": {"x": [0.5, 1], "y": [0, 0.5]}}}, "geometry": "domain - notch"}
ROUND_HOLE = {
    "shapes": {"hole": {"ball": {"center": [0.5, 0.5], "radius": 0.2}}},
    "geometry": "domain - hole",
}
DEFINITIONS = {"E": "[a, b]", "stress": "grad(E) + transpose(grad(E)) + 2*div(E)*identity"}
ELECTRIC = ["cross(n, E) = 0 on boundary", "div(E) = 0 on boundary"]
MAGNETIC = ["dot(n, E) = 0 on boundary", "curl(E) = 0 on boundary"]
IMPLICIT = [
    "a = b_y = 0 on y = 0 or y = 1 or y = 0.5 and x > 0.5",
    "b = a_x = 0 on x = 0 or x = 1 or x = 0.5 and y < 0.5",
]
CERTAIN = "with these conditions"
POSSIBLE = "if it is an electric or a magnetic field"
PLATE = "simply supported plate"


@pytest.fixture
def findings(make):
    def find(equations, conditions, fields="a b", define=DEFINITIONS, **keys):
        text = " ".join(diagnose(make(equations, conditions, fields=fields, define=define, **keys)))
        return [phrase for phrase in (CERTAIN, POSSIBLE, PLATE) if phrase in text]

    return find


@pytest.mark.parametrize(
    ("equations", "conditions", "keys"),
    [
        ("lap(E) + (4 + i)*E = [1, 0]", ELECTRIC, L_SHAPE),
        ("curl(curl(E)) - 3*grad(div(E)) = [1, 0]", MAGNETIC, {**L_SHAPE, "fields": "b a"}),
        (["lap(a) = 1", "lap(b) = 0"], [ELECTRIC[0], "a_x + b_y = 0 on boundary"], L_SHAPE),
        (["curl(curl(E)) = [1, 0]", "div(E) = 0"], ELECTRIC[:1], L_SHAPE),
        ("lap(E) = [1, 0]", IMPLICIT, L_SHAPE),
        ("lap(E) = [1, 0]", [*ELECTRIC, "a = div(E) = 0 on y = 0.5 and x > 0.5"], {}),
        (
            "lap(E) = [1, 0]",
            ["a = div(E) = 0 on y = 0 and x > 0.5", "dot(n, E) = curl(E) = 0 on rest"],
            {},
        ),
        (
            "lap(E) = [1, 0, 0]",
            ["dot(n, E) = 0 on boundary", "cross(n, curl(E)) = 0 on boundary"],
            {**L_SHAPE, "on": "xyz", "fields": "a b c", "define": {"E": "[a, b, c]"}},
        ),
    ],
)
def test_a_field_between_electric_or_magnetic_walls_can_be_infinite(findings, equations, conditions, keys):
    assert findings(equations, conditions, **keys) == [CERTAIN]


@pytest.mark.parametrize(
    ("equations", "conditions", "keys"),
    [
        ("lap(E) = [1, 0]", ELECTRIC, {}),
        ("lap(E) = [1, 0]", ELECTRIC, ROUND_HOLE),
        ("lap(E) = [1, 0]", ["a = div(E) = 0 on y = 0", "dot(n, E) = curl(E) = 0 on rest"], {}),
        ("lap(E) = [1, 0]", ["E = 0 on notch", "cross(n, E) = div(E) = 0 on rest"], L_SHAPE),
        (["lap(a) = 1", "lap(b) = b + a"], ["a = dn(b) = 0 on boundary"], L_SHAPE),
        (["curl(E) = 1", "div(E) = 0"], ELECTRIC[:1], L_SHAPE),
        ("div(stress) = [1, 0]", ["dot(n, E) = cross(n, dot(stress, n)) = 0 on boundary"], L_SHAPE),
        ("div(stress) = [1, 0]", IMPLICIT, L_SHAPE),
        (["lap(E) = grad(p) + [y, 0]", "div(E) = 0"], MAGNETIC, {**L_SHAPE, "fields": "a b p"}),
        (["lap(a) = b", "lap(b) = 1"], ["a = b = 0 on boundary"], ROUND_HOLE),
        (["lap(a) = b", "lap(b) = 1"], ["a = dn(a) = 0 on boundary"], L_SHAPE),
    ],
)
def test_other_problems_are_left_alone(findings, equations, conditions, keys):
    assert findings(equations, conditions, **keys) == []


def test_equations_with_two_readings_get_a_warning(findings):
    assert findings(["lap(a) = 1", "lap(b) = 0"], IMPLICIT, **L_SHAPE) == [POSSIBLE]
    assert findings(["lap(a) = b", "lap(b) = 1"], ["a = b = 0 on boundary"], **L_SHAPE) == [PLATE]
