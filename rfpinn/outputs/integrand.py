"""One reduction's formula and place, with the points at which it is taken.

A station is a row of the coordinates that a reduction leaves: the varied parameters, and time.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rfpinn.arrays import Array
from rfpinn.errors import InputError
from rfpinn.formula.calculus import jump_tests
from rfpinn.formula.expression import Expr, const, coord, substitute, walk
from rfpinn.geometry.cells import Cells
from rfpinn.geometry.region import Region
from rfpinn.mesh.mesh import Mesh
from rfpinn.mesh.place_quadrature import place_nodes
from rfpinn.numerics.quadrature import Nodes
from rfpinn.outputs.tiling import Tiler
from rfpinn.physics.zoom import guides_of, narrow_in_space
from rfpinn.problem.places import Clause, is_on_place
from rfpinn.problem.reductions import EXTREMES, Reduction

CHECKING, COUNTING = 1, 3
"""Gauss points beyond the degree: of the rule that checks, and of the one that counts."""
_DEGREE_AT_FRONTS = 3
"""A high degree gains nothing at a jump, and small boxes keep the points near it."""


@dataclass(frozen=True)
class Reduced:
    values: Array
    """By trial function and station."""
    errors: Array
    """Of the quadrature, by station."""
    points: Array
    shares: Array
    """By trial function, what each of the points adds to the value at its station. Only a few stations have any."""
    measure: float = 1.0
    """What an integrand of one would give."""

    @staticmethod
    def join(parts: Sequence[Reduced]) -> Reduced:
        """Of one station after another."""
        return replace(
            parts[-1],
            values=np.hstack([each.values for each in parts]),
            errors=np.hstack([each.errors for each in parts]),
            measure=max(each.measure for each in parts),
        )


@dataclass(frozen=True)
class Integrand:
    reduction: Reduction
    tiler: Tiler
    values: Callable[[Expr, Array, Array | None, int | None], Array]
    """Of a formula at points with normals, for so many of the trial functions."""
    trials: int

    @property
    def region(self) -> Region:
        return self.tiler.region

    @property
    def moves(self) -> bool:
        """Whether its place, or a switch or a peak in its data, may lie elsewhere at each station."""
        tests, space = (
            [test for each in self.reduction.place for test in each.tests],
            2**self.region.shape_dim,
        )
        guides = guides_of([self.reduction.integrand])
        return any(each.axes >= space for each in tests) or any(
            each.axes >= space and each.axes % space for each in guides
        )

    def at(self, station: Array) -> Integrand:
        """With the station put into its data, which then stand still."""
        levels = {coord(axis): const(level) for axis, level in enumerate(station, self.region.shape_dim)}
        try:
            place = tuple(
                replace(each, tests=tuple(substitute(test, levels) for test in each.tests))
                for each in self.reduction.place
            )
            formula = substitute(self.reduction.integrand, levels)
        except InputError:  # it is not defined there, which its values will show
            return self
        return replace(self, reduction=replace(self.reduction, integrand=formula, place=place))

    @cached_property
    def narrow(self) -> list[Cells]:
        return narrow_in_space(self.region, self.reduction.place, self.reduction.integrand)

    @cached_property
    def fronts(self) -> list[Expr]:
        """The tests of the solution at which it jumps. No boxes follow those."""
        tests = walk(jump_tests(self.reduction.integrand), lambda item: item.op in ("and", "or"))
        return [each for each in tests if each.op in ("lt", "le") and each.has_state]

    def degrees(self, mesh: Mesh) -> Array:
        degrees = self.tiler.degrees(mesh)
        return np.minimum(degrees, _DEGREE_AT_FRONTS) if self._has_long_fronts else degrees

    @property
    def _has_long_fronts(self) -> bool:
        return bool(self.fronts) and self.reduction.kind not in EXTREMES and self.region.shape_dim > 1

    def nodes(self, mesh: Mesh, surplus: int, place: Sequence[Clause]) -> Nodes:
        middle = (self.region.lo + self.region.hi)[self.region.shape_dim :] / 2
        return place_nodes(mesh, place, self.degrees(mesh) + surplus, middle)

    def probes(self, cells: Cells, place: Sequence[Clause]) -> Nodes:
        """Those of the cells' probes that lie on the place, each owned by its cell."""
        dim, probes = self.region.shape_dim, cells.probes(self.region)
        points, owners = (
            probes.reshape(-1, self.region.dim),
            np.repeat(np.arange(len(cells)), probes.shape[1]),
        )
        kept = is_on_place(self.region, place, points)
        normals = self.region.normals(points[kept])[:, :dim]
        across = (cells.lo == cells.hi)[owners[kept], :dim]  # a slice has its axis as its normal
        normals = np.where(np.isnan(normals), across, normals)
        return Nodes(points[kept, :dim], owners[kept], np.ones(len(normals)), normals)

    def terms(self, nodes: Nodes, stations: Array, count: int | None) -> tuple[Array, Array]:
        """By trial function, station and node: the weighted integrand. And the weights."""
        every = spread(nodes, stations)
        weights = every.weights * self.values(self.reduction.weight, every.points, every.normals, 1)[0]
        values = self.values(self.reduction.integrand, every.points, every.normals, count)
        terms = np.multiply(values, weights, out=np.zeros_like(values), where=weights != 0)
        shape = len(stations), len(nodes)
        return terms.reshape(len(terms), *shape), weights.reshape(shape)


def spread(nodes: Nodes, stations: Array) -> Nodes:
    """The same nodes at each station in turn."""
    repeated = nodes[np.tile(np.arange(len(nodes)), len(stations))]
    points = np.column_stack([repeated.points, np.repeat(stations, len(nodes), axis=0)])
    normals = None if repeated.normals is None else np.pad(repeated.normals, ((0, 0), (0, stations.shape[1])))
    return replace(repeated, points=points, normals=normals)
