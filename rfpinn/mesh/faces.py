"""This module defines the faces of a mesh, and finds the pairs of cells that touch.

A mesh need not be conforming: a large cell may touch several small ones across one side. Each pair then has a face
of its own, which is the overlap of their sides.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields

import numpy as np

from rfpinn.arrays import Array, concatenated_ranges

NO_ELEMENT = -1
"""This stands for the element on a side of a face that holds no material."""

_OUTSIDE_EXTENT = 1e300
"""The outside is treated as a cell that ends here. This is beyond any region, but finite, so it can be subtracted."""

_MIN_OVERLAP_IN_ULPS = 4
"""Two sides must overlap by more than this many units in the last place. Coordinates that differ only by rounding
leave overlaps too thin to hold a polynomial."""


@dataclass(frozen=True)
class Faces:
    """Faces are flat, axis-aligned boxes, each between two elements or between an element and the outside.

    "Below" and "above" refer to a face's normal axis. Unless stated, arrays have shape (faces,).
    """

    below: Array
    """This is the index of the element below each face, or `NO_ELEMENT`."""
    above: Array
    """This is the index of the element above each face, or `NO_ELEMENT`."""
    axes: Array
    """Each face is normal to this axis."""
    lo: Array
    """The lowest corners have shape (faces, dim). A periodic face lies at the upper end of its axis."""
    hi: Array
    """The highest corners have shape (faces, dim), and equal the lowest along the normal axis."""
    is_whole: Array
    """This is true for a face that is its whole flat box, and false for one that a surface cuts out of its box."""
    label_pairs: Array
    """A cut face is the part of its box that has these material labels below and above it; shape (faces, 2)."""

    def __len__(self) -> int:
        return len(self.axes)

    def __getitem__(self, keep: Array) -> Faces:
        return Faces(*(getattr(self, name)[keep] for name in _FIELD_NAMES))

    @staticmethod
    def none(dim: int) -> Faces:
        no_indices = np.zeros(0, dtype=int)
        no_corners = np.zeros((0, dim))
        return Faces.uncut(below=no_indices, above=no_indices, axis=0, lo=no_corners, hi=no_corners)

    @staticmethod
    def uncut(below: Array, above: Array, axis: int, lo: Array, hi: Array) -> Faces:
        """Return faces that are whole flat boxes, all normal to one axis."""
        count = len(below)
        return Faces(
            below=below,
            above=above,
            axes=np.full(count, axis),
            lo=lo,
            hi=hi,
            is_whole=np.ones(count, dtype=bool),
            label_pairs=np.zeros((count, 2), dtype=int),
        )

    @staticmethod
    def join(parts: Sequence[Faces]) -> Faces:
        return Faces(*(np.concatenate([getattr(part, name) for part in parts]) for name in _FIELD_NAMES))

    @property
    def is_interior(self) -> Array:
        """This marks the faces that have an element on both sides."""
        return (self.below != NO_ELEMENT) & (self.above != NO_ELEMENT)


_FIELD_NAMES = [field.name for field in fields(Faces)]


def with_outside_cells(
    lo: Array, hi: Array, region_lo: Array, region_hi: Array, axis: int
) -> tuple[Array, Array]:
    """Append two cells for the outside, one below the region along an axis and one above it.

    A boundary face is then found like any other, as the contact between two cells.
    """
    lo = np.vstack([lo, region_lo, region_lo])
    hi = np.vstack([hi, region_hi, region_hi])
    lo[-2:, axis] = [-_OUTSIDE_EXTENT, region_hi[axis]]
    hi[-2:, axis] = [region_lo[axis], _OUTSIDE_EXTENT]
    return lo, hi


def coplanar_pairs(starts: Array, stops: Array, is_periodic: bool) -> tuple[Array, Array]:
    """Return all pairs (below, above) of cells in which the first stops exactly where the second starts.

    `starts` and `stops` are the ends of the cells along one axis, with the two cells of `with_outside_cells` last.
    Along a periodic axis, the cells at the region's lower end lie above those at its upper end, and the outside
    touches nothing.
    """
    if is_periodic:
        region_start = stops[-2]
        region_stop = starts[-1]
        starts = np.where(starts == region_start, region_stop, starts)
        starts[-1] = np.inf
    order = np.argsort(starts, kind="stable")
    first_matches = np.searchsorted(starts[order], stops, "left")
    match_counts = np.searchsorted(starts[order], stops, "right") - first_matches
    below = np.repeat(np.arange(len(starts)), match_counts)
    above = order[concatenated_ranges(first_matches, match_counts)]
    return below, above


def side_overlaps(lo: Array, hi: Array, below: Array, above: Array, axis: int) -> tuple[Array, Array, Array]:
    """Intersect the sides of pairs of cells that meet in a plane normal to `axis`.

    Return the corners of each intersection, of shape (pairs, dim), and whether it has any area.
    """
    overlap_lo = np.maximum(lo[below], lo[above])
    overlap_hi = np.minimum(hi[below], hi[above])
    overlap_lo[:, axis] = hi[below, axis]
    overlap_hi[:, axis] = hi[below, axis]
    is_wide = overlap_hi - overlap_lo > _MIN_OVERLAP_IN_ULPS * np.spacing(np.abs(overlap_hi))
    return overlap_lo, overlap_hi, np.asarray(np.delete(is_wide, axis, axis=1).all(axis=1))
