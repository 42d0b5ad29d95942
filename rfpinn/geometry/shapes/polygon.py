"""A polygon in the first two coordinates; in three, the prism that spans the domain along the third."""

from __future__ import annotations

from typing import Any

import numpy as np
import shapely

from rfpinn.arrays import Array
from rfpinn.geometry.quadrics import Quadrics
from rfpinn.geometry.shapes import Reader, Seam, Shape

MAX_VERTICES = 10_000
_SHARP_TURN = np.radians(15)
"""A vertex that turns less is taken for a point on a smooth outline, where the solution is barely singular."""
_ALIGNED = 1e-12
"""An edge whose ends differ by this share of their coordinates lies along an axis, up to rounding."""


class Polygon(Shape):
    def __init__(self, vertices: Array) -> None:
        self.outline = shapely.Polygon(vertices)
        self.vertices = vertices if self.outline.exterior.is_ccw else vertices[::-1]
        self.edges = np.roll(self.vertices, -1, axis=0) - self.vertices
        self.lengths = np.linalg.norm(self.edges, axis=1)
        self.normals = self.edges[:, ::-1] * [1, -1] / self.lengths[:, None]
        self.lo, self.hi = vertices.min(axis=0), vertices.max(axis=0)
        self.log_area = float(np.log(self.lengths.sum()))

    def distance(self, points: Array) -> Array:
        gap = shapely.distance(self.outline.exterior, shapely.points(points))
        return np.where(shapely.contains_xy(self.outline, points[:, 0], points[:, 1]), -gap, gap)

    def surface(self, unit: Array) -> tuple[Array, Array]:
        ends = np.cumsum(self.lengths)
        along = unit[:, 0] * ends[-1]
        edge = np.minimum(np.searchsorted(ends, along, side="right"), len(ends) - 1)
        fraction = 1 - (ends[edge] - along) / self.lengths[edge]
        return self.vertices[edge] + fraction[:, None] * self.edges[edge], self.normals[edge]

    def _flat(self) -> Array:
        """By edge and axis, whether that coordinate is constant."""
        return np.abs(self.edges) <= _ALIGNED * (self.hi - self.lo) + 4 * np.spacing(np.abs(self.vertices))

    def _edge_boxes(self) -> tuple[Array, Array]:
        ends = np.roll(self.vertices, -1, axis=0)
        return np.minimum(self.vertices, ends), np.maximum(self.vertices, ends)

    def seams(self) -> list[Seam]:
        lo, hi = self._edge_boxes()
        walls = [
            Seam.across(int(axis), lo[edge, axis], lo[edge], hi[edge])
            for edge, axis in np.argwhere(self._flat())
        ]
        sharp = (self.normals * np.roll(self.normals, 1, axis=0)).sum(axis=1) < np.cos(_SHARP_TURN)
        return walls + [Seam(axis, vertex, vertex) for vertex in self.vertices[sharp] for axis in range(2)]

    def quadrics(self) -> Quadrics:
        matrices = np.zeros((len(self.edges), 3, 3))
        matrices[:, 0, 1:] = matrices[:, 1:, 0] = self.normals
        return Quadrics.of_shape(matrices, self.vertices, *self._edge_boxes())[
            np.flatnonzero(~self._flat().any(axis=1))
        ]


class Prism(Shape):
    def __init__(self, base: Polygon, bottom: float, top: float) -> None:
        self.base = base
        self.lo, self.hi = np.append(base.lo, bottom), np.append(base.hi, top)
        # Caps are drawn over the base's bounding box; the geometry rejects what misses the surface.
        self.side_area = base.lengths.sum() * (top - bottom)
        self.log_area = float(np.log(self.side_area + 2 * np.prod(base.hi - base.lo)))

    def distance(self, points: Array) -> Array:
        return np.maximum(
            self.base.distance(points[:, :2]),
            np.maximum(self.lo[2] - points[:, 2], points[:, 2] - self.hi[2]),
        )

    def surface(self, unit: Array) -> tuple[Array, Array]:
        share = self.side_area / np.exp(self.log_area)
        points = self.lo + unit[:, [1, 2, 2]] * (self.hi - self.lo)
        normals = np.zeros_like(points)
        side, top = unit[:, 0] < share, unit[:, 0] > (1 + share) / 2
        points[side, :2], normals[side, :2] = self.base.surface(unit[side] / share)
        points[~side, 2] = np.where(top[~side], self.hi[2], self.lo[2])
        normals[~side, 2] = np.where(top[~side], 1, -1)
        return points, normals

    def seams(self) -> list[Seam]:
        sides = [
            Seam(each.axis, np.append(each.lo, self.lo[2]), np.append(each.hi, self.hi[2]))
            for each in self.base.seams()
        ]
        return sides + [Seam.across(2, end[2], self.lo, self.hi) for end in (self.lo, self.hi)]

    def quadrics(self) -> Quadrics:
        return self.base.quadrics().extruded(self.lo[2:], self.hi[2:])


def read(entry: Any, reader: Reader) -> Shape:
    if len(reader.names) not in (2, 3):
        reader.fail(entry, "a polygon needs two or three spatial coordinates")
    vertices = reader.rows(entry, reader.names[:2])
    vertices = vertices[(vertices != np.roll(vertices, -1, axis=0)).any(axis=1)]
    if not 3 <= len(vertices) <= MAX_VERTICES:
        reader.fail(entry, f"a polygon needs from 3 to {MAX_VERTICES} distinct vertices, not {len(vertices)}")
    fault = shapely.is_valid_reason(shapely.Polygon(vertices))
    if fault != "Valid Geometry":
        reader.fail(entry, f"the polygon's outline crosses or touches itself ({fault})")
    polygon = Polygon(vertices)
    return polygon if len(reader.names) == 2 else Prism(polygon, *reader.ranges[2])
