"""The surface on which a formula of the spatial coordinates changes sign."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.calculus import smooth_derivative
from rfpinn.formula.expression import Expr, Function, walk
from rfpinn.formula.intervals import Bounds
from rfpinn.formula.program import Program
from rfpinn.geometry.cells import Cells
from rfpinn.geometry.quadrics import Quadrics
from rfpinn.geometry.shapes import Seam, Shape
from rfpinn.geometry.shapes.ball import seams_around
from rfpinn.geometry.surfaces import Surfaces

MOST_TILED = 3
"""Spatial coordinates in which boxes can follow a surface."""
_ENOUGH_CELLS, _MOST_HALVINGS = 2048, 30
"""Cells that cover a surface show its extent to about a hundredth, however small it is."""
_MARGIN = 1e-6
"""Of the extent, so that a surface does not end on its own bounds."""


@dataclass(frozen=True)
class Distance(Function):
    """From a shape's surface, and negative inside it."""

    shape: Shape
    name: str

    def __call__(self, *args: Any) -> Any:
        points = np.stack(np.broadcast_arrays(*args), axis=-1)
        return self.shape.distance(points.reshape(-1, len(args))).reshape(points.shape[:-1])

    def bounds(self, *args: tuple[Any, Any]) -> tuple[Any, Any]:
        middle, reach = (
            self(*((lo + hi) / 2 for lo, hi in args)),
            np.sqrt(sum((hi - lo) ** 2 for lo, hi in args)) / 2,
        )
        return middle - reach, middle + reach


def cover(lo: Array, hi: Array, is_kept: Callable[[Array, Array], Array]) -> Cells:
    """Equal cells in a box, halved for as long as those that are kept stay few."""
    cells = Cells(lo[None], hi[None], np.ones(len(lo), dtype=bool))
    for _ in range(_MOST_HALVINGS):
        if not 0 < len(cells) < _ENOUGH_CELLS:
            break
        for axis in range(len(lo)):
            cells = cells.halved(axis)[0]
        cells = cells[is_kept(cells.lo, cells.hi)]
    return cells


class FormulaLevel:
    """Within the box from `lo` to `hi`, which then shrinks to its zeros."""

    def __init__(self, formula: Expr, lo: Array, hi: Array) -> None:
        self.formula, self.slopes = formula, [smooth_derivative(formula, axis) for axis in range(len(lo))]
        self._value, self._gradient = Program([formula]), Program(self.slopes)
        self._bounds, self._slope_bounds = Bounds(formula), [Bounds(each) for each in self.slopes]
        self.cells = cover(lo, hi, self._straddles)
        margin = _MARGIN * (hi - lo)
        self.lo = self.cells.lo.min(axis=0, initial=np.inf) - margin
        self.hi = self.cells.hi.max(axis=0, initial=-np.inf) + margin

    def _straddles(self, lo: Array, hi: Array) -> Array:
        low, high = self._bounds.over(lo, hi)
        return (low <= 0) & (high >= 0)

    def value(self, points: Array) -> Array:
        return self._value.run(self._value.bind(points), {})[0] + np.zeros(len(points))

    def gradient(self, points: Array) -> Array:
        slopes = self._gradient.run(self._gradient.bind(points), {})
        return np.column_stack([each + np.zeros(len(points)) for each in slopes])

    def may_vanish(self, lo: Array, hi: Array) -> bool:
        return bool(((self.cells.lo <= hi) & (lo <= self.cells.hi)).all(axis=1).any())

    def is_simple(self, lo: Array, hi: Array) -> bool:
        near = self.cells[self.cells.overlaps(lo[None], hi[None])[0]]
        ranges = (each.over(np.maximum(near.lo, lo), np.minimum(near.hi, hi)) for each in self._slope_bounds)
        return any((low > 0).all() or (high < 0).all() for low, high in ranges)


def outline(switch: Expr, lo: Array, hi: Array) -> tuple[Surfaces, list[Seam]]:
    """Within a box: the surface, and the planes along which boxes should meet around it."""
    if switch.op == "given" and isinstance(switch.value, Distance):
        return switch.value.shape.surfaces(), switch.value.shape.seams()
    level, dim = FormulaLevel(_squared(switch), lo, hi), len(lo)
    if not len(level.cells):
        return Surfaces(Quadrics.none(dim)), []
    middle, radii = (level.lo + level.hi) / 2, (level.hi - level.lo) / 2
    curvature = _curvature(level.formula, dim)
    if curvature is None:
        surfaces = Surfaces(Quadrics.none(dim), [level])
    else:
        matrix = np.pad(curvature / 2, (1, 0))
        matrix[0, 0] = level.value(middle[None])[0]
        matrix[0, 1:] = matrix[1:, 0] = level.gradient(middle[None])[0] / 2
        surfaces = Surfaces(Quadrics.of_shape(matrix[None], middle[None], level.lo[None], level.hi[None]))
    closed = {
        axis: radii[axis] for axis in range(dim) if lo[axis] < level.lo[axis] or level.hi[axis] < hi[axis]
    }
    is_flat = curvature is not None and not curvature.any()
    return surfaces, [] if is_flat else seams_around(middle, closed, level.lo, level.hi)


def is_plain(switch: Expr, dim: int) -> bool:
    """Whether its surface needs no search."""
    if switch.op == "given":
        return isinstance(switch.value, Distance)
    return _curvature(_squared(switch), dim) is not None


def _curvature(formula: Expr, dim: int) -> Array | None:
    """The second derivatives, if the formula is a quadratic."""
    if any(each.op not in ("const", "coord", "add", "sub", "mul", "div", "pow") for each in walk([formula])):
        return None
    second = [
        smooth_derivative(smooth_derivative(formula, row), column)
        for row in range(dim)
        for column in range(dim)
    ]
    if any(each.op != "const" for each in second):
        return None
    return np.reshape([each.value for each in second], (dim, dim))


def _squared(switch: Expr) -> Expr:
    """A root less a radius vanishes where their squares do."""
    if switch.op == "sub" and {each.op for each in switch.args} == {"sqrt", "const"}:
        root, radius = sorted(switch.args, key=lambda each: each.op == "const")
        if radius.value > 0:
            return root.args[0] - radius.value**2
    return switch
