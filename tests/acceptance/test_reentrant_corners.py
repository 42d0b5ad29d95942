"""An electric field is infinite at a re-entrant corner, where the vector Laplacian converges to another field."""

import pytest

import rfpinn

OUTER = "x = -1 or x = 1 or y = -1 or y = 1"
NOTCH = "y = 0 and x >= 0 or x = 0 and y <= 0"
SQUARE = {"x": [-1, 1], "y": [-1, 1]}
L_SHAPE = {"shapes": {"notch": {"box": {"x": [0, 1], "y": [-1, 0]}}}, "geometry": "domain - notch"}
LAPLACIAN = ["lap(E) = lap(smooth)"]
DIVERGENCE = ["div(E) = div(smooth) on boundary"]


@pytest.fixture
def corner_field(make):
    """Return a function that poses the problem for a smooth field plus a multiple of ∇(r^(2/3) sin(2θ/3))."""

    def build(strength, equations, more_conditions=()):
        define = {
            "E": "[a, b]",
            "angle": "atan2(-x - y, y - x) + 3*pi/4",
            "smooth": "[y*sin(2*x + y), exp(x)*cos(2*y)]",
            "whole": f"smooth + {strength}*(x^2 + y^2)^(-1/6)*[-sin(angle/3), cos(angle/3)]",
        }
        tangential = [f"cross(n, E - whole) = 0 on {OUTER}", f"cross(n, E - smooth) = 0 on {NOTCH}"]
        exact = {"a": "whole[x]", "b": "whole[y]"}
        conditions = [*tangential, *more_conditions]
        return make(equations, conditions, on=SQUARE, fields="a b", exact=exact, define=define, **L_SHAPE)

    return build


def assert_stops_at_the_corner(problem, tol):
    with pytest.raises(rfpinn.NotConverged, match="infinite at the corner near x = 0, y = 0") as stop:
        rfpinn.solve(problem, tol=tol)
    assert stop.value.solution.result.cause == "singular"
    assert stop.value.solution.result.estimated_error is None


@pytest.mark.parametrize(("strength", "tol"), [(1, 1e-2), (1, 1e-8), (1e-3, 1e-4)])
def test_the_vector_laplacian_stops_if_the_data_excite_the_singular_field(corner_field, strength, tol):
    assert_stops_at_the_corner(corner_field(strength, LAPLACIAN, DIVERGENCE), tol)


def test_a_field_that_is_smooth_at_the_corner_is_solved(corner_field):
    assert rfpinn.solve(corner_field(0, LAPLACIAN, DIVERGENCE), tol=1e-5).result.rel_l2_centered < 1e-5


def test_the_equations_of_first_order_find_the_singular_field(corner_field):
    problem = corner_field(1, ["curl(E) = curl(smooth)", "div(E) = div(smooth)"])
    assert rfpinn.solve(problem, tol=2e-2).result.rel_l2_centered < 4e-2


def test_the_modes_of_an_l_shaped_cavity_are_not_taken_from_the_vector_laplacian(make):
    problem = make(
        "-lap(E) = k*E",
        ["cross(n, E) = div(E) = 0 on boundary"],
        on=SQUARE,
        fields="a b",
        define={"E": "[a, b]"},
        eigenvalues={"name": "k", "count": 2},
        **L_SHAPE,
    )
    assert_stops_at_the_corner(problem, 1e-3)
