import numpy as np
import pytest

import rfpinn
from rfpinn.geometry.cut_cells import CutCellQuadrature
from rfpinn.mesh.initial_mesh import build_initial_mesh, subdivide_evenly, with_bounded_aspect_ratio
from rfpinn.problem.structure import Structure

DISC = {"disc": {"ball": {"center": [0.4, 0.5], "radius": 0.2}}}


def counts_for(boxes, count=8):
    return np.full(boxes.lo.shape, count)


def test_an_l_shape_has_no_cut_element_and_its_cells_meet_at_the_corner(mesh_of):
    mesh = mesh_of(shapes={"notch": {"box": {"x": [0.3, 1], "y": [0.6, 1]}}}, geometry="domain - notch")
    assert not mesh.is_cut.any()
    assert mesh.widths.prod(axis=1).sum() == pytest.approx(0.72)
    assert not ((mesh.lo < [0.3, 0.6]) & (mesh.hi > [0.3, 0.6])).all(axis=1).any()


def test_cells_end_where_the_data_jump(mesh_of):
    mesh = mesh_of("lap(u) = where(x < 0.3, 1, 2)")
    assert mesh.hi.tolist() == [[0.3, 1], [1, 1]]


def test_cells_near_a_tiny_hole_are_graded_toward_it(mesh_of):
    mesh = mesh_of(
        shapes={"hole": {"ball": {"center": [0.3, 0.6], "radius": 1e-4}}}, geometry="domain - hole"
    )
    assert mesh.widths[mesh.is_cut].max() < 5e-4
    assert len(mesh) < 60


def test_a_slender_domain_is_divided_into_cells_of_bounded_aspect_ratio(mesh_of):
    mesh = with_bounded_aspect_ratio(mesh_of(on={"x": [0, 10], "y": [0, 1]}))
    assert mesh.widths.tolist() == [[2, 1]] * 5


@pytest.mark.parametrize("on", ["x", "xy", "xyz"])
def test_the_faces_of_a_randomly_bisected_mesh_enclose_every_element(mesh_of, on):
    rng = np.random.default_rng(0)
    mesh = mesh_of(on=on)
    for _ in range(5):
        mesh = mesh.halved(rng.random(mesh.lo.shape) < 0.4)
    interior = mesh.face_nodes(mesh.faces, counts_for(mesh.faces, 1))
    boundary = mesh.boundary_nodes(counts_for(mesh, 1))
    areas = np.bincount(boundary.owners, boundary.weights, len(mesh))
    for elements in (mesh.faces.below, mesh.faces.above):
        areas += np.bincount(elements[interior.owners], interior.weights, len(mesh))
    volumes = mesh.widths.prod(axis=1)
    assert len(mesh) > 2
    assert volumes.sum() == pytest.approx(1)
    assert areas == pytest.approx(2 * volumes * (1 / mesh.widths).sum(axis=1))


def test_a_periodic_axis_has_two_cells_that_meet_twice_and_no_boundary(mesh_of):
    mesh = mesh_of(conditions=["periodic in x"])
    assert list(zip(mesh.faces.below, mesh.faces.above, strict=True)) == [(0, 1), (1, 0)]
    assert mesh.has_boundary_face.tolist() == [[[False, False], [True, True]]] * 2


def test_a_slit_is_boundary_on_both_of_its_sides(mesh_of):
    mesh = mesh_of(conditions=["dot(grad(u), n) = 0 on y = 0.5 and x > 0.7"])
    assert mesh.boundary_nodes(counts_for(mesh)).weights.sum() == pytest.approx(4 + 2 * 0.3)


