"""This module holds the boxes of a search by bisection, over a part of a region or of a surface.

A search starts from a few large boxes. It halves them, discards the halves that cannot contain what it seeks, and
repeats. Callers use it to find the zeros of a formula, and features of the data that are narrow enough to fall
between quadrature points. These boxes have nothing to do with the cells of a mesh.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.geometry.region import DIFFERENCE_STEP, Region
from rfpinn.geometry.shapes import Shape
from rfpinn.geometry.shapes.box import Box

_PROBE_INSET = 0.02
"""Probes stay this fraction of a box's width away from its sides, where a pole or a jump may sit."""

_UNSEARCHED_FRACTION = 0.382
"""Along an axis that is not searched, probes lie at this fraction of the width. No symmetry is likely to make the
data vanish there."""

_MIN_WIDTH_IN_ULPS = 64
"""A box is halved only while it spans more than this many units in the last place of the region's coordinates,
so that its probes still differ from its sides."""

_PROJECTION_STEPS = 2
"""Probes are projected onto a surface twice. The second step corrects the rounding in the first one's direction."""

_MAX_INDEPENDENT_AXES = 3
"""All corners of a box are visited along at most this many axes, since their number doubles with each axis."""


def corner_masks(axes: Array) -> Array:
    """Return the corners of a box as rows of booleans, in which True means the upper end; shape (corners, dim).

    Only the axes that are marked in the boolean array `axes` vary. If more than three are marked, the fourth
    repeats the first, the fifth the second, and so on. Those eight corners reach both ends of each axis equally often.
    """
    corner_count = 2 ** min(int(axes.sum()), _MAX_INDEPENDENT_AXES)
    bit_of_axis = (np.cumsum(axes) - 1) % _MAX_INDEPENDENT_AXES
    bits = (np.arange(corner_count)[:, None] >> bit_of_axis) & 1
    return bits.astype(bool) & axes


