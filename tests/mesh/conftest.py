import pytest

from rfpinn.geometry.cut_cells import CutCellQuadrature
from rfpinn.mesh.initial_mesh import build_initial_mesh
from rfpinn.problem.structure import Structure


@pytest.fixture
def mesh_of(make):
    """Return a function that builds the initial mesh of a problem, on the unit square by default."""

    def build(equations="lap(u) = 0", conditions=(), **keys):
        problem = make(equations, conditions, **keys)
        structure = Structure(problem)
        region = problem.region
        return build_initial_mesh(
            structure, CutCellQuadrature(region, region.dim, problem.materials), structure.slits
        )

    return build
