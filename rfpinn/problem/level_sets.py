"""This module turns a formula φ of the spatial coordinates into the surface φ = 0, along which cells can be cut.

A quadratic φ becomes a quadric, whose intersections with lines are known in closed form. Any other φ becomes
a level-set function whose roots are searched for. Interval arithmetic finds where the surface can lie.
Its result is a *cover*: a set of small, equal boxes, called cells here, whose union holds the surface.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.calculus import smooth_derivative
from rfpinn.formula.expression import Expr, NumericFunction, topological_order
from rfpinn.formula.intervals import FormulaBounds
from rfpinn.formula.program import Program
from rfpinn.geometry.quadrics import Quadrics
from rfpinn.geometry.search_boxes import SearchBoxes
from rfpinn.geometry.shapes import Seam, Shape
from rfpinn.geometry.shapes.ball import seams_around
from rfpinn.geometry.surfaces import Surfaces

MAX_CUT_CELL_DIMENSION = 3
"""Cut cells can follow a surface in at most this many spatial coordinates."""

_TARGET_COVER_CELLS = 2048
"""A cover is refined until it has this many cells. They show a surface's extent to about a hundredth,
however small the surface is."""

_MAX_BISECTIONS = 30
"""A cover is bisected at most this often. That ends the refinement around a point, where the cells stay few."""

_BOUNDS_MARGIN = 1e-6
"""A surface's bounding box is widened by this fraction of the searched box, so that the surface does not touch it."""

_ARITHMETIC_OPERATIONS = ("const", "coord", "add", "sub", "mul", "div", "pow")
"""Only a formula that consists of these operations is examined for being quadratic."""


@dataclass(frozen=True)
class SignedDistance(NumericFunction):
    """A SignedDistance gives formulas the distance from a shape's surface, and is negative inside the shape."""

    shape: Shape
    name: str

    def __call__(self, *args: Any) -> Any:
        points = np.stack(np.broadcast_arrays(*args), axis=-1)
        return self.shape.distance(points.reshape(-1, len(args))).reshape(points.shape[:-1])

    def bounds(self, *args: tuple[Any, Any]) -> tuple[Any, Any]:
        """Return bounds over a box. A distance differs from its value at the centre by half the diagonal at most."""
        at_center = self(*((lo + hi) / 2 for lo, hi in args))
        half_diagonal = np.sqrt(sum((hi - lo) ** 2 for lo, hi in args)) / 2
        return at_center - half_diagonal, at_center + half_diagonal


def is_shape_distance(formula: Expr) -> bool:
    return formula.op == "given" and isinstance(formula.value, SignedDistance)


def cover_with_cells(lo: Array, hi: Array, keep: Callable[[Array, Array], Array]) -> SearchBoxes:
    """Cover a subset of the box [lo, hi] with equal cells, by bisecting along all axes and discarding cells.

    `keep` takes the cells' corners, two arrays of shape (cells, dim), and returns which cells may meet the subset.
    """
    cells = SearchBoxes(lo[None], hi[None], np.ones(len(lo), dtype=bool))
    for _ in range(_MAX_BISECTIONS):
        if not 0 < len(cells) < _TARGET_COVER_CELLS:
            break
        for axis in range(len(lo)):
            cells = cells.halved(axis)[0]
        cells = cells[keep(cells.lo, cells.hi)]
    return cells


