import numpy as np
import pytest
from scipy.spatial.transform import Rotation

from rfpinn.geometry.csg import Solid
from rfpinn.geometry.rotated import Rotated, rotation_matrix
from rfpinn.geometry.shapes.ball import Ball
from rfpinn.geometry.shapes.box import Box
from rfpinn.geometry.shapes.cylinder import Cylinder
from rfpinn.geometry.shapes.ellipse import Ellipse
from rfpinn.geometry.shapes.polygon import Polygon

CUBOID = Box(np.zeros(3), np.array([1.0, 2.0, 3.0]))
SHAPES = {
    "box": CUBOID,
    "ball": Ball(np.array([1.0, 2.0, 3.0]), 0.5),
    "ellipse": Ellipse(np.array([1.0, -1.0]), np.array([2.0, 1.0])),
    "cylinder": Cylinder(np.zeros(3), np.array([1.0, 2.0, 2.0]), 0.5),
    "polygon": Polygon(np.array([[0.0, 0.0], [0.0, 3.0], [4.0, 0.0]])),
    "rotated": Rotated(CUBOID, rotation_matrix(25, np.array([1.0, 2.0, 3.0])), np.ones(3)),
}
AREAS = {"box": 22, "ball": np.pi, "cylinder": 3.5 * np.pi, "polygon": 12, "rotated": 22}


def surface_samples(shape):
    return shape.surface(np.random.default_rng(0).random((200, len(shape.lo))))


@pytest.mark.parametrize("name", SHAPES)
def test_the_distance_grows_at_unit_rate_along_the_normals_of_surface_points(name):
    shape = SHAPES[name]
    points, normals = surface_samples(shape)
    for step in (-1e-6, 0, 1e-6):
        assert shape.distance(points + step * normals) == pytest.approx(step, abs=1e-11)


@pytest.mark.parametrize("name", SHAPES)
def test_every_surface_point_lies_on_a_mandatory_seam_or_on_a_quadric(name):
    shape = SHAPES[name]
    points, _ = surface_samples(shape)

    def is_in_box(lo, hi):
        return ((lo - 1e-12 <= points) & (points <= hi + 1e-12)).all(axis=1)

    is_covered = np.zeros(len(points), dtype=bool)
    for seam in shape.seams():
        is_covered |= is_in_box(seam.lo, seam.hi) & (seam.clearance == 0)
    pieces = shape.quadrics()
    for matrix, origin, lo, hi in zip(pieces.matrices, pieces.origins, pieces.lo, pieces.hi, strict=True):
        xi = np.column_stack([np.ones(len(points)), points - origin])
        is_covered |= is_in_box(lo, hi) & (np.abs(((xi @ matrix) * xi).sum(axis=1)) < 1e-12)
    assert is_covered.all()


@pytest.mark.parametrize("name", AREAS)
def test_the_area_is_that_of_the_closed_formula(name):
    assert np.exp(SHAPES[name].log_area) == pytest.approx(AREAS[name])


def test_points_in_a_ball_are_uniform_in_high_dimension():
    points = Ball(np.ones(10), 2.0).interior(np.random.default_rng(0).random((4000, 10)))
    enclosed_volumes = (np.linalg.norm(points - 1, axis=1) / 2) ** 10
    assert np.quantile(enclosed_volumes, [0.1, 0.5, 1]) == pytest.approx([0.1, 0.5, 1], abs=0.03)


def test_a_rotation_is_scipys_and_a_quarter_turn_is_exact():
    axis = np.array([1.0, -2.0, 2.0])
    assert rotation_matrix(40, axis) == pytest.approx(
        Rotation.from_rotvec(np.radians(40) * axis / 3).as_matrix()
    )
    assert rotation_matrix(90, None).tolist() == [[0, -1], [1, 0]]


@pytest.mark.parametrize("seed", range(10))
def test_a_random_csg_tree_contains_what_set_algebra_says(seed):
    rng = np.random.default_rng(seed)
    shapes = {name: Ball(rng.random(2), rng.uniform(0.2, 0.6)) for name in "abcdef"}
    points = rng.uniform(-0.5, 1.5, (500, 2))

    def random_tree(depth):
        if depth == 0:
            name = str(rng.choice(list(shapes)))
            return name, shapes[name].distance(points) < 0
        left, in_left = random_tree(depth - 1)
        right, in_right = random_tree(rng.integers(depth))
        results = {"+": in_left | in_right, "-": in_left & ~in_right, "&": in_left & in_right}
        operator = str(rng.choice(list("++-&")))
        return (operator, left, right), results[operator]

    tree, expected = random_tree(4)
    assert np.array_equal(Solid(shapes, tree, 1e-6).distance(points) < 0, expected)
