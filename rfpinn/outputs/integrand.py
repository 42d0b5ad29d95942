"""A reduction bound to the discrete functions that it is taken of, with the points at which to evaluate it.

The data of a formula are its parts that depend on the coordinates alone. Two kinds of feature need care:

- Narrow data have a spike, a pole or a steep step so thin that it could fall between the quadrature points.
  They are located beforehand, by interval arithmetic.
- A front is a surface at which the integrand jumps because the solution crosses a threshold, as in
  `where(u > 1, 1, 0)`. The mesh follows the jumps of the data, but it cannot follow a front. In a volume of
  one or two dimensions the Gauss points follow it instead.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rfpinn.arrays import Array
from rfpinn.errors import InputError
from rfpinn.formula.calculus import jump_predicates
from rfpinn.formula.expression import Expr, const, coord, substitute, topological_order
from rfpinn.geometry.region import Region
from rfpinn.geometry.search_boxes import SearchBoxes
from rfpinn.mesh.mesh import Mesh
from rfpinn.mesh.place_quadrature import place_nodes
from rfpinn.numerics.precision import SUMMATION_ROUNDING
from rfpinn.numerics.quadrature import Nodes
from rfpinn.outputs.integration_mesh import IntegrationMeshes
from rfpinn.physics.narrow.bisection import find_narrow_cells_in_space
from rfpinn.physics.narrow.subformulas import find_sharp_subformulas
from rfpinn.problem.breakpoints import comparison_switches, switching_functions
from rfpinn.problem.places import Clause, is_on_place
from rfpinn.problem.reductions import EXTREMES, Reduction, dimension_in_space

COARSE_EXTRA_POINTS = 1
"""Along each axis, the coarse Gauss rule has this many more points than the polynomial degree of the cell."""

MIDDLE_EXTRA_POINTS = 2
"""The middle Gauss rule has this many more. It guards against the other two agreeing by accident."""

FINE_EXTRA_POINTS = 3
"""The fine Gauss rule has this many more. It gives the value, and its differences from the others the error."""

_REFINEMENT_STATIONS = 4
"""A mesh that all stations share is refined for only this many of them, to keep each round cheap."""

_NOISE_ROUNDINGS = 10.0
"""Rounding puts noise of up to this many times `SUMMATION_ROUNDING` into the values of a formula."""

_MAX_DEGREE_WITH_FRONTS = 3
"""An integral with fronts limits the degree to this, in two or more dimensions. A high degree gains nothing at
a jump, whereas many small cells keep the points close to it."""


@dataclass(frozen=True)
class Integrand:
    """An Integrand is the formula and the place of one reduction, with the means to evaluate it."""

    reduction: Reduction
    meshes: IntegrationMeshes
    evaluate: Callable[[Expr, Array, Array | None, int | None], Array]
    """The call `evaluate(formula, points, normals, function_count)` returns shape (functions, points). It takes
    the first `function_count` discrete functions, or all of them for None."""
    function_count: int
    """There are this many discrete functions."""
    typical_sizes: Callable[[Expr, Array], Array]
    """The call `typical_sizes(formula, stations)` returns the sizes of `magnitudes.py`; shape (stations,)."""

    def rounding_errors(self, stations: Array) -> Array:
        """Return the error that rounding leaves in a value of the formula; shape (stations,)."""
        return _NOISE_ROUNDINGS * SUMMATION_ROUNDING * self.typical_sizes(self.reduction.integrand, stations)

    @property
    def region(self) -> Region:
        return self.meshes.region

    @property
    def moves_between_stations(self) -> bool:
        """Return whether the place, or a jump or narrow feature of the data, may lie elsewhere at each station."""
        # A formula's `axes` has a bit for each coordinate that it uses.
        spatial_bits = 2**self.region.shape_dim - 1
        place_tests = [test for clause in self.reduction.place for test in clause.inequalities]
        if any(test.axes & ~spatial_bits for test in place_tests):
            return True
        sharp_parts = find_sharp_subformulas([self.reduction.integrand])
        return any(part.axes & ~spatial_bits and part.axes & spatial_bits for part in sharp_parts)

    def frozen_at(self, station: Array) -> Integrand:
        """Return the integrand with the station's coordinates substituted, so that its features stand still."""
        constants = {coord(axis): const(value) for axis, value in enumerate(station, self.region.shape_dim)}
        try:
            place = tuple(
                replace(
                    clause, inequalities=tuple(substitute(test, constants) for test in clause.inequalities)
                )
                for clause in self.reduction.place
            )
            formula = substitute(self.reduction.integrand, constants)
        except InputError:  # The formula is undefined at this station, which its values will show.
            return self
        return replace(self, reduction=replace(self.reduction, integrand=formula, place=place))

    @cached_property
    def narrow_features(self) -> list[SearchBoxes]:
        """Return sets of small boxes that cover the narrow data."""
        return find_narrow_cells_in_space(self.region, self.reduction.place, self.reduction.integrand)

    @cached_property
    def fronts(self) -> list[Expr]:
        """Return the comparisons, a < b or a <= b, that involve the solution and make the integrand jump."""
        tests = topological_order(
            jump_predicates(self.reduction.integrand), lambda test: test.op in ("and", "or")
        )
        return [test for test in tests if test.op in ("lt", "le") and test.has_state]

    @cached_property
    def kinks(self) -> list[Expr]:
        """Return the switching functions that involve the solution, except those of fronts that no rule follows."""
        of_fronts = [] if self.follows_fronts else comparison_switches(self.fronts)
        switches = dict.fromkeys(switching_functions([self.reduction.integrand]))
        return [switch for switch in switches if switch.has_state and switch not in of_fronts]

    @property
    def follows_fronts(self) -> bool:
        """Return whether there are fronts, and the rules of `front_rule.py` apply."""
        dim = self.region.shape_dim
        return bool(self.fronts) and dimension_in_space(self.reduction.place[0], self.region) == dim <= 2

    def degrees(self, mesh: Mesh) -> Array:
        """Return the polynomial degrees that the Gauss rules are sized for; shape (cells, spatial axes)."""
        degrees = self.meshes.degrees(mesh)
        if self.fronts and self.reduction.kind not in EXTREMES and self.region.shape_dim > 1:
            return np.minimum(degrees, _MAX_DEGREE_WITH_FRONTS)
        return degrees

    def coarse_spacings(self, mesh: Mesh) -> Array:
        """Return the mean distance between the points of the coarse rule; shape (cells, spatial axes)."""
        return mesh.widths / (self.degrees(mesh) + COARSE_EXTRA_POINTS)

    def gauss_nodes(self, mesh: Mesh, extra_points: int, place: Sequence[Clause]) -> Nodes:
        """Return Gauss points on `place`, in the spatial coordinates, each owned by its cell of the mesh.

        Along each axis, a cell has `extra_points` more points than its degree.
        """
        middle_station = (self.region.lo + self.region.hi)[self.region.shape_dim :] / 2
        return place_nodes(mesh, place, self.degrees(mesh) + extra_points, middle_station)

    def probe_nodes(self, boxes: SearchBoxes, place: Sequence[Clause]) -> Nodes:
        """Return the sample points of the boxes that lie on `place`, each owned by its box and of weight one."""
        dim = self.region.shape_dim
        probes = boxes.probes(self.region)
        points = probes.reshape(-1, self.region.dim)
        owners = np.repeat(np.arange(len(boxes)), probes.shape[1])
        is_kept = is_on_place(self.region, place, points)
        points = points[is_kept]
        owners = owners[is_kept]

        # Away from the boundary a point has no normal. On a slice, the axis across the slice serves as one.
        normals = self.region.normals(points)[:, :dim]
        is_flat_axis = (boxes.lo == boxes.hi)[owners, :dim]
        normals = np.where(np.isnan(normals), is_flat_axis, normals)
        return Nodes(points[:, :dim], owners, np.ones(len(points)), normals)

    def quadrature_terms(
        self, nodes: Nodes, stations: Array, function_count: int | None
    ) -> tuple[Array, Array]:
        """Return the terms w f of the quadrature sum, and the weights w.

        The terms have shape (functions, stations, nodes), and the weights (stations, nodes). The weights include
        the volume factor of curved coordinates. Where a weight is zero so is the term, even if f is undefined.
        """
        repeated = repeat_at_stations(nodes, stations)
        volume_factors = self.evaluate(self.reduction.weight, repeated.points, repeated.normals, 1)[0]
        weights = repeated.weights * volume_factors
        values = self.evaluate(self.reduction.integrand, repeated.points, repeated.normals, function_count)
        terms = np.multiply(values, weights, out=np.zeros_like(values), where=weights != 0)
        shape = (len(stations), len(nodes))
        return terms.reshape(len(terms), *shape), weights.reshape(shape)


def repeat_at_stations(nodes: Nodes, stations: Array) -> Nodes:
    """Return a copy of the spatial nodes for each station in turn, with the station's coordinates appended."""
    repeated = nodes[np.tile(np.arange(len(nodes)), len(stations))]
    points = np.column_stack([repeated.points, np.repeat(stations, len(nodes), axis=0)])
    normals = None if repeated.normals is None else np.pad(repeated.normals, ((0, 0), (0, stations.shape[1])))
    return replace(repeated, points=points, normals=normals)


def representative_stations(stations: Array) -> Array:
    """Return a few evenly spaced stations.

    The first of several is left out, since at the initial instant a solution may not meet its boundary conditions.
    """
    first = 1 if len(stations) > 1 else 0
    indices = np.linspace(first, len(stations) - 1, _REFINEMENT_STATIONS).astype(int)
    return stations[np.unique(indices)]
