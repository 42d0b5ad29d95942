import pytest

from rfpinn.geometry.cutting import Cutter
from rfpinn.mesh.initial_mesh import first_mesh
from rfpinn.problem.structure import Structure


@pytest.fixture
def mesh_of(make):
    """Return a function that builds the initial mesh of a problem, on the unit square by default."""

    def build(equations="lap(u) = 0", conditions=(), **keys):
        problem = make(equations, conditions, **keys)
        structure = Structure(problem)
        region = problem.region
        return first_mesh(structure, Cutter(region, region.dim, problem.materials), structure.slits)

    return build
