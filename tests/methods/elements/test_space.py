"""These tests check the polynomial spaces, the traces and the DOF map against closed forms."""

from math import comb, pi, sqrt

import numpy as np
import pytest

from rfpinn.errors import InputError
from rfpinn.geometry.cut_cells import CutCellQuadrature
from rfpinn.geometry.search_boxes import SearchBoxes
from rfpinn.mesh.initial_mesh import build_initial_mesh
from rfpinn.methods.elements.space.dof_map import Block, DofMap
from rfpinn.methods.elements.space.graded_quadrature import graded_nodes
from rfpinn.methods.elements.space.polynomial_space import (
    PIECEWISE_CONSTANT,
    PolynomialSpace,
    orthonormalising_factors,
)
from rfpinn.methods.elements.space.quadrature_basis import face_basis, interior_basis, point_basis
from rfpinn.numerics.quadrature import Nodes
from rfpinn.problem.places import Clause
from rfpinn.problem.structure import Structure

RADIUS = 0.2
HOLE = {"shapes": {"h": {"ball": {"center": [0.45, 0.55], "radius": RADIUS}}}, "geometry": "domain - h"}


def mesh_of(problem, halvings=0):
    mesh = build_initial_mesh(Structure(problem), CutCellQuadrature(problem.region, problem.region.dim))
    for _ in range(halvings):
        mesh = mesh.halved(np.ones(mesh.lo.shape, dtype=bool))
    return mesh


def space_of(mesh, degrees, reductions=(0,), nonlinear=False):
    return PolynomialSpace(mesh, np.broadcast_to(degrees, mesh.lo.shape).copy(), reductions, nonlinear)


@pytest.fixture(scope="module")
def square(make):
    return mesh_of(make("lap(u) = 0"), halvings=1)


@pytest.fixture(scope="module")
def holed(make):
    """This mesh has both cut and uncut elements, and a hanging node."""
    mesh = mesh_of(make("lap(u) = 0", **HOLE), halvings=1)
    mesh = mesh.halved(np.broadcast_to((np.arange(len(mesh)) == 0)[:, None], mesh.lo.shape))
    assert mesh.is_cut.any() and not mesh.is_cut.all()
    return mesh


@pytest.fixture(scope="module")
def mixed_space(holed):
    return space_of(holed, np.random.default_rng(0).integers(3, 6, holed.lo.shape))


def cubic(points):
    x, y = points.T
    return 1 + x**3 - 2 * x * y**2 + y


def project_cubic(dof_map, interior):
    return dof_map.project(interior, [cubic(interior.nodes.points)[None] - dof_map.blocks[0].offset])


def values_of(dof_map, basis, vectors, key):
    return dof_map.evaluate(basis, dof_map.gather(vectors[None]), [key])[key]


def test_orthonormalisation_is_the_cholesky_factorisation_of_the_gram_matrix():
    rng = np.random.default_rng(0)
    table = rng.standard_normal((5, 40))
    weights = rng.uniform(0.1, 1, 40)
    r_factor, r_inverse = orthonormalising_factors(table, weights)
    assert r_factor == pytest.approx(np.linalg.cholesky(table * weights @ table.T / weights.sum()).T)
    assert r_factor @ r_inverse == pytest.approx(np.eye(5))


def test_uncut_elements_have_tensor_products_and_cut_ones_a_total_degree(holed):
    elements, fields, _ = space_of(holed, 4, reductions=(0, 1, PIECEWISE_CONSTANT)).dof_labels
    expected = {0: (comb(6, 2), 25), 1: (comb(5, 2), 16), 2: (1, 1)}
    for field, (cut, uncut) in expected.items():
        assert np.array_equal(np.bincount(elements[fields == field]), np.where(holed.is_cut, cut, uncut))


def test_the_volumes_sum_to_the_area_of_the_domain(mixed_space):
    assert mixed_space.volumes.sum() == pytest.approx(1 - pi * RADIUS**2, rel=1e-7)


@pytest.mark.parametrize("degree", [1, 2, 5])
@pytest.mark.parametrize("nonlinear", [False, True])
def test_the_interior_rule_is_exact_to_the_promised_degree(square, degree, nonlinear):
    nodes = space_of(square, degree, nonlinear=nonlinear).interior_nodes
    power = 3 * degree if nonlinear else 2 * degree + 2
    assert nodes.weights @ nodes.points[:, 0] ** power == pytest.approx(1 / (power + 1), rel=1e-13)


