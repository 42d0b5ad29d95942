"""A round rod with flat ends, in three dimensions."""

from __future__ import annotations

from typing import Any

import numpy as np

from rfpinn.arrays import Array
from rfpinn.geometry.quadrics import Quadrics
from rfpinn.geometry.shapes import Reader, Seam, Shape
from rfpinn.geometry.shapes.ball import directions, require_radius, seams_around


class Cylinder(Shape):
    def __init__(self, start: Array, end: Array, radius: float) -> None:
        self.ends, self.radius, self.length = (
            np.array([start, end]),
            radius,
            float(np.linalg.norm(end - start)),
        )
        self.axis = (end - start) / self.length
        self.across = np.eye(3) - np.outer(self.axis, self.axis)
        """Projects onto a cross section."""
        self.reach = radius * np.sqrt(np.maximum(self.across.diagonal(), 0))
        """Of a cross section, along each coordinate."""
        self.lo, self.hi = self.ends.min(axis=0) - self.reach, self.ends.max(axis=0) + self.reach
        self.log_area = float(np.log(2 * np.pi * radius * (self.length + radius)))
        self.is_aligned = np.count_nonzero(self.axis) == 1

    def distance(self, points: Array) -> Array:
        offsets = points - self.ends.mean(axis=0)
        from_side = np.linalg.norm(offsets @ self.across, axis=1) - self.radius
        return np.maximum(from_side, np.abs(offsets @ self.axis) - self.length / 2)

    def surface(self, unit: Array) -> tuple[Array, Array]:
        first = self.across[self.across.diagonal().argmax()]
        first = first / np.linalg.norm(first)
        outward = directions(unit[:, 1:]) @ np.array([first, np.cross(self.axis, first)])
        # Each cap has the area of a stretch of the side that is half a radius long.
        unrolled = unit[:, 0] * (self.length + self.radius) - self.radius / 2
        along = np.clip(unrolled, 0, self.length)
        beyond = unrolled - along
        radii = self.radius * np.sqrt(np.maximum(1 - 2 * np.abs(beyond) / self.radius, 0))
        points = self.ends[0] + np.outer(along, self.axis) + radii[:, None] * outward
        return points, np.where(beyond[:, None] == 0, outward, np.outer(np.sign(beyond), self.axis))

    def seams(self) -> list[Seam]:
        radii = {int(each): self.radius for each in np.flatnonzero(self.axis == 0)}
        seams = seams_around(self.ends[0], radii, self.lo, self.hi)
        if self.is_aligned:
            along = int(np.abs(self.axis).argmax())
            seams += [Seam.across(along, end[along], self.lo, self.hi) for end in self.ends]
        return seams

    def quadrics(self) -> Quadrics:
        side, cap = np.zeros((2, 1, 4, 4))
        side[0, 0, 0], side[0, 1:, 1:] = -(self.radius**2), self.across
        cap[0, 0, 1:] = cap[0, 1:, 0] = self.axis
        parts = [Quadrics.of_shape(side, self.ends[:1], self.lo[None], self.hi[None])]
        if not self.is_aligned:
            parts.append(
                Quadrics.of_shape(
                    cap.repeat(2, axis=0), self.ends, self.ends - self.reach, self.ends + self.reach
                )
            )
        return Quadrics.join(parts)


def read(entry: Any, reader: Reader) -> Cylinder:
    given = reader.mapping(entry, ("from", "to", "radius"), required=("from", "to", "radius"))
    if len(reader.names) != 3:
        reader.fail(entry, "a cylinder needs three spatial coordinates; in two, a disc is a ball")
    start, end = (np.array(reader.numbers(given[key], 3)) for key in ("from", "to"))
    radius = reader.number(given["radius"])
    require_radius(radius, given["radius"], reader)
    if (start == end).all():
        reader.fail(given["to"], "the two ends of a cylinder must differ")
    return Cylinder(start, end, radius)
