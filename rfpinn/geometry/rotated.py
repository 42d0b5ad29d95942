"""This module rotates a shape about a point, in two or three dimensions."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.geometry.level_sets import LevelFunction
from rfpinn.geometry.quadrics import Quadrics
from rfpinn.geometry.search_boxes import corner_masks
from rfpinn.geometry.shapes import Seam, Shape
from rfpinn.geometry.shapes.ball import seams_around
from rfpinn.geometry.surfaces import Surfaces

_INTEGER_ENTRY_TOLERANCE = 1e-14
"""An entry of a rotation matrix this close to -1, 0 or 1 is set to that value, so that a quarter turn leaves
axis-aligned faces exactly axis-aligned."""

_PROBES_PER_AXIS = 7
"""A lattice with this many points along each axis shows whether a rotated level-set function is monotonic in a box."""


def rotation_matrix(degrees: float, axis: Array | None) -> Array:
    """Return the matrix of a rotation by the angle θ, which is given in degrees.

    Without an axis, the rotation is anticlockwise in the plane. In space it follows the right-hand rule about the
    axis, by Rodrigues' formula R = cos θ I + sin θ K + (1 - cos θ) k kᵀ. Here k is the unit axis, and K v = k × v.
    """
    cosine = np.cos(np.radians(degrees))
    sine = np.sin(np.radians(degrees))
    if axis is None:
        matrix = np.array([[cosine, -sine], [sine, cosine]])
    else:
        unit_axis = axis / np.linalg.norm(axis)
        cross_product = np.cross(np.eye(3), unit_axis)
        matrix = cosine * np.eye(3) + sine * cross_product + (1 - cosine) * np.outer(unit_axis, unit_axis)
    integers = matrix.round()
    return np.where(np.abs(matrix - integers) < _INTEGER_ENTRY_TOLERANCE, integers, matrix)


class Rotated(Shape):
    """A Rotated shape is the image of `shape` under x -> about + R (x - about), where R is `matrix`.

    An axis-aligned face of the original remains a `Seam` if it is still axis-aligned after the rotation.
    Otherwise it becomes a plane among the quadrics.
    """

    def __init__(self, shape: Shape, matrix: Array, about: Array) -> None:
        self.shape = shape
        self.matrix = matrix
        self.about = about
        self.log_area = shape.log_area
        self.lo, self.hi = self._rotated_bounds(shape.lo, shape.hi)
        self._flat_faces = [seam for seam in shape.seams() if _is_flat_face(seam)]

    def distance(self, points: Array) -> Array:
        return self.shape.distance(self._rotate_back(points))

    def surface(self, unit: Array) -> tuple[Array, Array]:
        points, normals = self.shape.surface(unit)
        return self._rotate(points), normals @ self.matrix.T

    def seams(self) -> list[Seam]:
        original_seams = self.shape.seams()
        seams = [self._rotated_face(face) for face in self._flat_faces if self._stays_axis_aligned(face)]
        for seam in original_seams:
            if not seam.clearance:
                seams += self._seams_through_corners(seam)
        # Advisory seams mark a round shape. They are laid anew around its rotated bounding box.
        if any(seam.clearance for seam in original_seams):
            center = (self.lo + self.hi) / 2
            radii = dict(enumerate((self.hi - self.lo) / 2))
            seams += seams_around(center, radii, self.lo, self.hi)
        return seams

    def quadrics(self) -> Quadrics:
        return self._rotated_quadrics(self.shape.quadrics(), may_cross=False)

    def surfaces(self) -> Surfaces:
        original = self.shape.surfaces()
        # The surfaces that a shape has beyond its `quadrics` may cross each other and its faces anywhere.
        may_cross = len(original) > len(self.shape.quadrics())
        functions = [_RotatedFunction(function, self) for function in original.functions]
        return Surfaces(self._rotated_quadrics(original.quadrics, may_cross), functions)

    def _rotated_quadrics(self, quadrics: Quadrics, may_cross: bool) -> Quadrics:
        """Return the given pieces and the faces that become slanted, with each M rotated to Q M Qᵀ, Q = diag(1, R)."""
        dim = len(self.about)
        planes = [_plane_of(face) for face in self._flat_faces if not self._stays_axis_aligned(face)]
        original = Quadrics.join([quadrics, *planes])

        transform = np.eye(dim + 1)
        transform[1:, 1:] = self.matrix
        bounds = [self._rotated_bounds(lo, hi) for lo, hi in zip(original.lo, original.hi, strict=True)]
        bounding_boxes: Array = np.reshape(bounds, (-1, 2, dim))
        # In space, slanted faces meet along edges that their bounding boxes do not show. Numbering them as
        # different shapes makes the quadrature compute their intersections.
        shape_numbers = (
            np.arange(len(original)) if may_cross or dim > 2 else np.zeros(len(original), dtype=int)
        )
        return replace(
            original,
            matrices=transform @ original.matrices @ transform.T,
            origins=self._rotate(original.origins),
            lo=bounding_boxes[:, 0],
            hi=bounding_boxes[:, 1],
            shape_numbers=shape_numbers,
        )

    def _rotate(self, points: Array) -> Array:
        return self.about + (points - self.about) @ self.matrix.T

    def _rotate_back(self, points: Array) -> Array:
        return self.about + (points - self.about) @ self.matrix

    def _rotated_bounds(self, lo: Array, hi: Array) -> tuple[Array, Array]:
        """Return the bounding box of a box after the rotation."""
        rotated_corners = self._rotate(_box_corners(lo, hi))
        return rotated_corners.min(axis=0), rotated_corners.max(axis=0)

    def _stays_axis_aligned(self, face: Seam) -> bool:
        return np.count_nonzero(self.matrix[:, face.axis]) == 1

    def _rotated_face(self, face: Seam) -> Seam:
        axis = int(np.abs(self.matrix[:, face.axis]).argmax())
        lo, hi = self._rotated_bounds(face.lo, face.hi)
        return Seam.across(axis, lo[axis], lo, hi)

    def _seams_through_corners(self, seam: Seam) -> list[Seam]:
        """Return seams that make cells meet at every rotated corner of one of the original's seams."""
        seams = []
        for corner in np.unique(_box_corners(seam.lo, seam.hi), axis=0):
            point = self._rotate(corner)
            seams += [Seam(axis, point, point) for axis in range(len(point))]
        return seams


