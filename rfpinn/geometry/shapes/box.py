"""A box whose faces lie along the coordinates."""

from __future__ import annotations

from typing import Any

import numpy as np

from rfpinn.arrays import Array
from rfpinn.geometry.quadrature import Nodes, gauss_nodes
from rfpinn.geometry.shapes import Reader, Shape


class Box(Shape):
    def __init__(self, lo: Array, hi: Array) -> None:
        self.lo, self.hi = lo, hi
        self.log_area = float(np.log(hi - lo).sum() + np.log((2 / (hi - lo)).sum()))

    def distance(self, points: Array) -> Array:
        return np.maximum(self.lo - points, points - self.hi).max(axis=1)

    def surface(self, unit: Array) -> tuple[Array, Array]:
        count, dim = unit.shape
        shares = np.cumsum(np.repeat(1 / (self.hi - self.lo), 2))
        face = np.minimum(np.searchsorted(shares / shares[-1], unit[:, 0], side="right"), 2 * dim - 1)
        rows, axis, upper = np.arange(count), face // 2, face % 2 == 1
        fractions = unit.copy()
        fractions[:, 0] = unit[rows, axis]  # the first column chose the face; the flat axis frees one
        points = self.lo + fractions * (self.hi - self.lo)
        points[rows, axis] = np.where(upper, self.hi[axis], self.lo[axis])
        normals = np.zeros_like(points)
        normals[rows, axis] = np.where(upper, 1.0, -1.0)
        return points, normals

    def surface_within(self, lo: Array, hi: Array, count: int) -> Nodes:
        start, stop = np.maximum(lo, self.lo), np.minimum(hi, self.hi)
        slack = 1e-9 * (hi - lo) + 4e-16 * np.abs(hi)
        parts = []
        for axis in range(lo.shape[1]):
            overlaps = np.delete(stop - start > slack, axis, axis=1).all(axis=1)
            for sign, level in ((-1.0, self.lo[axis]), (1.0, self.hi[axis])):
                touches = ((lo - slack)[:, axis] <= level) & (level <= (hi + slack)[:, axis])
                boxes = np.flatnonzero(overlaps & touches)
                nodes = gauss_nodes(start[boxes], stop[boxes], count, [axis])
                nodes.points[:, axis] = level
                normals = np.zeros_like(nodes.points)
                normals[:, axis] = sign
                parts.append(Nodes(nodes.points, boxes[nodes.owners], nodes.weights, normals))
        return Nodes.join(parts)

    def corners(self, axis: int) -> list[float]:
        return [float(self.lo[axis]), float(self.hi[axis])]


def read(entry: Any, reader: Reader) -> Box:
    """A coordinate that is left out spans the domain."""
    given = reader.mapping(entry, reader.names)
    ranges = [
        reader.interval(given[name]) if name in given else whole
        for name, whole in zip(reader.names, reader.ranges, strict=True)
    ]
    return Box(*np.array(ranges).T)
