"""An interval, a disc or a ball."""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from rfpinn.arrays import Array
from rfpinn.geometry.quadrature import Nodes, gauss_nodes
from rfpinn.geometry.shapes import Reader, Shape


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

    def surface_within(self, lo: Array, hi: Array, count: int) -> Nodes:
        """Cast lines along each axis, and keep their crossings where these are not grazing."""
        dim = lo.shape[1]
        start, stop = np.maximum(lo, self.lo) - self.center, np.minimum(hi, self.hi) - self.center
        nearest, farthest = np.clip(0, start, stop) ** 2, np.maximum(start**2, stop**2)
        crossed = (start <= stop).all(axis=1) & (nearest.sum(axis=1) <= self.radius**2)
        boxes = np.flatnonzero(crossed & (farthest.sum(axis=1) >= self.radius**2 * (1 - 1e-12)))
        # Shrink each box to its part of the ball, so that a grazed corner still gets all its lines.
        reach = np.sqrt(np.maximum(self.radius**2 - nearest.sum(axis=1, keepdims=True) + nearest, 0))
        start, stop = np.maximum(start, -reach)[boxes], np.minimum(stop, reach)[boxes]
        parts = []
        for axis in range(dim):
            lines = gauss_nodes(start, stop, count + count // 2, [axis])
            lines.points[:, axis] = 0
            height = np.sqrt(np.maximum(self.radius**2 - (lines.points**2).sum(axis=1), 0))
            steep = height >= 0.9 * self.radius / math.sqrt(dim)
            slack = 1e-12 * self.radius + 4e-16 * abs(self.center[axis])
            for level in (-height, height):
                keep = (
                    steep
                    & (start[lines.owners, axis] - slack <= level)
                    & (level <= stop[lines.owners, axis] + slack)
                )
                offsets = lines.points[keep]
                offsets[:, axis] = level[keep]
                owners = boxes[lines.owners[keep]]
                parts.append(Nodes(self.center + offsets, owners, lines.weights[keep], offsets / self.radius))
        return Nodes.join(parts)


def directions(unit: Array) -> Array:
    """Map uniform points of the unit cube to uniform unit vectors of the same dimension."""
    if unit.shape[1] == 1:
        return np.where(unit < 0.5, -1.0, 1.0)
    if unit.shape[1] == 2:
        return np.column_stack([np.cos(2 * np.pi * unit[:, 0]), np.sin(2 * np.pi * unit[:, 0])])
    from scipy.special import ndtri

    normal = ndtri(np.clip(unit, 1e-12, 1 - 1e-12)) + 1e-30
    return normal / np.linalg.norm(normal, axis=1, keepdims=True)


def read(entry: Any, reader: Reader) -> Ball:
    given = reader.mapping(entry, ("center", "radius"), required=("center", "radius"))
    radius = reader.number(given["radius"])
    if radius <= 0:
        reader.fail(given["radius"], f"a radius must be positive, not {radius:g}")
    return Ball(np.array(reader.numbers(given["center"], len(reader.names))), radius)
