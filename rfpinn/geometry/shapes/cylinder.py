"""This module defines the shape `cylinder`: a round rod with flat caps, in three dimensions."""

from __future__ import annotations

from typing import Any

import numpy as np

from rfpinn.arrays import Array
from rfpinn.geometry.quadrics import Quadrics
from rfpinn.geometry.shapes import Reader, Seam, Shape
from rfpinn.geometry.shapes.ball import directions, require_radius, seams_around


class Cylinder(Shape):
    """A Cylinder is a right circular cylinder whose caps are centred at `start` and `end`."""

    def __init__(self, start: Array, end: Array, radius: float) -> None:
        self.cap_centers = np.array([start, end])
        self.radius = radius
        self.length = float(np.linalg.norm(end - start))
        self.direction = (end - start) / self.length
        """The unit vector a points along the cylinder's axis."""
        self.radial_projector = np.eye(3) - np.outer(self.direction, self.direction)
        """The matrix P = I - a aᵀ projects a vector onto the plane of a cross section."""
        self.cap_half_widths = radius * np.sqrt(np.maximum(self.radial_projector.diagonal(), 0))
        """A cap extends this far from its centre along each coordinate."""
        self.is_axis_aligned = np.count_nonzero(self.direction) == 1
        self.lo = self.cap_centers.min(axis=0) - self.cap_half_widths
        self.hi = self.cap_centers.max(axis=0) + self.cap_half_widths
        self.log_area = float(np.log(2 * np.pi * radius * (self.length + radius)))

    def distance(self, points: Array) -> Array:
        offsets = points - self.cap_centers.mean(axis=0)
        from_side = np.linalg.norm(offsets @ self.radial_projector, axis=1) - self.radius
        from_caps = np.abs(offsets @ self.direction) - self.length / 2
        return np.maximum(from_side, from_caps)

    def surface(self, unit: Array) -> tuple[Array, Array]:
        radial_directions = directions(unit[:, 1:]) @ self._cross_section_basis()

        # A cap has the same area as a stretch of the side that is half a radius long. So the first coordinate
        # runs along a side that is extended by that much at either end, and the extensions map onto the caps.
        extended = unit[:, 0] * (self.length + self.radius) - self.radius / 2
        along_axis = np.clip(extended, 0, self.length)
        past_end = extended - along_axis
        radii = self.radius * np.sqrt(np.maximum(1 - 2 * np.abs(past_end) / self.radius, 0))

        on_axis = self.cap_centers[0] + np.outer(along_axis, self.direction)
        points = on_axis + radii[:, None] * radial_directions
        cap_normals = np.outer(np.sign(past_end), self.direction)
        return points, np.where(past_end[:, None] == 0, radial_directions, cap_normals)

    def _cross_section_basis(self) -> Array:
        """Return two orthonormal vectors that are perpendicular to the axis; shape (2, 3)."""
        longest_row = self.radial_projector[self.radial_projector.diagonal().argmax()]
        first = longest_row / np.linalg.norm(longest_row)
        return np.array([first, np.cross(self.direction, first)])

    def seams(self) -> list[Seam]:
        radii = {int(axis): self.radius for axis in np.flatnonzero(self.direction == 0)}
        seams = seams_around(self.cap_centers[0], radii, self.lo, self.hi)
        if self.is_axis_aligned:
            axis = int(np.abs(self.direction).argmax())
            seams += [Seam.across(axis, center[axis], self.lo, self.hi) for center in self.cap_centers]
        return seams

    def quadrics(self) -> Quadrics:
        """Return the side, (x - start)ᵀ P (x - start) = radius², and the planes of the caps if they are slanted."""
        matrix = np.zeros((4, 4))
        matrix[0, 0] = -(self.radius**2)
        matrix[1:, 1:] = self.radial_projector
        side = Quadrics.of_shape(matrix[None], self.cap_centers[:1], self.lo[None], self.hi[None])
        if self.is_axis_aligned:
            return side
        caps = Quadrics.planes(
            normals=np.array([self.direction, self.direction]),
            origins=self.cap_centers,
            lo=self.cap_centers - self.cap_half_widths,
            hi=self.cap_centers + self.cap_half_widths,
        )
        return Quadrics.join([side, caps])


def read(entry: Any, reader: Reader) -> Cylinder:
    """Read an entry such as `{from: [0, 0, 0], to: [0, 0, 2], radius: 1}`."""
    given = reader.mapping(entry, ("from", "to", "radius"), required=("from", "to", "radius"))
    if len(reader.names) != 3:
        reader.fail(entry, "a cylinder needs three spatial coordinates; in two, a disc is a ball")
    start = np.array(reader.numbers(given["from"], 3))
    end = np.array(reader.numbers(given["to"], 3))
    radius = reader.number(given["radius"])
    require_radius(radius, given["radius"], reader)
    if (start == end).all():
        reader.fail(given["to"], "the two ends of a cylinder must differ")
    return Cylinder(start, end, radius)
