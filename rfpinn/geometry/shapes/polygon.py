"""This module defines the shape `polygon`. In three dimensions it is a prism that spans the domain along the third."""

from __future__ import annotations

from typing import Any

import numpy as np
import shapely

from rfpinn.arrays import Array
from rfpinn.geometry.quadrics import Quadrics
from rfpinn.geometry.shapes import Reader, Seam, Shape

MAX_VERTICES = 10_000
"""A polygon with more vertices is refused. Every edge adds to the cost of meshing and of each distance."""

_SHARP_TURN = np.radians(15)
"""A vertex is a corner, at which cells must meet, if the outline turns there by more than this angle. Any other
vertex is taken for a point on a smooth outline, where the solution is barely singular."""

_ALIGNMENT_TOLERANCE = 1e-12
"""A coordinate counts as constant along an edge if it changes by at most this fraction of the polygon's extent,
beyond the rounding of the vertices."""


class Polygon(Shape):
    """A Polygon is a simple polygon in the plane. Edge i runs anticlockwise from vertex i to the next vertex."""

    def __init__(self, vertices: Array) -> None:
        """The vertices have shape (vertices, 2), and may run in either direction."""
        self.outline = shapely.Polygon(vertices)
        self.vertices = vertices if self.outline.exterior.is_ccw else vertices[::-1]
        self.edges = np.roll(self.vertices, -1, axis=0) - self.vertices
        self.lengths = np.linalg.norm(self.edges, axis=1)
        # The edge (dx, dy) has the outward normal (dy, -dx) / length.
        self.normals = self.edges[:, ::-1] * [1, -1] / self.lengths[:, None]
        self.lo = vertices.min(axis=0)
        self.hi = vertices.max(axis=0)
        self.log_area = float(np.log(self.lengths.sum()))

    def distance(self, points: Array) -> Array:
        unsigned = shapely.distance(self.outline.exterior, shapely.points(points))
        is_inside = shapely.contains_xy(self.outline, points[:, 0], points[:, 1])
        return np.where(is_inside, -unsigned, unsigned)

    def surface(self, unit: Array) -> tuple[Array, Array]:
        """Take the first coordinate as the fraction of the perimeter at which a point lies."""
        edge_ends = np.cumsum(self.lengths)
        arc_lengths = unit[:, 0] * edge_ends[-1]
        edges = np.minimum(np.searchsorted(edge_ends, arc_lengths, side="right"), len(edge_ends) - 1)
        fractions = 1 - (edge_ends[edges] - arc_lengths) / self.lengths[edges]
        return self.vertices[edges] + fractions[:, None] * self.edges[edges], self.normals[edges]

    def seams(self) -> list[Seam]:
        """Return a seam for every axis-aligned edge, and two seams through every sharp vertex."""
        lo, hi = self._edge_bounds()
        along_edges = [
            Seam.across(int(axis), lo[edge, axis], lo[edge], hi[edge])
            for edge, axis in np.argwhere(self._is_constant_along_edges())
        ]
        turn_cosines = (self.normals * np.roll(self.normals, 1, axis=0)).sum(axis=1)
        sharp_vertices = self.vertices[turn_cosines < np.cos(_SHARP_TURN)]
        through_vertices = [Seam(axis, vertex, vertex) for vertex in sharp_vertices for axis in range(2)]
        return along_edges + through_vertices

    def quadrics(self) -> Quadrics:
        """Return the slanted edges."""
        lo, hi = self._edge_bounds()
        slanted = np.flatnonzero(~self._is_constant_along_edges().any(axis=1))
        return Quadrics.planes(self.normals, self.vertices, lo, hi)[slanted]

    def _is_constant_along_edges(self) -> Array:
        """Return whether each coordinate is constant along each edge; shape (edges, 2)."""
        vertex_rounding = 4 * np.spacing(np.abs(self.vertices))
        return np.abs(self.edges) <= _ALIGNMENT_TOLERANCE * (self.hi - self.lo) + vertex_rounding

    def _edge_bounds(self) -> tuple[Array, Array]:
        next_vertices = np.roll(self.vertices, -1, axis=0)
        return np.minimum(self.vertices, next_vertices), np.maximum(self.vertices, next_vertices)


class Prism(Shape):
    """A Prism is a polygon in the first two coordinates, extruded along the third from `bottom` to `top`."""

    def __init__(self, base: Polygon, bottom: float, top: float) -> None:
        self.base = base
        self.lo = np.append(base.lo, bottom)
        self.hi = np.append(base.hi, top)
        self.side_area = base.lengths.sum() * (top - bottom)
        # Points for the caps are drawn over the base's whole bounding box, so its area is the one that counts.
        # The region rejects the points that miss the polygon.
        self.log_area = float(np.log(self.side_area + 2 * np.prod(base.hi - base.lo)))

    def distance(self, points: Array) -> Array:
        from_caps = np.maximum(self.lo[2] - points[:, 2], points[:, 2] - self.hi[2])
        return np.maximum(self.base.distance(points[:, :2]), from_caps)

    def surface(self, unit: Array) -> tuple[Array, Array]:
        # The first coordinate chooses among the side, the bottom and the top, in proportion to their areas.
        side_fraction = self.side_area / np.exp(self.log_area)
        on_side = unit[:, 0] < side_fraction
        on_cap = ~on_side
        is_top = unit[on_cap, 0] > (1 + side_fraction) / 2

        # The other two coordinates give the position on a cap, and the last one gives the height on the side.
        points = self.lo + unit[:, [1, 2, 2]] * (self.hi - self.lo)
        normals = np.zeros_like(points)
        points[on_side, :2], normals[on_side, :2] = self.base.surface(unit[on_side] / side_fraction)
        points[on_cap, 2] = np.where(is_top, self.hi[2], self.lo[2])
        normals[on_cap, 2] = np.where(is_top, 1, -1)
        return points, normals

    def seams(self) -> list[Seam]:
        sides = [
            Seam(seam.axis, np.append(seam.lo, self.lo[2]), np.append(seam.hi, self.hi[2]))
            for seam in self.base.seams()
        ]
        caps = [Seam.across(2, corner[2], self.lo, self.hi) for corner in (self.lo, self.hi)]
        return sides + caps

    def quadrics(self) -> Quadrics:
        return self.base.quadrics().extruded(self.lo[2:], self.hi[2:])


def read(entry: Any, reader: Reader) -> Shape:
    """Read a list of vertices such as `[[0, 0], [1, 0], [0, 1]]`, or a table file that holds them."""
    dim = len(reader.names)
    if dim not in (2, 3):
        reader.fail(entry, "a polygon needs two or three spatial coordinates")
    vertices = reader.rows(entry, reader.names[:2])
    differs_from_next = (vertices != np.roll(vertices, -1, axis=0)).any(axis=1)
    vertices = vertices[differs_from_next]
    if not 3 <= len(vertices) <= MAX_VERTICES:
        reader.fail(entry, f"a polygon needs from 3 to {MAX_VERTICES} distinct vertices, not {len(vertices)}")
    validity = shapely.is_valid_reason(shapely.Polygon(vertices))
    if validity != "Valid Geometry":
        reader.fail(entry, f"the polygon's outline crosses or touches itself ({validity})")
    polygon = Polygon(vertices)
    if dim == 2:
        return polygon
    bottom, top = reader.ranges[2]
    return Prism(polygon, bottom, top)
