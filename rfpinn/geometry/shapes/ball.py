"""This module defines the shape `ball` in any dimension, and the helpers that all round shapes share."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from rfpinn.arrays import Array
from rfpinn.geometry.quadrics import Quadrics
from rfpinn.geometry.shapes import Reader, Seam, Shape
from rfpinn.geometry.shapes.box import Box

_OUTER_SEAM_RADII = 2.0
"""The cells that a round surface cuts reach this many radii from its centre. A field around a hole varies on
that scale."""

_CENTER_CLEARANCE_RADII = 0.25
"""A cell is not split through the centre of a round shape if it already ends within this many radii of it."""

_QUANTILE_MARGIN = 1e-12
"""Uniform numbers are kept this far from 0 and 1, where the inverse normal distribution function is infinite."""

_NONZERO_OFFSET = 1e-30
"""This offset keeps the image of the cube's centre from being the zero vector, which has no direction."""


class Ball(Shape):
    """A Ball holds the points within `radius` of `center`. It is an interval in one dimension and a disc in two."""

    def __init__(self, center: Array, radius: float) -> None:
        self.center = center
        self.radius = radius
        self.lo = center - radius
        self.hi = center + radius
        # A sphere of radius r in d dimensions has the area 2 π^(d/2) r^(d-1) / Γ(d/2).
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
        """Map uniform points of the unit cube to uniform points in the ball; both have shape (points, dim).

        The length of a standard normal vector g in d dimensions is independent of its direction, and
        u = P(d/2, |g|²/2) is uniform on [0, 1], where P is the regularised incomplete gamma function.
        Hence u^(1/d) g/|g| is uniform in the unit ball.
        """
        from scipy.special import gammainc

        dim = unit.shape[1]
        gaussians = _standard_normal_vectors(unit)
        lengths = np.linalg.norm(gaussians, axis=1, keepdims=True)
        radii = self.radius * gammainc(dim / 2, lengths**2 / 2) ** (1 / dim)
        return self.center + radii * gaussians / lengths

    def seams(self) -> list[Seam]:
        dim = len(self.center)
        if dim == 1:
            return Box(self.lo, self.hi).seams()
        return seams_around(self.center, dict.fromkeys(range(dim), self.radius), self.lo, self.hi)

    def quadrics(self) -> Quadrics:
        """Return the sphere |x - center|² - radius² = 0. The ends of an interval are seams instead."""
        dim = len(self.center)
        if dim == 1:
            return Quadrics.none(1)
        matrix = np.diag([-(self.radius**2), *np.ones(dim)])
        return Quadrics.of_shape(matrix[None], self.center[None], self.lo[None], self.hi[None])


def seams_around(center: Array, radii: Mapping[int, float], lo: Array, hi: Array) -> list[Seam]:
    """Return advisory seams for a round shape with the bounding box from `lo` to `hi`.

    `radii` maps each axis along which the shape is round to its radius there. Each such axis gets one seam
    through the centre, so that no element wraps around a hole, and one on either side of the shape.
    """
    seams = []
    for axis, radius in radii.items():
        seams.append(Seam.across(axis, center[axis], lo, hi, clearance=_CENTER_CLEARANCE_RADII * radius))
        for sign in (-1, 1):
            level = center[axis] + sign * _OUTER_SEAM_RADII * radius
            seams.append(Seam.across(axis, level, lo, hi, clearance=radius))
    return seams


def directions(unit: Array) -> Array:
    """Map uniform points of the unit cube to uniform unit vectors; both have shape (points, dim)."""
    dim = unit.shape[1]
    if dim == 1:
        return np.where(unit < 0.5, -1.0, 1.0)
    if dim == 2:
        angles = 2 * np.pi * unit[:, 0]
        return np.column_stack([np.cos(angles), np.sin(angles)])
    gaussians = _standard_normal_vectors(unit)
    return gaussians / np.linalg.norm(gaussians, axis=1, keepdims=True)


def _standard_normal_vectors(unit: Array) -> Array:
    from scipy.special import ndtri

    return ndtri(np.clip(unit, _QUANTILE_MARGIN, 1 - _QUANTILE_MARGIN)) + _NONZERO_OFFSET


def require_radius(radius: float, entry: Any, reader: Reader) -> None:
    """Raise an InputError that points at the entry unless the radius is positive."""
    if radius <= 0:
        reader.fail(entry, f"a radius must be positive, not {radius:g}")


def read(entry: Any, reader: Reader) -> Ball:
    """Read an entry such as `{center: [0, 0], radius: 1}`."""
    given = reader.mapping(entry, ("center", "radius"), required=("center", "radius"))
    radius = reader.number(given["radius"])
    require_radius(radius, given["radius"], reader)
    center = np.array(reader.numbers(given["center"], len(reader.names)))
    return Ball(center, radius)