class FormulaLevelSet:
    """A FormulaLevelSet is the geometry package's `LevelFunction` for a formula φ within a box.

    Its `cells` cover the zeros of φ in that box, and `lo` and `hi` bound those cells.
    Points have shape (points, dim), in the user's coordinates.
    """

    def __init__(self, formula: Expr, lo: Array, hi: Array) -> None:
        self.formula = formula
        derivatives = [smooth_derivative(formula, axis) for axis in range(len(lo))]
        self._value_program = Program([formula])
        self._gradient_program = Program(derivatives)
        self._value_bounds = FormulaBounds(formula)
        self._derivative_bounds = [FormulaBounds(derivative) for derivative in derivatives]
        self.cells = cover_with_cells(lo, hi, keep=self._bounds_contain_zero)
        margin = _BOUNDS_MARGIN * (hi - lo)
        self.lo = self.cells.lo.min(axis=0, initial=np.inf) - margin
        self.hi = self.cells.hi.max(axis=0, initial=-np.inf) + margin

    def _bounds_contain_zero(self, lo: Array, hi: Array) -> Array:
        lower, upper = self._value_bounds.enclose(lo, hi)
        return (lower <= 0) & (upper >= 0)

    def value(self, points: Array) -> Array:
        """Return φ, with shape (points,)."""
        (values,) = self._value_program.run(self._value_program.bind(points), {})
        return values + np.zeros(len(points))  # A constant comes back as a scalar.

    def gradient(self, points: Array) -> Array:
        """Return ∇φ, with shape (points, dim)."""
        derivatives = self._gradient_program.run(self._gradient_program.bind(points), {})
        return np.column_stack([derivative + np.zeros(len(points)) for derivative in derivatives])

    def may_vanish(self, lo: Array, hi: Array) -> bool:
        """Return whether φ may have a zero in the box [lo, hi]."""
        touches = ((self.cells.lo <= hi) & (lo <= self.cells.hi)).all(axis=1)
        return bool(touches.any())

    def is_simple(self, lo: Array, hi: Array) -> bool:
        """Return whether one partial derivative of φ has the same sign in all of the cover within the box."""
        cells = self.cells[self.cells.overlapping_pairs(lo[None], hi[None])[0]]
        clipped_lo = np.maximum(cells.lo, lo)
        clipped_hi = np.minimum(cells.hi, hi)
        for bounds in self._derivative_bounds:
            lower, upper = bounds.enclose(clipped_lo, clipped_hi)
            if (lower > 0).all() or (upper < 0).all():
                return True
        return False


def surfaces_and_seams(switch: Expr, lo: Array, hi: Array) -> tuple[Surfaces, list[Seam]]:
    """Return a formula's zero set in the box [lo, hi], and the planes along which elements should meet around it."""
    if is_shape_distance(switch):
        shape = switch.value.shape
        return shape.surfaces(), shape.seams()

    dim = len(lo)
    level_set = FormulaLevelSet(_without_square_root(switch), lo, hi)
    if not len(level_set.cells):
        return Surfaces(Quadrics.none(dim)), []

    center = (level_set.lo + level_set.hi) / 2
    hessian = _constant_hessian(level_set.formula, dim)
    if hessian is None:
        surfaces = Surfaces(Quadrics.none(dim), [level_set])
    else:
        surfaces = Surfaces(_as_quadric(level_set, hessian, center))
        if not hessian.any():  # A plane encloses nothing, and needs no seams.
            return surfaces, []

    half_widths = (level_set.hi - level_set.lo) / 2
    ends_inside_box = (lo < level_set.lo) | (level_set.hi < hi)
    radii = {axis: half_widths[axis] for axis in range(dim) if ends_inside_box[axis]}
    return surfaces, seams_around(center, radii, level_set.lo, level_set.hi)


def has_closed_form_surface(switch: Expr, dim: int) -> bool:
    """Return whether the formula's zero set is a named shape's surface or a quadric, and so needs no search."""
    if switch.op == "given":
        return is_shape_distance(switch)
    return _constant_hessian(_without_square_root(switch), dim) is not None


def _as_quadric(level_set: FormulaLevelSet, hessian: Array, center: Array) -> Quadrics:
    """Return the quadric φ(c + d) = (1, d)ᵀ M (1, d) about the centre c.

    Its matrix is M = [[φ, ∇φᵀ/2], [∇φ/2, H/2]], where H is the Hessian and φ and ∇φ are taken at c.
    """
    matrix = np.pad(hessian / 2, (1, 0))
    matrix[0, 0] = level_set.value(center[None])[0]
    matrix[0, 1:] = matrix[1:, 0] = level_set.gradient(center[None])[0] / 2
    return Quadrics.of_shape(matrix[None], center[None], level_set.lo[None], level_set.hi[None])


def _constant_hessian(formula: Expr, dim: int) -> Array | None:
    """Return the Hessian, with shape (dim, dim), if the formula is a polynomial of degree two at most."""
    if any(part.op not in _ARITHMETIC_OPERATIONS for part in topological_order([formula])):
        return None
    second_derivatives = [
        smooth_derivative(smooth_derivative(formula, row), column)
        for row in range(dim)
        for column in range(dim)
    ]
    if any(derivative.op != "const" for derivative in second_derivatives):
        return None
    return np.reshape([derivative.value for derivative in second_derivatives], (dim, dim))


def _without_square_root(switch: Expr) -> Expr:
    """Replace ±(sqrt(g) - r), for a constant r > 0, by g - r². That has the same zeros, and is often quadratic."""
    if switch.op != "sub" or {operand.op for operand in switch.args} != {"sqrt", "const"}:
        return switch
    root, radius = switch.args if switch.args[0].op == "sqrt" else switch.args[::-1]
    return root.args[0] - radius.value**2 if radius.value > 0 else switch
