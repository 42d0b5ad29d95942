"""All the surfaces that do not lie along the coordinates, be they quadrics or any level sets."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rfpinn.arrays import Array
from rfpinn.geometry.levels import Level, LevelFunction
from rfpinn.geometry.quadrics import Quadrics

STEEP = 1e-3
"""A plane whose normal has a smaller share along the lines is integrated along another axis."""


@dataclass(frozen=True)
class Surfaces:
    quadrics: Quadrics
    functions: Sequence[LevelFunction] = ()

    def __len__(self) -> int:
        return len(self.quadrics) + len(self.functions)

    @staticmethod
    def join(dim: int, parts: Iterable[Surfaces]) -> Surfaces:
        """The pieces of different parts get different numbers."""
        quadrics, functions, first = [Quadrics.none(dim)], list[LevelFunction](), 0
        for each in parts:
            quadrics.append(replace(each.quadrics, shapes=each.quadrics.shapes + first))
            functions += each.functions
            first += int(each.quadrics.shapes.max(initial=0)) + 1
        return Surfaces(Quadrics.join(quadrics), functions)

    def extruded(self, lo: Array, hi: Array) -> Surfaces:
        return Surfaces(self.quadrics.extruded(lo, hi), self.functions)

    def bounds(self) -> tuple[Array, Array]:
        """Of each, as rows. They must not have been extruded."""
        return (
            np.vstack([self.quadrics.lo, *(each.lo for each in self.functions)]),
            np.vstack([self.quadrics.hi, *(each.hi for each in self.functions)]),
        )

    def may_cut(self, lo: Array, hi: Array) -> Array:
        """For many boxes at once, a quick test that errs toward yes."""
        found = np.zeros(len(lo), dtype=bool)
        ends = [
            *zip(self.quadrics.lo, self.quadrics.hi, strict=True),
            *((each.lo, each.hi) for each in self.functions),
        ]
        for least, most in ends:
            found |= ((least < hi[:, : len(least)]) & (lo[:, : len(most)] < most)).all(axis=1)
        return found

    def functions_in(self, lo: Array, hi: Array) -> list[LevelFunction]:
        return [each for each in self.functions if each.may_vanish(lo[: len(each.lo)], hi[: len(each.lo)])]

    def within(self, lo: Array, hi: Array) -> Pieces:
        levels = [Level.within(each, lo, hi) for each in self.functions_in(lo, hi)] if (lo < hi).any() else []
        return Pieces(self.quadrics.within(lo, hi), levels)


@dataclass(frozen=True)
class Pieces:
    """Those that may pass through one box, in coordinates that scale it to [-1, 1]. The quadrics count first."""

    quadrics: Quadrics
    levels: list[Level]

    def __len__(self) -> int:
        return len(self.quadrics) + len(self.levels)

    def __add__(self, other: Pieces) -> Pieces:
        return Pieces(Quadrics.join([self.quadrics, other.quadrics]), self.levels + other.levels)

    @property
    def grazing(self) -> Array:
        return np.append(self.quadrics.grazing, [each.is_grazing for each in self.levels]).astype(bool)

    @property
    def is_curved(self) -> bool:
        return bool(self.levels or self.quadrics.matrices[:, 1:, 1:].any())

    @property
    def involved(self) -> Array:
        """The axes along which some piece changes."""
        return np.any(self.quadrics.matrices[:, 1:] != 0, axis=(0, 2)) | bool(self.levels)

    def best_axes(self) -> tuple[int, Array]:
        """The axis that crosses the pieces most squarely; and for each piece, that one unless it all but misses."""
        matrices, of_levels = np.abs(self.quadrics.matrices), [each.slopes() for each in self.levels]
        at_middle = np.vstack([matrices[:, 0, 1:] + STEEP * matrices[:, 1:, 1:].max(axis=2), *of_levels])
        main = int(
            (at_middle / np.maximum(at_middle.max(axis=1, keepdims=True), np.finfo(float).tiny))
            .sum(axis=0)
            .argmax()
        )
        slopes = np.vstack([matrices[:, 1:].max(axis=2), *of_levels])
        return main, np.where(slopes[:, main] > STEEP * slopes.max(axis=1), main, slopes.argmax(axis=1))

    def reordered(self, axes: list[int]) -> Pieces:
        return Pieces(
            self.quadrics.reordered(axes), [each.mapped(np.eye(len(axes))[axes]) for each in self.levels]
        )

    def stretched(self, axis: int, factor: float) -> Pieces:
        """For the same box, so many times as long."""
        quadrics = self.quadrics
        factors = np.where(np.arange(quadrics.lo.shape[1]) == axis, factor, 1.0)
        matrices = quadrics.matrices * np.outer([1, *factors], [1, *factors])
        return Pieces(
            replace(quadrics, matrices=matrices, lo=quadrics.lo / factors, hi=quadrics.hi / factors),
            [each.mapped(np.diag(factors)) for each in self.levels],
        )

    def gradients(self, which: Array, points: Array) -> Array:
        found, count = np.empty(points.shape), len(self.quadrics)
        found[which < count] = self.quadrics.gradients(which[which < count], points[which < count])
        for index, level in enumerate(self.levels, count):
            assert level.gradient is not None
            found[which == index] = level.gradient(points[which == index])
        return found

    def crossings(self, bases: Array) -> Array:
        """Where lines along the last axis meet each piece: of shape (lines, crossings, pieces), and NaN for a miss."""
        parts = [self.quadrics.crossings(bases), *(each.crossings(bases)[:, :, None] for each in self.levels)]
        if len(parts) == 1:
            return parts[0]
        most = max(each.shape[1] for each in parts)
        padded = [
            np.pad(each, ((0, 0), (0, most - each.shape[1]), (0, 0)), constant_values=np.nan)
            for each in parts
        ]
        return np.concatenate(padded, axis=2)

    def shadows(self) -> Pieces:
        """In one dimension less: wherever the crossings of lines along the last axis appear, vanish or swap."""
        quadrics, levels = self.quadrics, [shadow for each in self.levels for shadow in each.shadows()]
        for index, level in enumerate(self.levels):
            if level.gradient is not None:  # the meetings of shadows would cost far more than they gain
                others = [each.crossings for each in self.levels[:index]]
                others += [partial(_crossings_of, quadrics, each) for each in range(len(quadrics))]
                levels += [level.meeting(each) for each in others]
        return Pieces(
            quadrics.shadows() if len(quadrics) else Quadrics.none(quadrics.lo.shape[1] - 1), levels
        )


def _crossings_of(quadrics: Quadrics, index: int, bases: Array) -> Array:
    return quadrics.crossings(bases)[:, :, index]
