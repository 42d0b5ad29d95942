"""An ellipse or an ellipsoid whose axes lie along the coordinates."""

from __future__ import annotations

from typing import Any

import numpy as np

from rfpinn.arrays import Array
from rfpinn.geometry.quadrics import Quadrics
from rfpinn.geometry.shapes import Reader, Seam, Shape
from rfpinn.geometry.shapes.ball import Ball, directions, require_radius, seams_around

_SKIN = 1e-4
"""Of the shortest radius: this far inside, the nearest point still lies on the tangent plane that is used."""


class Ellipse(Shape):
    def __init__(self, center: Array, radii: Array) -> None:
        self.center, self.radii = center, radii
        self.lo, self.hi = center - radii, center + radii
        stretch = np.log(radii).sum() + np.log((radii**-2.0).mean()) / 2  # within 12% of the true area's
        self.log_area = Ball(center, 1.0).log_area + float(stretch)

    def distance(self, points: Array) -> Array:
        """To a tangent plane. Deep inside that could be too far, so a lower bound takes over."""
        scaled = (points - self.center) / self.radii
        level, slope = np.linalg.norm(scaled, axis=1), np.linalg.norm(scaled / self.radii, axis=1)
        to_tangent = np.divide((level - 1) * level, slope, out=np.full(len(points), -np.inf), where=slope > 0)
        return np.maximum(to_tangent, (level - 1 - _SKIN) * self.radii.min())

    def surface(self, unit: Array) -> tuple[Array, Array]:
        on_ball = directions(unit)
        normals = on_ball / self.radii
        return self.center + self.radii * on_ball, normals / np.linalg.norm(normals, axis=1, keepdims=True)

    def seams(self) -> list[Seam]:
        return seams_around(self.center, dict(enumerate(self.radii)), self.lo, self.hi)

    def quadrics(self) -> Quadrics:
        matrix = np.diag([-1.0, *self.radii**-2.0])
        return Quadrics.of_shape(matrix[None], self.center[None], self.lo[None], self.hi[None])


def read(entry: Any, reader: Reader) -> Ellipse:
    given, dim = reader.mapping(entry, ("center", "radii"), required=("center", "radii")), len(reader.names)
    if dim < 2:
        reader.fail(entry, "an ellipse needs two or more spatial coordinates")
    radii = np.array(reader.numbers(given["radii"], dim))
    require_radius(radii.min(), given["radii"], reader)
    return Ellipse(np.array(reader.numbers(given["center"], dim)), radii)
