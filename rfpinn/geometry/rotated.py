"""Any shape, turned about a point."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.geometry.cells import corners
from rfpinn.geometry.quadrics import Quadrics
from rfpinn.geometry.shapes import Seam, Shape
from rfpinn.geometry.shapes.ball import seams_around

_ROUNDING = 1e-14
"""An entry of a rotation this small is zero, so that a quarter turn leaves flat sides along the coordinates."""


def rotation(degrees: float, axis: Array | None) -> Array:
    """Anticlockwise in a plane, and by the right-hand rule about an axis in space."""
    cosine, sine = np.cos(np.radians(degrees)), np.sin(np.radians(degrees))
    if axis is None:
        matrix = np.array([[cosine, -sine], [sine, cosine]])
    else:
        unit = axis / np.linalg.norm(axis)
        matrix = cosine * np.eye(3) + sine * np.cross(np.eye(3), unit) + (1 - cosine) * np.outer(unit, unit)
    return np.where(np.abs(matrix - matrix.round()) < _ROUNDING, matrix.round(), matrix)


class Rotated(Shape):
    def __init__(self, shape: Shape, matrix: Array, about: Array) -> None:
        self.shape, self.matrix, self.about, self.log_area = shape, matrix, about, shape.log_area
        self.lo, self.hi = self._hull(shape.lo, shape.hi)
        dim = len(about)
        self._walls = [
            each for each in shape.seams() if not each.clearance and (each.lo < each.hi).sum() == dim - 1
        ]

    def _turned(self, points: Array) -> Array:
        return self.about + (points - self.about) @ self.matrix.T

    def _hull(self, lo: Array, hi: Array) -> tuple[Array, Array]:
        ends = self._turned(np.where(corners(np.ones(len(lo), dtype=bool)), hi, lo))
        return ends.min(axis=0), ends.max(axis=0)

    def _is_aligned(self, wall: Seam) -> bool:
        return np.count_nonzero(self.matrix[:, wall.axis]) == 1

    def distance(self, points: Array) -> Array:
        return self.shape.distance(self.about + (points - self.about) @ self.matrix)

    def surface(self, unit: Array) -> tuple[Array, Array]:
        points, normals = self.shape.surface(unit)
        return self._turned(points), normals @ self.matrix.T

    def seams(self) -> list[Seam]:
        dim, own, seams = len(self.about), self.shape.seams(), []
        for wall in filter(self._is_aligned, self._walls):
            axis, (lo, hi) = int(np.abs(self.matrix[:, wall.axis]).argmax()), self._hull(wall.lo, wall.hi)
            seams.append(Seam.across(axis, lo[axis], lo, hi))
        for each in (each for each in own if not each.clearance):  # boxes meet at every corner
            for corner in np.unique(np.where(corners(np.ones(dim, dtype=bool)), each.hi, each.lo), axis=0):
                point = self._turned(corner)
                seams += [Seam(axis, point, point) for axis in range(dim)]
        if any(each.clearance for each in own):
            seams += seams_around(
                (self.lo + self.hi) / 2, dict(enumerate((self.hi - self.lo) / 2)), self.lo, self.hi
            )
        return seams

    def quadrics(self) -> Quadrics:
        dim, parts = len(self.about), [self.shape.quadrics()]
        for wall in (each for each in self._walls if not self._is_aligned(each)):
            plane = np.zeros((1, dim + 1, dim + 1))
            plane[0, 0, wall.axis + 1] = plane[0, wall.axis + 1, 0] = 1
            parts.append(Quadrics.of_shape(plane, wall.lo[None], wall.lo[None], wall.hi[None]))
        own, change = Quadrics.join(parts), np.eye(dim + 1)
        change[1:, 1:] = self.matrix
        hulls = np.reshape([self._hull(lo, hi) for lo, hi in zip(own.lo, own.hi, strict=True)], (-1, 2, dim))
        return replace(
            own,
            matrices=change @ own.matrices @ change.T,
            origins=self._turned(own.origins),
            lo=hulls[:, 0],
            hi=hulls[:, 1],
            # In space, slanted faces meet along edges that their ends do not show.
            shapes=np.arange(len(own)) * (dim > 2),
        )
