"""This module defines the shape `box`: an interval, a rectangle or a cuboid in any dimension."""

from __future__ import annotations

from typing import Any

import numpy as np

from rfpinn.arrays import Array
from rfpinn.geometry.shapes import Reader, Seam, Shape


class Box(Shape):
    """A Box is the axis-aligned solid between the corners `lo` and `hi`."""

    def __init__(self, lo: Array, hi: Array) -> None:
        self.lo = lo
        self.hi = hi
        # With widths wᵢ and volume V = Π wᵢ, each of the two faces normal to axis i has the area V / wᵢ.
        widths = hi - lo
        self.log_area = float(np.log(widths).sum() + np.log((2 / widths).sum()))

    def distance(self, points: Array) -> Array:
        """Return maxᵢ max(loᵢ - xᵢ, xᵢ - hiᵢ), which is the signed distance in the maximum norm."""
        return np.maximum(self.lo - points, points - self.hi).max(axis=1)

    def surface(self, unit: Array, max_area_ratio: float = np.inf) -> tuple[Array, Array]:
        """Spread the points by area, but count no face as more than `max_area_ratio` times the smallest."""
        count, dim = unit.shape
        rows = np.arange(count)

        # The first coordinate chooses a face, with a probability in proportion to its area.
        areas = 1 / (self.hi - self.lo)
        cumulative_areas = np.cumsum(np.repeat(np.minimum(areas, max_area_ratio * areas.min()), 2))
        faces = np.searchsorted(cumulative_areas / cumulative_areas[-1], unit[:, 0], side="right")
        faces = np.minimum(faces, 2 * dim - 1)
        normal_axes = faces // 2
        is_upper = faces % 2 == 1

        # The coordinate along the face's normal is not needed, so it stands in for the first one.
        fractions = unit.copy()
        fractions[:, 0] = unit[rows, normal_axes]
        points = self.lo + fractions * (self.hi - self.lo)
        points[rows, normal_axes] = np.where(is_upper, self.hi[normal_axes], self.lo[normal_axes])

        normals = np.zeros_like(points)
        normals[rows, normal_axes] = np.where(is_upper, 1.0, -1.0)
        return points, normals

    def seams(self) -> list[Seam]:
        return [
            Seam.across(axis, corner[axis], self.lo, self.hi)
            for axis in range(len(self.lo))
            for corner in (self.lo, self.hi)
        ]


def read(entry: Any, reader: Reader) -> Box:
    """Read an entry such as `{x: [0, 1], y: [0, 2]}`. A coordinate that is left out spans the domain."""
    given = reader.mapping(entry, reader.names)
    ranges = [
        reader.interval(given[name]) if name in given else domain_range
        for name, domain_range in zip(reader.names, reader.ranges, strict=True)
    ]
    lo, hi = np.array(ranges).T
    return Box(lo, hi)