class _RotatedFunction:
    """A _RotatedFunction is the `LevelFunction` φ(about + Rᵀ (x - about)), for a function φ of the original shape."""

    def __init__(self, function: LevelFunction, shape: Rotated) -> None:
        self._function = function
        self._shape = shape
        self.lo, self.hi = shape._rotated_bounds(function.lo, function.hi)

    def value(self, points: Array) -> Array:
        return self._function.value(self._shape._rotate_back(points))

    def gradient(self, points: Array) -> Array:
        return self._function.gradient(self._shape._rotate_back(points)) @ self._shape.matrix.T

    def may_vanish(self, lo: Array, hi: Array) -> bool:
        return self._function.may_vanish(*self._original_bounds(lo, hi))

    def is_simple(self, lo: Array, hi: Array) -> bool:
        if not self._function.is_simple(*self._original_bounds(lo, hi)):
            return False
        # That shows only that φ is monotonic along a rotated axis, so the coordinate axes are tested on a lattice.
        lattice = np.meshgrid(*np.linspace(lo, hi, _PROBES_PER_AXIS).T)
        gradients = self.gradient(np.reshape(lattice, (len(lo), -1)).T)
        return bool((gradients > 0).all(axis=0).any() or (gradients < 0).all(axis=0).any())

    def _original_bounds(self, lo: Array, hi: Array) -> tuple[Array, Array]:
        """Return the bounding box of a box before the rotation."""
        corners = self._shape._rotate_back(_box_corners(lo, hi))
        return corners.min(axis=0), corners.max(axis=0)


def _is_flat_face(seam: Seam) -> bool:
    """Return whether a seam is a face of its shape, as opposed to an edge, a vertex or an advisory seam."""
    return not seam.clearance and (seam.lo < seam.hi).sum() == len(seam.lo) - 1


def _plane_of(face: Seam) -> Quadrics:
    normal = np.eye(len(face.lo))[face.axis]
    return Quadrics.planes(normals=normal[None], origins=face.lo[None], lo=face.lo[None], hi=face.hi[None])


def _box_corners(lo: Array, hi: Array) -> Array:
    return np.where(corner_masks(np.ones(len(lo), dtype=bool)), hi, lo)