@dataclass(frozen=True)
class SearchBoxes:
    """SearchBoxes are the boxes that remain in a search by bisection. They may be flat along some axes."""

    lo: Array
    """The lowest corners have shape (boxes, dim)."""
    hi: Array
    """The highest corners have shape (boxes, dim)."""
    axes: Array
    """This boolean array of shape (dim,) marks the searched axes, along which the boxes are halved."""
    surface: Shape | None = None
    """If a shape is given, each box stands for the part of the shape's surface that lies in it."""

    def __len__(self) -> int:
        return len(self.lo)

    def __getitem__(self, keep: Array | slice) -> SearchBoxes:
        return replace(self, lo=self.lo[keep], hi=self.hi[keep])

    @staticmethod
    def join(parts: Sequence[SearchBoxes]) -> SearchBoxes:
        """Concatenate parts that have the same searched axes and the same surface."""
        lo = np.vstack([part.lo for part in parts])
        hi = np.vstack([part.hi for part in parts])
        return replace(parts[0], lo=lo, hi=hi)

    @property
    def feature_widths(self) -> Array:
        """These are the widths of the features that the boxes have narrowed down; shape (boxes, dim).

        A width is infinite along an axis that was not searched, or along which the box is flat.
        """
        return np.where(self.axes & (self.hi > self.lo), self.hi - self.lo, np.inf)

    def can_halve(self, region: Region) -> Array:
        """Return whether each box is still wide enough to be halved along some searched axis."""
        magnitudes = np.maximum(np.abs(region.lo), np.abs(region.hi))
        is_wide = self.hi - self.lo > _MIN_WIDTH_IN_ULPS * np.spacing(magnitudes)
        return np.asarray((self.axes & is_wide).any(axis=1))

    def halved(self, axis: int) -> tuple[SearchBoxes, Array]:
        """Return the halves of the boxes along one axis, and the index of the box that each half came from.

        A box that is too thin to have a midpoint stays whole. Halves that cannot touch the surface are dropped.
        """
        midpoints = (self.lo[:, axis] + self.hi[:, axis]) / 2
        divisible = np.flatnonzero((self.lo[:, axis] < midpoints) & (midpoints < self.hi[:, axis]))
        parents = np.append(np.arange(len(self)), divisible)
        halves = self[parents]
        halves.hi[divisible, axis] = midpoints[divisible]
        halves.lo[len(self) :, axis] = midpoints[divisible]
        if self.surface is None:
            return halves, parents

        spatial = halves.projected(len(self.surface.lo))
        center_distances = np.abs(self.surface.distance((spatial.lo + spatial.hi) / 2))
        may_touch = center_distances <= np.linalg.norm(spatial.hi - spatial.lo, axis=1) / 2
        return halves[may_touch], parents[may_touch]

    def projected(self, dim: int) -> SearchBoxes:
        """Return the projections of the boxes onto their first `dim` coordinates."""
        return replace(self, lo=self.lo[:, :dim], hi=self.hi[:, :dim], axes=self.axes[:dim])

    def central_halves(self) -> SearchBoxes:
        """Return boxes with the same centres that are half as wide along the searched axes."""
        margins = self.axes * (self.hi - self.lo) / 4
        return replace(self, lo=self.lo + margins, hi=self.hi - margins)

    def overlapping_pairs(self, lo: Array, hi: Array) -> tuple[Array, Array]:
        """Return the index pairs (i, j) for which box i overlaps the box from `lo[j]` to `hi[j]`, as two arrays.

        Merely touching counts only along an axis along which box i is flat.
        """
        do_overlap = np.ones((len(self), len(lo)), dtype=bool)
        for start, stop, other_start, other_stop in zip(self.lo.T, self.hi.T, lo.T, hi.T, strict=True):
            shared_widths = np.minimum(stop[:, None], other_stop) - np.maximum(start[:, None], other_start)
            is_flat = (start == stop)[:, None]
            do_overlap &= (shared_widths > 0) | ((shared_widths == 0) & is_flat)
        indices, other_indices = np.nonzero(do_overlap)
        return indices, other_indices

    def probes(self, region: Region) -> Array:
        """Return the centre of each box, followed by points near its corners; shape (boxes, probes, dim).

        If the boxes stand for a surface, the points are projected onto it.
        """
        center = np.full(len(self.axes), 0.5)
        near_corners = np.where(corner_masks(self.axes), 1 - _PROBE_INSET, _PROBE_INSET)
        fractions = np.where(self.axes, np.vstack([center, near_corners]), _UNSEARCHED_FRACTION)
        points = self.lo[:, None] + fractions * (self.hi - self.lo)[:, None]
        if self.surface is not None:
            positions = points[:, :, : region.shape_dim]
            steps = DIFFERENCE_STEP * region.boundary_tolerance[: region.shape_dim]
            projected = _project_onto_surface(self.surface, positions.reshape(-1, region.shape_dim), steps)
            positions[:] = projected.reshape(positions.shape)
        return points


def _project_onto_surface(shape: Shape, positions: Array, steps: Array) -> Array:
    """Apply x -> x - d ∇d, where d is the shape's signed distance and ∇d takes central differences of `steps`."""
    for _ in range(_PROJECTION_STEPS):
        differences = np.column_stack(
            [
                shape.distance(positions + shift) - shape.distance(positions - shift)
                for shift in np.diag(steps)
            ]
        )
        positions = positions - shape.distance(positions)[:, None] * differences / (2 * steps)
    return positions


def boxes_on_surface(region: Region, shape: Shape, axes: Array) -> SearchBoxes:
    """Return the boxes from which a search of a shape's surface starts, within the region's bounding box.

    A `Box` gets one flat box for each of its faces. Any other shape gets a single box around it, which has to be
    searched along all spatial axes as well as along the marked `axes`.
    """
    dim = region.shape_dim
    lo = region.lo.copy()
    hi = region.hi.copy()
    lo[:dim] = np.maximum(shape.lo, lo[:dim])
    hi[:dim] = np.minimum(shape.hi, hi[:dim])
    if not isinstance(shape, Box):
        is_spatial = np.arange(region.dim) < dim
        return SearchBoxes(lo[None], hi[None], axes | is_spatial, surface=shape)
    is_normal_axis = np.eye(dim, region.dim, dtype=bool)
    lower_faces = SearchBoxes(np.tile(lo, (dim, 1)), np.where(is_normal_axis, lo, hi), axes)
    upper_faces = SearchBoxes(np.where(is_normal_axis, hi, lo), np.tile(hi, (dim, 1)), axes)
    return SearchBoxes.join([lower_faces, upper_faces])
