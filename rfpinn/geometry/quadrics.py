"""Curved and slanted surfaces as zeros of quadratic forms, and their shadows along an axis."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from rfpinn.arrays import Array

NEGLIGIBLE = 1e-12
"""Of a coefficient or a length, in a box scaled to [-1, 1]: no more than accumulated rounding."""


@dataclass(frozen=True)
class Quadrics:
    """Pieces of surfaces: where (1, x - origin) M (1, x - origin) vanishes, between `lo` and `hi`."""

    matrices: Array
    origins: Array
    lo: Array
    hi: Array
    shapes: Array
    """Pieces with the same number belong to one shape, and meet only at their ends."""
    grazing: Array
    """Whether a piece is the silhouette of a curved surface, beside which heights vary as a square root."""

    def __len__(self) -> int:
        return len(self.matrices)

    def __getitem__(self, keep: Array) -> Quadrics:
        return Quadrics(*(getattr(self, each.name)[keep] for each in fields(self)))

    @staticmethod
    def of_shape(matrices: Array, origins: Array, lo: Array, hi: Array) -> Quadrics:
        count = len(matrices)
        return Quadrics(matrices, origins, lo, hi, np.zeros(count, dtype=int), np.zeros(count, dtype=bool))

    @staticmethod
    def none(dim: int) -> Quadrics:
        return Quadrics.of_shape(np.zeros((0, dim + 1, dim + 1)), *np.zeros((3, 0, dim)))

    @staticmethod
    def join(parts: Sequence[Quadrics]) -> Quadrics:
        return Quadrics(
            *(np.concatenate([getattr(part, each.name) for part in parts]) for each in fields(Quadrics))
        )

    def extruded(self, lo: Array, hi: Array) -> Quadrics:
        """The same surfaces, drawn out along further axes from `lo` to `hi`."""
        more, count = len(lo), len(self)
        return replace(
            self,
            matrices=np.pad(self.matrices, ((0, 0), (0, more), (0, more))),
            origins=np.pad(self.origins, ((0, 0), (0, more))),
            lo=np.hstack([self.lo, np.tile(lo, (count, 1))]),
            hi=np.hstack([self.hi, np.tile(hi, (count, 1))]),
        )

    def within(self, lo: Array, hi: Array) -> Quadrics:
        """The pieces that may pass through a box, in coordinates that scale it to [-1, 1].

        Axes along which the box is flat are dropped.
        """
        free = lo < hi
        overlap = np.where(free, (self.lo < hi) & (lo < self.hi), (self.lo <= hi) & (lo <= self.hi))
        near = self[np.flatnonzero(overlap.all(axis=1))]
        center, half, count = (lo + hi) / 2, (hi - lo) / 2, len(near)
        change = np.tile(np.diag([1.0, *half])[:, [True, *free]], (count, 1, 1))
        change[:, 1:, 0] = center - near.origins
        blur = 4 * np.spacing(np.abs(center) + half)  # or a piece could miss its own end
        local = replace(
            near,
            matrices=_normalised(change.swapaxes(1, 2) @ near.matrices @ change),
            origins=np.zeros((count, free.sum())),
            lo=(near.lo - center - blur)[:, free] / half[free],
            hi=(near.hi - center + blur)[:, free] / half[free],
        )
        return local[local._may_vanish()]

    def _may_vanish(self) -> Array:
        """Whether each form changes sign in [-1, 1]: exact for planes and spheres, and cautious otherwise."""
        constant, slopes, curvature = (
            self.matrices[:, 0, 0],
            self.matrices[:, 0, 1:],
            self.matrices[:, 1:, 1:],
        )
        diagonal = np.einsum("kii->ki", curvature)
        mixed = np.abs(curvature).sum(axis=(1, 2)) - np.abs(diagonal).sum(axis=1)
        turning = np.clip(-slopes / np.where(diagonal == 0, 1.0, diagonal), -1, 1)
        extremes = np.array([(diagonal * at + 2 * slopes) * at for at in (-1, turning, 1)])
        least = constant + extremes.min(axis=0).sum(axis=1) - mixed
        most = constant + extremes.max(axis=0).sum(axis=1) + mixed
        return (least < -NEGLIGIBLE) & (most > NEGLIGIBLE)

    def reordered(self, axes: Sequence[int]) -> Quadrics:
        rows = np.array([0, *(axis + 1 for axis in axes)])
        return replace(
            self, matrices=self.matrices[:, rows[:, None], rows], lo=self.lo[:, axes], hi=self.hi[:, axes]
        )

    def gradients(self, which: Array, points: Array) -> Array:
        matrices = self.matrices[which]
        return matrices[:, 0, 1:] + np.einsum("pij,pj->pi", matrices[:, 1:, 1:], points)

    def crossings(self, bases: Array) -> Array:
        """Where lines along the last axis meet each piece: of shape (lines, 2, pieces), and NaN for a miss."""
        padded = np.column_stack([np.ones(len(bases)), bases])
        a = self.matrices[:, -1, -1]
        b = padded @ self.matrices[:, -1, :-1].T
        c = ((padded @ self.matrices[:, :-1, :-1]) * padded).sum(axis=2).T
        with np.errstate(all="ignore"):
            large = -b - np.copysign(np.sqrt(b * b - a * c), b)  # this root suffers no cancellation
            roots = np.stack([large / a, c / large], axis=1)
        lo, hi = self.lo - NEGLIGIBLE, self.hi + NEGLIGIBLE
        over = np.all((lo[:, :-1] <= bases[:, None]) & (bases[:, None] <= hi[:, :-1]), axis=2)
        return np.where(over[:, None] & (lo[:, -1] <= roots) & (roots <= hi[:, -1]), roots, np.nan)

    def shadows(self) -> Quadrics:
        """In one dimension less: wherever the crossings of lines along the last axis appear, vanish or swap."""
        a, b, c = self.matrices[:, -1, -1], self.matrices[:, -1, :-1], self.matrices[:, :-1, :-1]
        upright = np.abs(self.matrices[:, -1]).max(axis=1, initial=0) <= NEGLIGIBLE
        below = replace(
            self, matrices=c, origins=self.origins[:, :-1], lo=self.lo[:, :-1], hi=self.hi[:, :-1]
        )
        parts = [below[upright]]
        for side in (-1.0, 1.0):
            exits = ~upright & (self.lo[:, -1] <= side) & (side <= self.hi[:, -1])
            level = np.zeros_like(b)
            level[:, 0] = side
            parts.append(replace(below, matrices=_substituted(self.matrices, level))[exits])
        silhouettes = b[:, :, None] * b[:, None] - a[:, None, None] * c
        curved = np.abs(a) > NEGLIGIBLE
        parts.append(replace(below, matrices=silhouettes, grazing=curved)[curved])
        if np.ptp(self.shapes) > 0:
            parts.append(self[~upright]._meetings())
        found = Quadrics.join(parts)
        found = replace(found, matrices=_normalised(found.matrices))
        return found[found.grazing | found._may_vanish()]

    def _meetings(self) -> Quadrics:
        """The shadows of the curves on which pieces of different shapes meet.

        Two planes or spheres meet in a plane. Any other meeting is left out, which costs only some accuracy.
        """
        first, second = np.nonzero(np.triu(self.shapes[:, None] != self.shapes))
        lo, hi = np.maximum(self.lo[first], self.lo[second]), np.minimum(self.hi[first], self.hi[second])
        a = self.matrices[:, -1, -1]
        curved = np.where(np.abs(a[first]) >= np.abs(a[second]), first, second)
        other = first + second - curved
        ratio = a[other] / np.where(a[curved] == 0, 1.0, a[curved])
        planes = self.matrices[other] - ratio[:, None, None] * self.matrices[curved]
        flat = np.abs(planes[:, 1:, 1:]).max(axis=(1, 2), initial=0) <= NEGLIGIBLE
        tilt = 2 * planes[:, 0, -1]
        upright = np.abs(tilt) <= NEGLIGIBLE
        level = (
            -np.column_stack([planes[:, 0, 0], 2 * planes[:, 0, 1:-1]])
            / np.where(upright, 1.0, tilt)[:, None]
        )
        matrices = np.where(
            upright[:, None, None], planes[:, :-1, :-1], _substituted(self.matrices[curved], level)
        )
        found = Quadrics.of_shape(matrices, 0 * lo[:, :-1], lo[:, :-1], hi[:, :-1])
        return replace(found, shapes=-1 - np.arange(len(found)))[flat & (lo <= hi).all(axis=1)]


def _substituted(matrices: Array, level: Array) -> Array:
    """The forms with their last coordinate set to `level` times (1, the other coordinates)."""
    cross = matrices[:, -1, :-1, None] * level[:, None]
    square = matrices[:, -1:, -1:] * level[:, :, None] * level[:, None]
    return matrices[:, :-1, :-1] + cross + cross.swapaxes(1, 2) + square


def _normalised(matrices: Array) -> Array:
    sizes = np.abs(matrices).max(axis=(1, 2), keepdims=True, initial=0)
    return matrices / np.where(sizes > 0, sizes, 1.0)
