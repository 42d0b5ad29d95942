"""This module defines the shape `ellipse`: an axis-aligned ellipse or ellipsoid."""

from __future__ import annotations

from typing import Any

import numpy as np

from rfpinn.arrays import Array
from rfpinn.geometry.quadrics import Quadrics
from rfpinn.geometry.shapes import Reader, Seam, Shape
from rfpinn.geometry.shapes.ball import Ball, directions, require_radius, seams_around

_TANGENT_PLANE_DEPTH = 1e-4
"""Down to this depth inside the surface, as a fraction of the shortest radius, the distance is always that to
the tangent plane. Normals are differenced within this layer."""


class Ellipse(Shape):
    """An Ellipse holds the points with ρ(x) <= 1, where ρ(x) = |(x - center) / radii|."""

    def __init__(self, center: Array, radii: Array) -> None:
        self.center = center
        self.radii = radii
        self.lo = center - radii
        self.hi = center + radii
        # The area is taken as the unit sphere's times Π rᵢ sqrt(mean(1 / rᵢ²)), which is right to within 12%.
        log_stretch = np.log(radii).sum() + np.log((radii**-2.0).mean()) / 2
        self.log_area = Ball(center, 1.0).log_area + float(log_stretch)

    def distance(self, points: Array) -> Array:
        """Return (ρ - 1) / |∇ρ|, the signed distance to a tangent plane of the surface.

        Deep inside, that plane can be much further away than the surface. The depth is therefore capped near
        (1 - ρ) min(radii), which is a lower bound on the true depth.
        """
        scaled = (points - self.center) / self.radii
        rho = np.linalg.norm(scaled, axis=1)
        rho_times_slope = np.linalg.norm(scaled / self.radii, axis=1)
        to_tangent_plane = np.divide(
            (rho - 1) * rho, rho_times_slope, out=np.full(len(points), -np.inf), where=rho_times_slope > 0
        )
        return np.maximum(to_tangent_plane, (rho - 1 - _TANGENT_PLANE_DEPTH) * self.radii.min())

    def surface(self, unit: Array) -> tuple[Array, Array]:
        """Stretch uniform points of the unit sphere. They are denser where the surface is more curved."""
        on_unit_sphere = directions(unit)
        gradients = on_unit_sphere / self.radii
        normals = gradients / np.linalg.norm(gradients, axis=1, keepdims=True)
        return self.center + self.radii * on_unit_sphere, normals

    def seams(self) -> list[Seam]:
        return seams_around(self.center, dict(enumerate(self.radii)), self.lo, self.hi)

    def quadrics(self) -> Quadrics:
        """Return the surface ρ² - 1 = 0."""
        matrix = np.diag([-1.0, *self.radii**-2.0])
        return Quadrics.of_shape(matrix[None], self.center[None], self.lo[None], self.hi[None])


def read(entry: Any, reader: Reader) -> Ellipse:
    """Read an entry such as `{center: [0, 0], radii: [2, 1]}`."""
    given = reader.mapping(entry, ("center", "radii"), required=("center", "radii"))
    dim = len(reader.names)
    if dim < 2:
        reader.fail(entry, "an ellipse needs two or more spatial coordinates")
    radii = np.array(reader.numbers(given["radii"], dim))
    require_radius(radii.min(), given["radii"], reader)
    center = np.array(reader.numbers(given["center"], dim))
    return Ellipse(center, radii)
