import numpy as np
import pytest

from rfpinn.mesh.place_quadrature import place_nodes
from rfpinn.problem.places import Clause

# The cube has a spherical pore of radius 1/4 at its centre, where the cells meet.
MEASURES = {
    "volume": ([Clause()], 1 - np.pi / 48),
    "curved surface": ([Clause(surfaces=("pore",))], np.pi / 4),
    "boundary face": ([Clause(fixed={0: 1.0})], 1),
    "cross section": ([Clause(fixed={0: 0.5})], 1 - np.pi / 16),
    "overlapping clauses": ([Clause(surfaces=("boundary",)), Clause(fixed={0: 1.0})], 6 + np.pi / 4),
    "line": ([Clause(fixed={0: 0.1, 1: 0.2})], 1),
    "point": ([Clause(fixed={0: 0.1, 1: 0.2, 2: 0.9})], 1),
}


@pytest.mark.parametrize("name", MEASURES)
def test_the_weights_sum_to_the_measure_and_each_node_lies_in_its_element(mesh_of, name):
    place, measure = MEASURES[name]
    shapes = {"pore": {"ball": {"center": [0.5] * 3, "radius": 0.25}}}
    mesh = mesh_of(on="xyz", shapes=shapes, geometry="domain - pore")
    nodes = place_nodes(mesh, place, np.full(mesh.lo.shape, 6), np.zeros(0))
    assert nodes.weights.sum() == pytest.approx(measure, rel=1e-8)
    assert ((mesh.lo[nodes.owners] <= nodes.points) & (nodes.points <= mesh.hi[nodes.owners])).all()


@pytest.mark.parametrize(("level", "normal"), [(0.0, -1), (0.5, 1), (1.0, 1)])
def test_normals_point_outward_at_both_ends_of_a_periodic_axis(mesh_of, level, normal):
    mesh = mesh_of(conditions=["periodic in x"])
    nodes = place_nodes(mesh, [Clause(fixed={0: level})], np.full(mesh.lo.shape, 2), np.zeros(0))
    assert nodes.weights @ nodes.normals == pytest.approx([normal, 0])
