"""An interval, a disc or a ball."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from rfpinn.arrays import Array
from rfpinn.geometry.quadrics import Quadrics
from rfpinn.geometry.shapes import Reader, Seam, Shape
from rfpinn.geometry.shapes.box import Box

_COLLAR = 2.0
"""In radii from the centre: how far the boxes reach that a sphere cuts. A field around a hole varies on this scale."""


class Ball(Shape):
    def __init__(self, center: Array, radius: float) -> None:
        self.center, self.radius = center, radius
        self.lo, self.hi = center - radius, center + radius
        dim = len(center)
        self.log_area = (
            math.log(2) + dim / 2 * math.log(math.pi) - math.lgamma(dim / 2) + (dim - 1) * math.log(radius)
        )

    def distance(self, points: Array) -> Array:
        return np.linalg.norm(points - self.center, axis=1) - self.radius

    def surface(self, unit: Array) -> tuple[Array, Array]:
        normals = directions(unit)
        return self.center + self.radius * normals, normals

    def interior(self, unit: Array) -> Array:
        """Map uniform points of the unit cube to uniform points inside. A normal vector's length is independent of its direction."""
        from scipy.special import gammainc, ndtri

        normal, dim = ndtri(np.clip(unit, 1e-12, 1 - 1e-12)) + 1e-30, unit.shape[1]
        lengths = np.linalg.norm(normal, axis=1, keepdims=True)
        return self.center + self.radius * gammainc(dim / 2, lengths**2 / 2) ** (1 / dim) * normal / lengths

    def seams(self) -> list[Seam]:
        if len(self.center) == 1:
            return Box(self.lo, self.hi).seams()
        return seams_around(
            self.center, dict.fromkeys(range(len(self.center)), self.radius), self.lo, self.hi
        )

    def quadrics(self) -> Quadrics:
        if len(self.center) == 1:
            return Quadrics.none(1)
        matrix = np.diag([-(self.radius**2), *np.ones(len(self.center))])
        return Quadrics.of_shape(matrix[None], self.center[None], self.lo[None], self.hi[None])


def seams_around(center: Array, radii: Mapping[int, float], lo: Array, hi: Array) -> list[Seam]:
    """Across each axis that has a radius: through the centre, so that no box wraps around a hole, and at a collar."""
    seams = []
    for axis, radius in radii.items():
        seams.append(Seam.across(axis, center[axis], lo, hi, radius / 4))
        seams += [
            Seam.across(axis, center[axis] + side * _COLLAR * radius, lo, hi, radius) for side in (-1, 1)
        ]
    return seams


def directions(unit: Array) -> Array:
    """Map uniform points of the unit cube to uniform unit vectors of the same dimension."""
    if unit.shape[1] == 1:
        return np.where(unit < 0.5, -1.0, 1.0)
    if unit.shape[1] == 2:
        return np.column_stack([np.cos(2 * np.pi * unit[:, 0]), np.sin(2 * np.pi * unit[:, 0])])
    from scipy.special import ndtri

    normal = ndtri(np.clip(unit, 1e-12, 1 - 1e-12)) + 1e-30
    return normal / np.linalg.norm(normal, axis=1, keepdims=True)


def require_radius(radius: float, entry: Any, reader: Reader) -> None:
    if radius <= 0:
        reader.fail(entry, f"a radius must be positive, not {radius:g}")


def read(entry: Any, reader: Reader) -> Ball:
    given = reader.mapping(entry, ("center", "radius"), required=("center", "radius"))
    radius = reader.number(given["radius"])
    require_radius(radius, given["radius"], reader)
    return Ball(np.array(reader.numbers(given["center"], len(reader.names))), radius)
