import numpy as np
import pytest

from rfpinn.geometry.sampling import unit_points
from rfpinn.problem.places import Clause

SHAPES = {
    "disc": {"ball": {"center": [0.5, 0.5], "radius": 0.25}},
    "corner": {"box": {"x": [0.5, 1], "y": [0.5, 1]}},
    "beside": {"box": {"x": [1, 2], "y": [0, 0.5]}},
    "wedge": {"polygon": [[0, 0], [0, 1], [1, 0]]},
}
# geometry, area, perimeter
PLANE = [
    ("domain", 1, 4),
    ("domain - disc", 1 - np.pi / 16, 4 + np.pi / 2),
    ("domain - corner", 0.75, 4),
    ("domain + beside", 1.5, 6),
    ("wedge", 0.5, 2 + 2**0.5),
    ("disc & wedge", np.pi / 32, np.pi / 4 + 0.5),
    ("domain - (corner + disc)", 0.75 - 3 * np.pi / 64, 3.5 + 3 * np.pi / 8),
]


def boundary(region, count=20000):
    return Clause(("boundary",)).sample(region, count, "sobol", np.random.default_rng(0))


@pytest.mark.parametrize(("geometry", "area", "perimeter"), PLANE)
def test_boundary_points_and_normals_satisfy_the_divergence_theorem(make, geometry, area, perimeter):
    nodes = boundary(make("lap(u) = 0", shapes=SHAPES, geometry=geometry).region)
    assert (nodes.points * nodes.normals).sum(axis=1).mean() * perimeter / 2 == pytest.approx(area, rel=0.04)
    assert np.linalg.norm(nodes.normals, axis=1) == pytest.approx(1)


@pytest.mark.parametrize(("geometry", "area", "perimeter"), PLANE)
def test_membership_gives_the_area_and_includes_the_boundary(make, geometry, area, perimeter):
    region = make("lap(u) = 0", shapes=SHAPES, geometry=geometry).region
    points = unit_points(2**15, 2, "sobol", np.random.default_rng(1)) * [2, 1]
    assert 2 * region.contains(points).mean() == pytest.approx(area, rel=0.02)
    nodes = boundary(region, 200)
    assert region.contains(nodes.points).all()
    assert not region.contains(nodes.points + 1e-7 * nodes.normals).any()


def test_coinciding_faces_are_inside_only_where_there_is_material(make):
    region = make("lap(u) = 0", shapes=SHAPES, geometry="domain - corner").region
    points = np.array([[1, 0.75], [1, 1], [1, 0.5], [0.5, 0.5]])
    assert region.contains(points).tolist() == [False, False, True, True]


@pytest.mark.parametrize(
    ("shape", "volume", "area"),
    [
        ({"ball": {"center": [0.5] * 3, "radius": 0.5}}, np.pi / 6, np.pi),
        (SHAPES["wedge"], 0.5, 3 + 2**0.5),
        ({"box": {"x": [0, 0.5]}}, 0.5, 4),
    ],
)
def test_solids_satisfy_the_divergence_theorem(make, shape, volume, area):
    nodes = boundary(make("lap(u) = 0", on="xyz", shapes={"part": shape}, geometry="part").region)
    assert (nodes.points * nodes.normals).sum(axis=1).mean() * area / 3 == pytest.approx(volume, rel=0.03)


def test_faces_get_points_by_area(make):
    nodes = boundary(make("lap(u) = 0", on={"x": [0, 3], "y": [0, 1]}).region, 4000)
    assert np.mean(nodes.normals[:, 1] != 0) == pytest.approx(0.75, abs=0.01)
