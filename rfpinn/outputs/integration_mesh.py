"""Meshes of space on whose cells an integrand is smooth, so that Gauss quadrature converges quickly.

A break is a face between the solution's elements, a surface where the data of the integrand jump or have a kink,
or an edge of the place. A break that is normal to an axis becomes a side of the cells, and any other cuts them.
"""

from __future__ import annotations

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.calculus import jump_predicates
from rfpinn.formula.expression import Expr
from rfpinn.geometry.cut_cells import CutCellQuadrature
from rfpinn.geometry.shapes import Seam
from rfpinn.mesh.initial_mesh import tile_region
from rfpinn.mesh.mesh import Mesh
from rfpinn.models.discrete_function import DiscreteFunction
from rfpinn.models.piecewise import Elements, PiecewisePolynomial, TransientFunction
from rfpinn.problem.breakpoints import distinct_breakpoints, find_breakpoints
from rfpinn.problem.materials import Materials, curved_interface_switches
from rfpinn.problem.problem import Problem
from rfpinn.problem.reductions import Reduction

_GLOBAL_FUNCTION_DEGREES = {0: 0, 1: 20, 2: 14, 3: 7}
"""A function that has no elements is taken to have this degree on each cell, by the number of spatial axes.
A higher degree needs fewer cells, but the points in a cell grow as the degree to the power of that number."""

Plane = tuple[int, float]
"""A plane is given by the axis that it is normal to, and by its coordinate along that axis."""


class IntegrationMeshes:
    """IntegrationMeshes builds the meshes for one discrete function, and caches them because reductions share them."""

    def __init__(self, problem: Problem, function: DiscreteFunction) -> None:
        self.problem = problem
        self.region = problem.region
        self.dim = problem.region.shape_dim
        self._element_sets = _element_sets(function)
        self._cache: dict[tuple[frozenset[Plane], frozenset[Expr]], Mesh] = {}

    def mesh_for(self, reduction: Reduction) -> Mesh:
        """Return the coarsest mesh that follows all the breaks of the reduction's integrand and place."""
        place_tests = self._place_tests(reduction)
        planes = self._planes(reduction, place_tests)
        curved_interfaces = list(self.problem.materials.switches) if self.problem.materials else []
        curved_interfaces += curved_interface_switches(
            [*jump_predicates(reduction.integrand), *place_tests], self.region
        )
        key = (frozenset(planes), frozenset(curved_interfaces))
        if key not in self._cache:
            self._cache[key] = self._build(planes, curved_interfaces)
        return self._cache[key]

    def degrees(self, mesh: Mesh) -> Array:
        """Return the highest degree that the function has on each cell; shape (cells, spatial axes)."""
        if not self._element_sets:
            return np.full(mesh.lo.shape, _GLOBAL_FUNCTION_DEGREES[self.dim])
        degrees = np.zeros(mesh.lo.shape, dtype=int)
        for elements in self._element_sets:
            if elements.lo.shape[1] == self.dim:
                degrees = np.maximum(degrees, elements.degrees[elements.locator.locate(mesh.witnesses)])
            else:  # The elements extend along time or a varied parameter too, so many lie over one cell.
                degrees = np.maximum(degrees, elements.degrees[:, : self.dim].max(axis=0))
        return degrees

    def _place_tests(self, reduction: Reduction) -> list[Expr]:
        """Return the inequalities that bound the place.

        The place `rest` is the part of the boundary that no condition names, so it ends where their places do.
        """
        clauses = list(reduction.place)
        if any(clause.excluded for clause in clauses):
            clauses += self.problem.claimed_boundary
        return [test for clause in clauses for test in clause.inequalities_on_slice]

    def _planes(self, reduction: Reduction, place_tests: list[Expr]) -> set[Plane]:
        """Return the planes at which a formula switches, and those in which a slice or a line of the place lies."""
        station_axes = range(self.dim, self.region.dim)
        breaks = find_breakpoints([reduction.integrand, *place_tests], self.region, station_axes)
        planes = {(axis, position) for axis, positions in breaks.items() for position in positions}
        for clause in reduction.place:
            if len(clause.fixed) < self.dim:  # A single point needs no plane.
                for axis, position in clause.fixed.items():
                    planes.update(
                        (axis, inner) for inner in distinct_breakpoints([position], self.region, axis)
                    )
        return planes

    def _build(self, planes: set[Plane], curved_interfaces: list[Expr]) -> Mesh:
        lo = self.region.lo[: self.dim]
        hi = self.region.hi[: self.dim]
        materials = Materials(dict.fromkeys(curved_interfaces), self.region) if curved_interfaces else None
        cut_cells = CutCellQuadrature(self.region, self.dim, materials)
        seams = [Seam.across(axis, position, lo, hi) for axis, position in sorted(planes)]
        seams += self._faces_between_elements()
        return Mesh(cut_cells, *tile_region(cut_cells, seams), periodic=())

    def _faces_between_elements(self) -> list[Seam]:
        """Return the distinct upper sides of elements that lie in the plane of some element's lower side.

        Any other upper side borders on no element, so the function does not break there.
        """
        faces = []  # Each is a tuple of the axis, the lower corner and the upper corner, so that it can be hashed.
        for elements in self._element_sets:
            lo = elements.lo[:, : self.dim]
            hi = elements.hi[:, : self.dim]
            for axis in range(self.dim):
                corners = np.hstack([lo, hi])[np.isin(hi[:, axis], lo[:, axis])]
                corners[:, axis] = corners[
                    :, self.dim + axis
                ]  # This flattens each element onto its upper side.
                faces += [(axis, *row) for row in corners.tolist()]
        return [Seam(axis, *np.reshape(corners, (2, -1))) for axis, *corners in dict.fromkeys(faces)]


def _element_sets(function: DiscreteFunction) -> list[Elements]:
    """Return each distinct set of elements that the function uses. A global function has none."""
    if isinstance(function, PiecewisePolynomial):
        return [function.elements]
    if isinstance(function, TransientFunction):
        return list({id(slab.elements): slab.elements for slab in function.slabs}.values())
    return []
