"""A box whose faces lie along the coordinates."""

from __future__ import annotations

from typing import Any

import numpy as np

from rfpinn.arrays import Array
from rfpinn.geometry.shapes import Reader, Seam, Shape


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

    def seams(self) -> list[Seam]:
        return [
            Seam.across(axis, end[axis], self.lo, self.hi)
            for axis in range(len(self.lo))
            for end in (self.lo, self.hi)
        ]


def read(entry: Any, reader: Reader) -> Box:
    """A coordinate that is left out spans the domain."""
    given = reader.mapping(entry, reader.names)
    ranges = [
        reader.interval(given[name]) if name in given else whole
        for name, whole in zip(reader.names, reader.ranges, strict=True)
    ]
    return Box(*np.array(ranges).T)