def test_the_basis_is_orthonormal_in_the_mean_and_starts_with_one(mixed_space):
    dof_map = DofMap(mixed_space, [Block(0.0, 1.0)])
    interior = interior_basis(mixed_space)
    table = values_of(dof_map, interior, np.eye(dof_map.size), (0, ()))
    elements, _, mode_indices = mixed_space.dof_labels
    mass = table * interior.nodes.weights @ table.T
    assert np.abs(mass / mixed_space.volumes[elements] - np.eye(dof_map.size)).max() < 1e-8
    assert table[mode_indices == 0].sum(axis=0) == pytest.approx(1.0)


@pytest.mark.parametrize("where", ["interior", "faces", "scattered"])
def test_a_projected_polynomial_has_its_own_derivatives_everywhere(mixed_space, where):
    dof_map = DofMap(mixed_space, [Block(3.0, 0.25)])
    basis = interior_basis(mixed_space)
    vectors = project_cubic(dof_map, basis)
    if where == "faces":
        basis = face_basis(mixed_space, mixed_space.mesh.faces)
    elif where == "scattered":
        points = np.random.default_rng(1).uniform(0, [0.2, 1], (30, 2))
        basis = point_basis(
            mixed_space, Nodes(points, mixed_space.elements.locator.locate(points), np.ones(30))
        )
    x, y = basis.nodes.points.T
    expected = {(): cubic(basis.nodes.points), (0,): 3 * x**2 - 2 * y**2, (0, 1): -4 * y, (1, 1): -4 * x}
    for derivative, values in expected.items():
        assert values_of(dof_map, basis, vectors, (0, derivative))[0] == pytest.approx(values, abs=1e-5)


def test_the_mean_square_weights_give_the_mean_square(square):
    space = space_of(square, 2)
    interior = interior_basis(space)
    x, y = interior.nodes.points.T
    dofs = DofMap(space, [Block(0.0, 1.0)]).project(interior, [(x * y**2)[None]])[0]
    assert dofs**2 @ space.mean_square_weights == pytest.approx([1 / 15])


def test_the_legendre_coefficients_give_the_same_polynomial_on_every_element(mixed_space):
    vector = project_cubic(DofMap(mixed_space, [Block(0.0, 1.0)]), interior_basis(mixed_space))[0]
    coefficients = mixed_space.to_legendre(vector)[0]
    mesh = mixed_space.mesh
    for batch in mixed_space.batches:
        for element in batch.elements:
            # At the upper corner of a box, the normalised Legendre polynomial of degree k is √(2k + 1).
            at_corner = np.sqrt(2 * batch.modes.indices + 1).prod(axis=1)
            start = mixed_space.elements.mode_starts[element]
            value = coefficients[start : start + len(at_corner)] @ at_corner
            assert value == pytest.approx(cubic(mesh.hi[element]), abs=1e-7)


def test_derivative_integrals_agree_with_quadrature(mixed_space):
    dof_map = DofMap(mixed_space, [Block(0.0, 1.0)])
    interior = interior_basis(mixed_space)
    identity = np.eye(dof_map.size)
    weighted = values_of(dof_map, interior, identity, (0, ())) * interior.nodes.weights
    by_quadrature = weighted @ values_of(dof_map, interior, identity, (0, (1,))).T
    for batch, indices in zip(mixed_space.batches, dof_map.indices, strict=True):
        matrix, factors = mixed_space.derivative_integrals(batch, (1,))
        assert np.abs(matrix * factors - by_quadrature[indices[:, :, None], indices[:, None]]).max() < 1e-7


def test_each_trace_dof_belongs_to_two_elements_and_a_shared_dof_to_all(square):
    space = space_of(square, 3)
    blocks = [
        Block(0.0, 1.0),
        Block(0.0, 1.0, face_basis(space, square.faces)),
        Block(0.0, 1.0, is_shared=True),
    ]
    dof_map = DofMap(space, blocks)
    uses = np.bincount(np.concatenate([indices.ravel() for indices in dof_map.indices]))[: dof_map.size]
    # The 2 × 2 mesh has four elements with 16 modes each, and four faces with 4 modes each.
    assert uses.tolist() == [1] * 64 + [2] * 16 + [4]
    assert np.unique(dof_map.skeleton_faces, return_counts=True)[1].tolist() == [4, 4, 4, 4, 1]


