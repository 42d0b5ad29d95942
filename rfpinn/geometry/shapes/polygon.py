"""A polygon in the first two coordinates; in three, the prism that spans the domain along the third."""

from __future__ import annotations

from typing import Any

import numpy as np
import shapely

from rfpinn.arrays import Array
from rfpinn.geometry.quadrature import Nodes, accepted_nodes, gauss_rule
from rfpinn.geometry.shapes import Reader, Shape

MAX_VERTICES = 10_000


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

    def surface_within(self, lo: Array, hi: Array, count: int) -> Nodes:
        """Clip every edge to every box."""
        slack = 1e-12 * (hi - lo) + 4e-16 * np.abs(hi)
        steps = np.where(self.edges == 0, 1e-300, self.edges)
        with np.errstate(over="ignore"):
            first, second = (((side[:, None] - self.vertices) / steps) for side in (lo - slack, hi + slack))
        enter = np.clip(np.minimum(first, second).max(axis=2), 0, 1)
        leave = np.clip(np.maximum(first, second).min(axis=2), 0, 1)
        box, edge = np.nonzero((leave - enter) * self.lengths > 1e3 * slack.max(axis=1, keepdims=True))
        unit, weights = gauss_rule(count, 1)
        fraction = enter[box, edge, None] + unit[:, 0] * (leave - enter)[box, edge, None]
        points = self.vertices[edge, None] + fraction[:, :, None] * self.edges[edge, None]
        normals = np.repeat(self.normals[edge], count, axis=0)
        return Nodes(points.reshape(-1, 2), np.repeat(box, count), np.tile(weights, len(box)), normals)

    def corners(self, axis: int) -> list[float]:
        return [float(value) for value in self.vertices[:, axis]]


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

    def surface_within(self, lo: Array, hi: Array, count: int) -> Nodes:
        start, stop = np.maximum(lo, self.lo), np.minimum(hi, self.hi)
        rim = self.base.surface_within(lo[:, :2], hi[:, :2], count)
        rim = rim[(stop - start)[rim.owners, 2] > 0]
        rim = rim[np.repeat(np.arange(len(rim)), count)]
        unit, weights = (np.resize(column, len(rim)) for column in gauss_rule(count, 1))
        heights = start[rim.owners, 2] + unit * (stop - start)[rim.owners, 2]
        assert rim.normals is not None
        normals = np.pad(rim.normals, ((0, 0), (0, 1)))
        parts = [Nodes(np.column_stack([rim.points, heights]), rim.owners, rim.weights * weights, normals)]
        for sign, level in ((-1.0, self.lo[2]), (1.0, self.hi[2])):
            boxes = np.flatnonzero(
                (lo[:, 2] <= level) & (level <= hi[:, 2]) & (start < stop)[:, :2].all(axis=1)
            )
            cap = accepted_nodes(
                start[boxes], stop[boxes], count, lambda x: self.base.distance(x[:, :2]) < 0, [2]
            )
            cap.points[:, 2] = level
            parts.append(
                Nodes(cap.points, boxes[cap.owners], cap.weights, np.tile([0, 0, sign], (len(cap), 1)))
            )
        return Nodes.join(parts)

    def corners(self, axis: int) -> list[float]:
        return self.base.corners(axis) if axis < 2 else [float(self.lo[2]), float(self.hi[2])]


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
