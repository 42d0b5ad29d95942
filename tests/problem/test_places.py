"""Places: their grammar, the points that they contain, and the points drawn on them."""

import random

import numpy as np
import pytest

from rfpinn.formula.grammar import Parser
from rfpinn.problem.place_grammar import parse_place
from rfpinn.problem.places import Clause, is_on_place


@pytest.fixture(scope="module")
def plate(make):
    """The unit square has a round hole of radius 0.25 in its middle, and time runs from 0 to 1."""
    shapes = {"hole": {"ball": {"center": [0.5, 0.5], "radius": 0.25}}}
    return make("u_t = lap(u)", on="xyt", shapes=shapes, geometry="domain - hole")


def parse(problem, text):
    parser = Parser(text, problem.scope)
    place = parse_place(parser, problem.region)
    parser.tokens.expect_end()
    return place


def sample(problem, text, count=200, method="sobol"):
    (clause,) = parse(problem, text)
    return clause.sample(problem.region, count, method, np.random.default_rng(0))


def test_a_place_is_multiplied_out_without_its_contradictory_clauses(plate):
    assert parse(plate, "(x = 0 or hole) and (1 = x or t = 0)") == [
        Clause(fixed={0: 0, 2: 0}),
        Clause(("hole",), {0: 1}),
        Clause(("hole",), {2: 0}),
    ]


def test_a_slice_within_rounding_of_a_side_lies_on_it(plate):
    assert parse(plate, "x = 1 - 1e-14") == [Clause(fixed={0: 1.0})]
    assert parse(plate, "x = 1 - 1e-8") == [Clause(fixed={0: 1 - 1e-8})]


def random_place(rng, depth):
    """Return a place that is also a Python expression of x, y and t."""
    if depth == 0:
        first, second = rng.sample("xyt", 2)
        bound = rng.uniform(0.2, 0.8)
        return rng.choice(
            [f"{first} > {bound}", f"0.1 < {first} <= {bound}", f"({first} + {second})/2 < {bound}"]
        )
    text = f"{random_place(rng, depth - 1)} {rng.choice(['and', 'or'])} {random_place(rng, depth - 1)}"
    return rng.choice([text, f"({text})"])


@pytest.mark.parametrize("seed", range(10))
def test_a_random_place_has_the_points_that_python_gives_it(plate, seed):
    text = random_place(random.Random(seed), depth=3)
    points = np.random.default_rng(seed).uniform(-0.1, 1.1, (300, 3))
    predicate = eval(f"lambda x, y, t: {text}")
    in_plate = (np.abs(points - 0.5).max(axis=1) <= 0.5) & (np.hypot(*(points[:, :2] - 0.5).T) >= 0.25)
    expected = in_plate & [predicate(*point) for point in points]
    assert (is_on_place(plate.region, parse(plate, text), points) == expected).all()


@pytest.mark.parametrize(
    ("text", "expected"),
    [
        ("boundary", [True, True, False]),
        ("domain", [True, False, False]),
        ("hole", [False, True, False]),
        ("hole or x = 0.1", [False, True, True]),
    ],
)
def test_a_surface_contains_only_its_part_of_the_boundary(plate, text, expected):
    points = np.array([[0, 0.5, 0.3], [0.25, 0.5, 0.3], [0.1, 0.5, 0.3]])
    assert is_on_place(plate.region, parse(plate, text), points).tolist() == expected


@pytest.mark.parametrize(
    ("text", "dimension"),
    [
        ("x < y", 3),
        ("t = 0", 2),
        ("hole", 2),
        ("boundary and x = 0", 2),
        ("hole and t = 0", 1),
        ("x = 0 and y = 0", 1),
    ],
)
def test_the_dimension_of_a_clause(plate, text, dimension):
    (clause,) = parse(plate, text)
    assert clause.dimension(plate.region) == dimension


def test_points_on_a_hole_have_normals_that_point_into_it(plate):
    nodes = sample(plate, "hole and y > 0.5 and t = 1")
    offsets = nodes.points[:, :2] - 0.5
    assert len(nodes) == 200
    assert (offsets[:, 1] > 0).all() and (nodes.points[:, 2] == 1).all()
    assert np.hypot(*offsets.T) == pytest.approx(0.25)
    assert nodes.normals[:, :2] == pytest.approx(-offsets / 0.25)


@pytest.mark.parametrize(
    ("text", "normal"),
    [("x = 0", [-1, 0]), ("y = 0.1", [0, 0]), ("x = 1 and y = 0", [0.5**0.5, -(0.5**0.5)])],
)
def test_a_slice_has_an_outward_normal_only_on_the_boundary(plate, text, normal):
    assert sample(plate, text, count=5).normals == pytest.approx(np.tile([*normal, 0], (5, 1)))


def test_boundary_points_are_spread_by_length(plate):
    x, y, _ = sample(plate, "boundary", count=1000).points.T
    on_hole = np.hypot(x - 0.5, y - 0.5) < 0.3
    assert on_hole.mean() == pytest.approx(np.pi / 2 / (4 + np.pi / 2), abs=0.01)


def test_a_point_is_drawn_once_and_a_point_in_a_hole_never(plate):
    assert sample(plate, "x = 0.1 and y = 0.2 and t = 0.3").points.tolist() == [[0.1, 0.2, 0.3]]
    assert len(sample(plate, "x = 0.5 and y = 0.5 and t = 0.3")) == 0


def test_a_grid_on_a_side_has_the_centres_of_equal_cells(plate):
    points = sample(plate, "x = 0", count=4, method="grid").points
    assert points.tolist() == [[0, y, t] for y in (0.25, 0.75) for t in (0.25, 0.75)]


def test_the_axis_of_a_cylinder_is_no_part_of_its_boundary(make):
    problem = make("lap(u) = 1", ["u = 0 on boundary"], on="rz", coordinates="cylindrical")
    on_boundary, on_axis = problem.conditions
    points = np.array([[0, 0.5], [1, 0.5], [0.5, 0]])
    assert is_on_place(problem.region, on_boundary.place, points).tolist() == [False, True, True]
    assert on_axis.text == "u_r = 0 on r = 0"