def test_an_inclusion_has_elements_of_its_own_and_an_interface_of_its_length(mesh_of):
    mesh = mesh_of("div(where(inside(disc), 3, 1)*grad(u)) = 1", shapes=DISC)
    is_inclusion = mesh.region.shapes["disc"].distance(mesh.witnesses) < 0
    volume_nodes = mesh.cut_volume_nodes(counts_for(mesh))
    area = sum(volume_nodes[element].weights.sum() for element in np.flatnonzero(is_inclusion))
    length = sum(nodes.weights.sum() for nodes in mesh.interface_nodes(counts_for(mesh)))
    assert area == pytest.approx(0.04 * np.pi, rel=1e-9)
    assert length == pytest.approx(0.4 * np.pi, rel=1e-9)
    assert (is_inclusion[mesh.interfaces].sum(axis=1) == 1).all()
    assert mesh.locate(mesh.witnesses).tolist() == list(range(len(mesh)))


def test_replacing_a_cell_tells_where_each_element_came_from(mesh_of):
    mesh = subdivide_evenly(mesh_of(on="x"), np.array([[4]]))
    finer, origins = mesh.with_replaced_cells(
        np.array([1]), np.array([[0.25], [0.3]]), np.array([[0.3], [0.5]])
    )
    assert finer.lo.ravel().tolist() == [0, 0.5, 0.75, 0.25, 0.3]
    assert origins.tolist() == [0, 2, 3, 4, 5]


@pytest.mark.parametrize("time_span", [[0, 1], [1e6, 1e6 + 1]])
@pytest.mark.parametrize(
    ("keys", "area"),
    [
        ({"equations": "u_t = lap(u)", "geometry": "domain - disc"}, 1 - 0.04 * np.pi),
        ({"equations": "u_t = div(where(inside(disc), 3, 1)*grad(u))"}, 1),
    ],
    ids=["hole", "inclusion"],
)
def test_cut_elements_have_boundary_faces_at_both_ends_of_time(mesh_of, keys, area, time_span):
    mesh = mesh_of(on={"x": [0, 1], "y": [0, 1], "t": time_span}, shapes=DISC, **keys)
    mesh = mesh.halved(np.tile([False, False, True], (len(mesh), 1)))
    nodes = mesh.boundary_nodes(counts_for(mesh))
    assert mesh.is_cut.any()
    for instant, outward in zip(time_span, (-1, 1), strict=True):
        at_end = nodes[nodes.normals[:, 2] == outward]
        assert at_end.weights.sum() == pytest.approx(area, rel=1e-9)
        assert (at_end.points[:, 2] == instant).all()


def test_cut_elements_meet_across_the_ends_of_a_periodic_time(mesh_of):
    mesh = mesh_of("u_t = lap(u)", ["periodic in t"], on="xyt", shapes=DISC, geometry="domain - disc")
    in_time = mesh.faces[mesh.faces.axes == 2]
    assert not mesh.has_boundary_face[:, 2].any()
    assert mesh.face_nodes(in_time, counts_for(in_time)).weights.sum() == pytest.approx(2 - 0.08 * np.pi)


def test_least_squares_meets_conditions_at_the_ends_of_time_on_cut_elements(make):
    problem = make(
        "u_tt = u",
        ["u = x + y at t = 0", "u = (x + y)*exp(-0.2) at t = 0.2"],
        on={"x": [0, 1], "y": [0, 1], "t": [0, 0.2]},
        shapes={"hole": {"ball": {"center": [0.5, 0.5], "radius": 0.25}}},
        geometry="domain - hole",
    )
    solution = rfpinn.solve(problem, method="elements", tol=1e-4)
    assert solution(x=0.2, y=0.6, t=0.1) == pytest.approx(0.8 * np.exp(-0.1), rel=1e-4)


@pytest.mark.parametrize("offset", [-4e-15, 4e-15])
def test_an_approximate_break_does_not_displace_the_face_from_a_jump(make, offset):
    problem = make("div(where(x < 0.7, 1, 3)*grad(u)) = 0")
    quadrature = CutCellQuadrature(problem.region, 2)
    mesh = build_initial_mesh(Structure(problem), quadrature, extra_breaks=[[0.7 + offset], [0.25]])
    assert set(mesh.lo[:, 0]) == {0, 0.7}
    assert set(mesh.lo[:, 1]) == {0, 0.25}
