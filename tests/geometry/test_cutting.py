import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.special import ellipe, gamma

from rfpinn.geometry.cut_cells import CutCellQuadrature
from rfpinn.geometry.region import Region
from rfpinn.geometry.rotated import Rotated, rotation_matrix
from rfpinn.mesh.initial_mesh import build_initial_mesh, tile_region
from rfpinn.mesh.mesh import Mesh
from rfpinn.methods.elements.space.polynomial_space import PolynomialSpace
from rfpinn.methods.elements.space.quadrature_basis import face_basis
from rfpinn.numerics.quadrature import Nodes
from rfpinn.problem.structure import Structure


def ball(radius, *center):
    return {"ball": {"center": list(center), "radius": radius}}


def rod(start, end):
    return {"cylinder": {"from": start, "to": end, "radius": 0.2}}


WEDGE = {"polygon": [[0, 0], [0, 1], [1, 0]]}
LENS = np.pi / 24 - 3**0.5 / 32
# coordinates, shapes, geometry, volume, area of the boundary
SOLIDS = {
    "hole": ("xy", {"a": ball(0.25, 0.5, 0.5)}, "domain - a", 1 - np.pi / 16, 4 + np.pi / 2),
    "half disc": ("xy", {"a": ball(0.25, 0.5, 0.5), "b": WEDGE}, "a & b", np.pi / 32, np.pi / 4 + 0.5),
    "two discs": (
        "xy",
        {"a": ball(0.25, 0.5, 0.5), "b": ball(0.25, 0.75, 0.5)},
        "a + b",
        np.pi / 8 - LENS,
        2 * np.pi / 3,
    ),
    "hole that touches": ("xy", {"a": ball(0.25, 0.25, 0.4)}, "domain - a", 1 - np.pi / 16, 4 + np.pi / 2),
    "notch": ("xy", {"a": {"box": {"x": [0.3, 1], "y": [0.6, 1]}}}, "domain - a", 0.72, 4),
    "pore": ("xyz", {"a": ball(0.2, 0.45, 0.5, 0.3)}, "domain - a", 1 - 0.032 * np.pi / 3, 6 + 0.16 * np.pi),
    "half ball": ("xyz", {"a": ball(0.3, 0.5, 0.5, 0.5), "b": WEDGE}, "a & b", 0.018 * np.pi, 0.27 * np.pi),
    "ellipse": (
        "xy",
        {"a": {"ellipse": {"center": [0.5, 0.4], "radii": [0.4, 0.1]}}},
        "a",
        0.04 * np.pi,
        1.6 * ellipe(15 / 16),
    ),
    "blind hole": (
        "xyz",
        {"a": rod([0.4, 0.5, -1], [0.4, 0.5, 0.5])},
        "domain - a",
        1 - 0.02 * np.pi,
        6 + 0.2 * np.pi,
    ),
    "prism": ("xyz", {"a": WEDGE}, "a", 0.5, 3 + 2**0.5),
}


def space_on(problem, degree=6):
    mesh = build_initial_mesh(Structure(problem), CutCellQuadrature(problem.region, problem.region.dim))
    return PolynomialSpace(mesh, np.full(mesh.lo.shape, degree), (0,), nonlinear=False)


def assert_divergence_theorem(space):
    """On every box, for a polynomial: this is what keeps Galerkin's method stable."""
    inside, count = space.interior_nodes, len(space.mesh)
    rim = Nodes.join(
        [space.mesh.boundary_nodes(space.points_per_axis), face_basis(space, space.mesh.faces).nodes]
    )
    direction = np.arange(1.0, space.mesh.dim + 1)
    flux = np.bincount(
        rim.owners, rim.weights * (rim.points @ direction) ** 4 * rim.normals.sum(axis=1), count
    )
    slope = 4 * (inside.points @ direction) ** 3 * direction.sum()
    assert flux == pytest.approx(
        np.bincount(inside.owners, inside.weights * slope, count), rel=1e-6, abs=1e-9
    )


@pytest.mark.parametrize("name", SOLIDS)
def test_cut_boxes_give_volumes_and_areas(make, name):
    on, shapes, geometry, volume, area = SOLIDS[name]
    space = space_on(make("lap(u) = 0", on=on, shapes=shapes, geometry=geometry))
    assert space.volumes.sum() == pytest.approx(volume, rel=1e-8)
    assert space.mesh.boundary_nodes(space.points_per_axis).weights.sum() == pytest.approx(area, rel=1e-7)
    assert_divergence_theorem(space)


@settings(max_examples=25)
@given(x=st.floats(0.2, 0.8), y=st.floats(0.2, 0.8), radius=st.floats(1e-5, 0.19))
def test_a_mesh_finds_any_hole_and_owns_its_points(make, x, y, radius):
    problem = make("lap(u) = 0", shapes={"hole": ball(radius, x, y)}, geometry="domain - hole")
    space = space_on(problem)
    nodes, inside, mesh = space.mesh.boundary_nodes(space.points_per_axis), space.interior_nodes, space.mesh
    rim = nodes[problem.region.on_surface("hole", nodes.points)]
    assert rim.normals == pytest.approx(([x, y] - rim.points) / radius, abs=1e-9)
    assert rim.weights.sum() == pytest.approx(2 * np.pi * radius, rel=1e-7)
    assert problem.region.contains(inside.points).all()
    assert ((mesh.lo[inside.owners] <= inside.points) & (inside.points <= mesh.hi[inside.owners])).all()
    assert_divergence_theorem(space)


@settings(max_examples=20)
@given(seed=st.integers(0, 1000), count=st.sampled_from([3, 5, 9, 150]))
def test_a_polygon_has_the_area_of_the_shoelace_formula(make, seed, count):
    rng = np.random.default_rng(seed)
    angles = 2 * np.pi * (np.arange(count) + rng.uniform(0, 0.4, count)) / count
    radii = 0.3 + 0.15 * np.sin(3 * angles + seed)
    x, y = 0.5 + radii * np.cos(angles), 0.5 + radii * np.sin(angles)
    space = space_on(
        make("lap(u) = 0", shapes={"a": {"polygon": np.column_stack([x, y])}}, geometry="domain - a")
    )
    assert space.volumes.sum() == pytest.approx(1 - (x @ np.roll(y, -1) - y @ np.roll(x, -1)) / 2, rel=1e-9)
    assert_divergence_theorem(space)


@pytest.mark.parametrize(
    ("formula", "area"),
    [
        ("x^4 + (2*y)^4 < 0.5^4", 0.5 * gamma(1.25) ** 2 / gamma(1.5)),
        ("x^2 + y^2 < 0.25 and x > 0.25", np.pi / 12 - 3**0.5 / 16),
    ],
    ids=["level set", "quadric and face"],
)
def test_a_rotated_shape_keeps_the_surfaces_of_its_formula(make, formula, area):
    problem = make(
        "lap(u) = 0", on={"x": [-1, 1], "y": [-1, 1]}, shapes={"a": {"formula": formula}}, geometry="a"
    )
    shape = Rotated(problem.region.shapes["a"], rotation_matrix(35, None), about=np.array([0.3, -0.1]))
    quadrature = CutCellQuadrature(Region({"a": shape}, "a", None), 2)
    mesh = Mesh(quadrature, *tile_region(quadrature, []), periodic=())
    space = PolynomialSpace(mesh, np.full(mesh.lo.shape, 8), (0,), nonlinear=False)
    assert space.volumes.sum() == pytest.approx(area, rel=1e-8)
    assert_divergence_theorem(space)
