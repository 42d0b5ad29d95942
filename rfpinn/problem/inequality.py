"""The shape in which an inequality holds, within the domain."""

from __future__ import annotations

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.expression import Expr, walk
from rfpinn.formula.intervals import Bounds
from rfpinn.formula.program import evaluate
from rfpinn.geometry.region import Region
from rfpinn.geometry.shapes import Seam, Shape
from rfpinn.geometry.shapes.box import Box
from rfpinn.geometry.surfaces import Surfaces
from rfpinn.problem.interfaces import aligned_axis, find_breaks, switches
from rfpinn.problem.level_sets import FormulaLevel, cover, outline

_SKIN = 1e-4
"""Of the domain: this near the surface, its tangent plane gives the distance. Further off, a lower bound does."""
_PROJECTIONS = 6
"""Steps of Newton's method from a cell of the cover to the surface."""


class Inequality(Shape):
    def __init__(self, test: Expr, domain: Box) -> None:
        self.test, self.domain, bounds = test, domain, Bounds(test)
        lo, hi = domain.lo, domain.hi
        self._diagonal = float(np.linalg.norm(hi - lo))
        self._rim = cover(lo, hi, lambda least, most: np.not_equal(*bounds.over(least, most)))
        body = cover(lo, hi, lambda least, most: bounds.over(least, most)[1] > 0)
        centers = np.vstack([body.lo + body.hi, self._rim.lo + self._rim.hi]) / 2
        self.is_empty = not evaluate(test, centers).any()
        self.lo, self.hi = body.lo.min(axis=0, initial=np.inf), body.hi.max(axis=0, initial=-np.inf)
        if self.is_empty:
            return
        self._levels = {
            each: FormulaLevel(each.args[0] - each.args[1], lo, hi)
            for each in walk([test])
            if each.op in ("lt", "le")
        }
        self._steepest = {
            each: np.nan_to_num(np.linalg.norm(level.gradient(centers), axis=1), posinf=0).max() or 1.0
            for each, level in self._levels.items()
        }
        self._frame, widths = Box(self.lo, self.hi), self._rim.hi - self._rim.lo
        self._rim_area = float((widths.prod(axis=1) / widths.mean(axis=1)).sum())
        self.log_area = float(np.log(self._rim_area + np.exp(self._frame.log_area)))
        self._outlines = [
            outline(each, lo, hi) for each in dict.fromkeys(switches([test])) if aligned_axis(each) is None
        ]

    def _nearest(self, test: Expr, points: Array) -> tuple[Array, Array]:
        """The distance from where a test holds, and the normal there."""
        if test.op in ("and", "or"):
            (first, normals), (second, others) = (self._nearest(each, points) for each in test.args)
            is_first = first >= second if test.op == "and" else first <= second
            return np.where(is_first, first, second), np.where(is_first[:, None], normals, others)
        value, gradient = self._levels[test].value(points), self._levels[test].gradient(points)
        slope = np.linalg.norm(gradient, axis=1)
        with np.errstate(all="ignore"):
            size = np.fmin(
                np.abs(value) / slope, np.abs(value) / self._steepest[test] + _SKIN * self._diagonal
            )
            # Where the formula is not defined, the test fails.
            return np.nan_to_num(np.sign(value) * size, nan=self._diagonal), np.nan_to_num(
                gradient / slope[:, None]
            )

    def distance(self, points: Array) -> Array:
        return np.maximum(self._nearest(self.test, points)[0], self.domain.distance(points))

    def surface(self, unit: Array) -> tuple[Array, Array]:
        """Some points miss the surface, as those on the sides of its frame mostly do. The geometry rejects them."""
        share = self._rim_area / np.exp(self.log_area)
        on_rim, unit = unit[:, 0] < share, unit.copy()
        unit[:, 0] = np.where(
            on_rim, unit[:, 0] / (share or 1) * len(self._rim), (unit[:, 0] - share) / (1 - share)
        )
        cells, unit[on_rim, 0] = self._rim[unit[on_rim, 0].astype(int)], unit[on_rim, 0] % 1
        points, normals = self._frame.surface(unit)
        near = cells.lo + unit[on_rim] * (cells.hi - cells.lo)
        for _ in range(_PROJECTIONS):
            distances, normals[on_rim] = self._nearest(self.test, near)
            near = near - distances[:, None] * normals[on_rim]
        points[on_rim] = near
        return points, normals

    def seams(self) -> list[Seam]:
        breaks = find_breaks([self.test], Region({"domain": self.domain}, "domain", None))
        flat = [
            Seam.across(axis, level, self.lo, self.hi) for axis, levels in breaks.items() for level in levels
        ]
        return [*self.domain.seams(), *flat, *(seam for _, seams in self._outlines for seam in seams)]

    def surfaces(self) -> Surfaces:
        return Surfaces.join(len(self.lo), [surfaces for surfaces, _ in self._outlines])