def test_traces_are_orthonormal_in_the_mean_on_each_face(mixed_space):
    faces = face_basis(mixed_space, mixed_space.mesh.faces)
    dof_map = DofMap(mixed_space, [Block(0.0, 1.0), Block(0.0, 1.0, faces)])
    table = values_of(dof_map, faces, np.eye(dof_map.size)[mixed_space.size :], (1, ()))
    gram = table * (faces.nodes.weights / faces.piece_measures / 2) @ table.T
    assert np.abs(gram - np.eye(len(table))).max() < 1e-8


def test_a_periodic_face_is_seen_from_both_ends_of_the_domain(make):
    mesh = mesh_of(make("u_xx = u", ["periodic in x"], on="x"))
    nodes = face_basis(space_of(mesh, 2), mesh.faces).nodes
    sides = set(zip(nodes.points[:, 0].tolist(), nodes.normals[:, 0].tolist(), strict=True))
    assert {(0.0, -1.0), (1.0, 1.0)} <= sides


@pytest.mark.parametrize(
    ("where", "key"),
    [("interior", (0, ())), ("interior", (0, (0, 1))), ("faces", (0, (1,))), ("faces", (1, ()))],
)
def test_integrate_is_the_transpose_of_evaluate(mixed_space, where, key):
    faces = face_basis(mixed_space, mixed_space.mesh.faces)
    dof_map = DofMap(mixed_space, [Block(0.0, 1.0), Block(0.0, 1.0, faces)])
    basis = faces if where == "faces" else interior_basis(mixed_space)
    rng = np.random.default_rng(2)
    vectors = rng.standard_normal((3, dof_map.size))
    loads = rng.standard_normal((3, len(basis))) * basis.nodes.weights
    integrals = dof_map.integrate([(basis, {key: loads})])
    assert integrals @ vectors.T == pytest.approx(loads @ values_of(dof_map, basis, vectors, key).T)


def test_a_time_derivative_reads_the_next_row_of_the_state_without_the_offset(square):
    space = space_of(square, 1)
    dof_map = DofMap(space, [Block(10.0, 2.0)])
    one = (space.dof_labels[2] == 0).astype(float)
    state = np.array([[one], [3 * one]])
    values = dof_map.evaluate(interior_basis(space), dof_map.gather(state), [(0, ()), (0, (2,))])
    assert values[0, ()] == pytest.approx(12.0)
    assert values[0, (2,)] == pytest.approx(6.0)


def test_embedding_in_higher_degrees_keeps_the_fields_and_the_traces(holed):
    maps = []
    for degree in (2, 4):
        space = space_of(holed, degree)
        faces = face_basis(space, holed.faces)
        maps.append((DofMap(space, [Block(0.0, 1.0), Block(0.0, 1.0, faces)]), faces))
    (base, base_faces), (enriched, enriched_faces) = maps
    vector = np.random.default_rng(3).standard_normal((1, base.size))

    def moments(dof_map, faces, vectors, block):
        weighted = (
            values_of(dof_map, faces, vectors, (block, ()))[0]
            * faces.nodes.weights
            * cubic(faces.nodes.points)
        )
        return np.bincount(faces.nodes.owners, weighted)

    for block in (0, 1):
        embedded = moments(enriched, enriched_faces, enriched.embed(base, vector), block)
        assert embedded == pytest.approx(moments(base, base_faces, vector, block), abs=1e-8)


def test_a_graded_rule_integrates_a_peak_that_the_plain_rule_misses(make):
    space = space_of(mesh_of(make("u_xx = 0", on="x")), 2)
    width = 1e-3
    centres = 0.3 + width * np.arange(-6, 6)[:, None]
    peak = SearchBoxes(centres, centres + width, np.array([True]))

    def integral(nodes):
        return nodes.weights @ np.exp(-(((nodes.points[:, 0] - 0.3) / width) ** 2))

    exact = width * sqrt(pi)
    assert integral(graded_nodes(space, [Clause()], [])) < 1e-3 * exact
    assert integral(graded_nodes(space, [Clause()], [peak])) == pytest.approx(exact, rel=1e-10)


def test_a_graded_rule_refuses_a_moving_feature_that_needs_too_many_elements(make):
    problem = make("u_t = u_xx", on="xt")
    space = space_of(build_initial_mesh(Structure(problem), CutCellQuadrature(problem.region, 1)), 2)
    moving = SearchBoxes(np.array([[0.3, 0.5]]), np.array([[0.3 + 1e-6, 0.6]]), np.array([True, True]))
    with pytest.raises(InputError, match="too narrow to follow"):
        graded_nodes(space, [Clause()], [moving])
