"""Surfaces on which any smooth function vanishes. What is a formula for a quadric is a search here."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from rfpinn.arrays import Array

_SAMPLES = 17
"""On each line. Boxes are halved until a function turns at most once along it, so these need only bracket its roots."""
_TURNING_ROUNDS, _TURNING_SHRINK = 4, 0.1
"""Parabolas through ever closer points. A turning value is right to the square of its place's error."""
_ROOT_ACCURACY, _MOST_ROOT_STEPS = 1e-14, 60
_PROBES = 7
"""Along each axis, to see whether a function turns or nears zero at all."""


class LevelFunction(Protocol):
    """Of the spatial coordinates. It vanishes only between `lo` and `hi`."""

    lo: Array
    hi: Array

    def value(self, points: Array) -> Array: ...

    def gradient(self, points: Array) -> Array: ...

    def may_vanish(self, lo: Array, hi: Array) -> bool: ...

    def is_simple(self, lo: Array, hi: Array) -> bool:
        """Whether, in a box, it rises or falls all along some axis."""


@dataclass(frozen=True)
class Level:
    """In coordinates that scale a box to [-1, 1]. A shadow has no gradient."""

    dim: int
    value: Callable[[Array], Array]
    gradient: Callable[[Array], Array] | None = None
    is_grazing: bool = False

    @staticmethod
    def within(function: LevelFunction, lo: Array, hi: Array) -> Level:
        """Axes along which the box is flat are dropped."""
        free, center, half, own = lo < hi, (lo + hi) / 2, (hi - lo) / 2, len(function.lo)
        stretch = np.diag(half)[free][:, :own]
        return Level(
            int(free.sum()),
            lambda local: function.value(center[:own] + local @ stretch),
            lambda local: function.gradient(center[:own] + local @ stretch) @ stretch.T,
        )

    def mapped(self, matrix: Array) -> Level:
        """In coordinates whose rows, times the matrix, are the present ones."""
        value, gradient = self.value, self.gradient
        assert gradient is not None
        return Level(
            self.dim, lambda local: value(local @ matrix), lambda local: gradient(local @ matrix) @ matrix.T
        )

    def _along(self, bases: Array, heights: Array) -> Array:
        """At a row of heights on each line."""
        points = np.column_stack([np.repeat(bases, heights.shape[1], axis=0), heights.ravel()])
        return self.value(points).reshape(heights.shape)

    def _turning(self, bases: Array) -> tuple[Array, Array]:
        """Heights on each line, of which the last two are where it is least and greatest; and its values there."""
        heights = np.tile(np.linspace(-1, 1, _SAMPLES), (len(bases), 1))
        values, step = self._along(bases, heights), 2 / (_SAMPLES - 1)
        signs = np.array([1, -1])
        best = heights[0, np.argmin(np.nan_to_num(values[:, None] * signs[:, None], nan=np.inf), axis=2)]
        for _ in range(_TURNING_ROUNDS):
            middle = np.clip(best, step - 1, 1 - step)
            around = self._along(bases, np.hstack([middle - step, middle, middle + step])).reshape(-1, 3, 2)
            below, at, above = (around * signs).swapaxes(0, 1)
            bend = below - 2 * at + above
            shift = np.divide(below - above, 2 * bend, out=np.zeros_like(bend), where=bend > 0)
            best = np.where(bend > 0, np.clip(middle + step * np.clip(shift, -2, 2), -1, 1), best)
            step *= _TURNING_SHRINK
        return np.hstack([heights, best]), np.hstack([values, self._along(bases, best)])

    def crossings(self, bases: Array) -> Array:
        """Of shape (lines, most crossings), padded with NaN."""
        heights, values = self._turning(bases)
        order = np.argsort(heights, axis=1)
        heights, values = (np.take_along_axis(each, order, axis=1) for each in (heights, values))
        changes = ((values[:, 1:] < 0) != (values[:, :-1] < 0)) & np.isfinite(values[:, 1:] - values[:, :-1])
        found = np.full((len(bases), changes.sum(axis=1).max(initial=0)), np.nan)
        lines, places = np.nonzero(changes)
        ends = np.array([places, places + 1])
        found[lines, np.cumsum(changes, axis=1)[lines, places] - 1] = self._roots(
            bases[lines], heights[lines, ends], values[lines, ends]
        )
        return found

    def _roots(self, bases: Array, heights: Array, values: Array) -> Array:
        """By the Illinois method, from a bracket on each line. SciPy's finders cost far more than these few steps."""
        roots, lines, (far, near), (far_value, value) = (
            heights[1].copy(),
            np.arange(len(bases)),
            heights,
            values,
        )
        for _ in range(_MOST_ROOT_STEPS):
            if not len(lines):
                break
            roots[lines] = height = near - value * (near - far) / (value - far_value)
            found = self._along(bases[lines], height[:, None])[:, 0]
            has_passed = (found < 0) != (value < 0)
            far, far_value = np.where(has_passed, near, far), np.where(has_passed, value, far_value / 2)
            is_open = (np.abs(height - near) > _ROOT_ACCURACY) & (np.abs(found) > 0)
            lines, far, far_value, near, value = (
                each[is_open] for each in (lines, far, far_value, height, found)
            )
        return roots

    def _probes(self) -> Array:
        return np.indices((_PROBES,) * self.dim).reshape(self.dim, -1).T * 2 / (_PROBES - 1) - 1

    def _at_end(self, side: float, bases: Array) -> Array:
        return self._along(bases, np.full((len(bases), 1), side))[:, 0]

    def _at_turn(self, which: int, bases: Array) -> Array:
        return self._turning(bases)[1][:, which]

    def shadows(self) -> list[Level]:
        """In one dimension less: where it leaves through either end of the lines, and where it grazes them."""
        found = [Level(self.dim - 1, partial(self._at_end, side)) for side in (-1.0, 1.0)]
        rises = np.diff(self.value(self._probes()).reshape(-1, _PROBES), axis=1)
        if not ((rises >= 0).all() or (rises <= 0).all()):
            found += [
                Level(self.dim - 1, partial(self._at_turn, which), is_grazing=True) for which in (-2, -1)
            ]
        return [each for each in found if each.nears_zero()]

    def meeting(self, crossings: Callable[[Array], Array]) -> Level:
        """The shadow of the curve on which it meets another surface, which has these crossings."""

        def product(bases: Array) -> Array:
            heights = crossings(bases)
            values = np.where(np.isnan(heights), 1.0, self._along(bases, np.nan_to_num(heights)))
            return np.where(np.isnan(heights).all(axis=1), np.nan, values.prod(axis=1))

        return Level(self.dim - 1, product)

    def nears_zero(self) -> bool:
        values = self.value(self._probes())
        values = values[np.isfinite(values)]
        return bool(len(values)) and np.abs(values).min() <= np.ptp(values) / 2

    def slopes(self) -> Array:
        """By axis, how squarely lines along it cross the surface, where that is worst."""
        assert self.gradient is not None
        probes = self._probes()
        gradients = np.nan_to_num(self.gradient(probes))
        lengths = np.linalg.norm(gradients, axis=1, keepdims=True) + np.finfo(float).tiny
        nearest = np.argsort(np.abs(self.value(probes)) / lengths[:, 0])[: _PROBES ** (self.dim - 1)]
        normals = (gradients / lengths)[nearest]
        return np.maximum(
            np.abs(normals.mean(axis=0)) - normals.std(axis=0), np.abs(normals).mean(axis=0) / _PROBES
        )
