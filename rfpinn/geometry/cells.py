"""Small boxes that cover a part of a region or of a surface, and can be halved and probed."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.geometry.region import Region
from rfpinn.geometry.shapes import Shape
from rfpinn.geometry.shapes.box import Box

_INSET = 0.02
"""Of a cell's width. Probes keep off its sides, where a pole or a jump may sit."""
_OFF_CENTRE = 0.382
"""Along an axis that is not searched: where no symmetry is likely to make the data vanish."""
_THINNEST = 64
"""In roundings of the region's coordinates, so that probes differ from the sides."""
_SLOPE_STEP = 1e5
"""In units of the region's slack: a step that differences a distance."""


def corners(axes: Array) -> Array:
    """Of the unit cube along the marked axes, as rows of booleans. Above three axes, eight that cover them evenly."""
    bits = np.cumsum(axes) - 1
    return (np.arange(2 ** min(int(axes.sum()), 3))[:, None] >> bits % 3 & 1).astype(bool) & axes


@dataclass(frozen=True)
class Cells:
    """They are halved along the marked `axes`, and may be flat. With a `surface`, they stand for the part of it in them."""

    lo: Array
    hi: Array
    axes: Array
    surface: Shape | None = None

    def __len__(self) -> int:
        return len(self.lo)

    def __getitem__(self, keep: Array | slice) -> Cells:
        return replace(self, lo=self.lo[keep], hi=self.hi[keep])

    @staticmethod
    def join(parts: Sequence[Cells]) -> Cells:
        return replace(
            parts[0], lo=np.vstack([each.lo for each in parts]), hi=np.vstack([each.hi for each in parts])
        )

    def can_halve(self, region: Region) -> Array:
        thinnest = _THINNEST * np.spacing(np.maximum(np.abs(region.lo), np.abs(region.hi)))
        return np.asarray((self.axes & (self.hi - self.lo > thinnest)).any(axis=1))

    def halved(self, axis: int) -> tuple[Cells, Array]:
        """The halves, and the cell that each came from."""
        middle = (self.lo[:, axis] + self.hi[:, axis]) / 2
        wide = np.flatnonzero((self.lo[:, axis] < middle) & (middle < self.hi[:, axis]))
        origins = np.append(np.arange(len(self)), wide)
        halves = self[origins]
        halves.hi[wide, axis] = halves.lo[len(self) :, axis] = middle[wide]
        if self.surface is None:
            return halves, origins
        lo, hi = (each[:, : len(self.surface.lo)] for each in (halves.lo, halves.hi))
        touches = np.abs(self.surface.distance((lo + hi) / 2)) <= np.linalg.norm(hi - lo, axis=1) / 2
        return halves[touches], origins[touches]

    def in_space(self, dim: int) -> Cells:
        """Their shadows on the first coordinates."""
        return Cells(self.lo[:, :dim], self.hi[:, :dim], self.axes[:dim], self.surface)

    @property
    def feature_widths(self) -> Array:
        """Infinite along an axis that was not searched, or in which they are flat."""
        return np.where(self.axes & (self.hi > self.lo), self.hi - self.lo, np.inf)

    def middles(self) -> Cells:
        """Half as wide, about the same centres."""
        margins = self.axes * (self.hi - self.lo) / 4
        return replace(self, lo=self.lo + margins, hi=self.hi - margins)

    def overlaps(self, lo: Array, hi: Array) -> tuple[Array, Array]:
        """The pairs of a cell and one of the given boxes that meet."""
        meets = np.ones((len(self), len(lo)), dtype=bool)
        for start, stop, least, most in zip(self.lo.T, self.hi.T, lo.T, hi.T, strict=True):
            shared = np.minimum(stop[:, None], most) - np.maximum(start[:, None], least)
            meets &= (shared > 0) | (shared == 0) & (start == stop)[:, None]
        cells, boxes = np.nonzero(meets)
        return cells, boxes

    def probes(self, region: Region) -> Array:
        """Of shape (cells, probes, coordinates): the centre, and points near the corners."""
        fractions = np.vstack(
            [np.full(len(self.axes), 0.5), np.where(corners(self.axes), 1 - _INSET, _INSET)]
        )
        points = self.lo[:, None] + np.where(self.axes, fractions, _OFF_CENTRE) * (self.hi - self.lo)[:, None]
        if self.surface is not None:
            space, distance = points[:, :, : region.shape_dim], self.surface.distance
            flat, steps = space.reshape(-1, region.shape_dim), _SLOPE_STEP * region.slack[: region.shape_dim]
            for _ in range(2):  # the second step mends the rounding of the first one's direction
                slopes = np.column_stack(
                    [distance(flat + each) - distance(flat - each) for each in np.diag(steps)]
                )
                flat = flat - distance(flat)[:, None] * slopes / (2 * steps)
            space[:] = flat.reshape(space.shape)
        return points


def cells_on_surface(region: Region, shape: Shape, axes: Array) -> Cells:
    """The sides of a box, or one cell around any other shape."""
    dim = region.shape_dim
    lo, hi = region.lo.copy(), region.hi.copy()
    lo[:dim], hi[:dim] = np.maximum(shape.lo, lo[:dim]), np.minimum(shape.hi, hi[:dim])
    if not isinstance(shape, Box):
        return Cells(lo[None], hi[None], axes | (np.arange(region.dim) < dim), shape)
    across = np.eye(dim, region.dim, dtype=bool)
    return Cells(
        np.vstack([np.tile(lo, (dim, 1)), np.where(across, hi, lo)]),
        np.vstack([np.where(across, lo, hi), np.tile(hi, (dim, 1))]),
        axes,
    )
