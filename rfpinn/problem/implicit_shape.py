"""This module defines the shape `formula`: the part of the domain in which an inequality holds.

The inequality may combine comparisons φ < 0 with `and` and `or`. Interval arithmetic gives a cover of the
shape and of its surface by small cells. The signed distance from the surface of one comparison is taken as

    d(x) = sign(φ) min(|φ| / |∇φ|,  |φ| / L + δ),

where L is the largest |∇φ| at the centres of the cells, and δ is a small length. The first term is the
distance from the zero set of φ's linearisation, and is accurate near the surface. The second is roughly a
lower bound on the distance, and takes over far from the surface, where ∇φ may vanish. `and` takes the larger of
two distances, and `or` the smaller.
"""

from __future__ import annotations

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.expression import Expr, topological_order
from rfpinn.formula.intervals import FormulaBounds
from rfpinn.formula.program import evaluate
from rfpinn.geometry.region import Region
from rfpinn.geometry.shapes import Seam, Shape
from rfpinn.geometry.shapes.box import Box
from rfpinn.geometry.surfaces import Surfaces
from rfpinn.problem.breakpoints import aligned_axis, find_breakpoints, switching_functions
from rfpinn.problem.level_sets import FormulaLevelSet, cover_with_cells, surfaces_and_seams

_LINEARISED_LAYER = 1e-4
"""This is δ as a fraction of the domain's diagonal. Within δ of the surface, the linearisation gives the distance."""

_PROJECTION_STEPS = 6
"""This many steps of Newton's method take a point from a cell of the cover onto the surface."""


class ImplicitShape(Shape):
    """An ImplicitShape is the subset of a box on which a predicate of the spatial coordinates is true.

    If `is_empty` is true, the shape is not fully constructed and must be discarded.
    """

    def __init__(self, predicate: Expr, domain: Box) -> None:
        self.predicate = predicate
        self.domain = domain
        self._diagonal = float(np.linalg.norm(domain.hi - domain.lo))

        # Over a cell, the predicate's bounds are (1, 1) if it surely holds, and (0, 1) if it may.
        bounds = FormulaBounds(predicate)
        self._surface_cells = cover_with_cells(
            domain.lo, domain.hi, keep=lambda lo, hi: np.not_equal(*bounds.enclose(lo, hi))
        )
        body_cells = cover_with_cells(domain.lo, domain.hi, keep=lambda lo, hi: bounds.enclose(lo, hi)[1] > 0)
        centers = np.vstack([cells.lo + cells.hi for cells in (body_cells, self._surface_cells)]) / 2
        self.is_empty = not evaluate(predicate, centers).any()
        self.lo = body_cells.lo.min(axis=0, initial=np.inf)
        self.hi = body_cells.hi.max(axis=0, initial=-np.inf)
        if self.is_empty:
            return

        self._level_sets = {
            comparison: FormulaLevelSet(comparison.args[0] - comparison.args[1], domain.lo, domain.hi)
            for comparison in topological_order([predicate])
            if comparison.op in ("lt", "le")
        }
        self._lipschitz_constants = {
            comparison: _largest_gradient(level_set, centers)
            for comparison, level_set in self._level_sets.items()
        }

        # The surface is the zero set, plus those parts of the bounding box where the domain cuts the shape off.
        self._bounding_box = Box(self.lo, self.hi)
        widths = self._surface_cells.hi - self._surface_cells.lo
        self._zero_set_area = float((widths.prod(axis=1) / widths.mean(axis=1)).sum())
        self.log_area = float(np.log(self._zero_set_area + np.exp(self._bounding_box.log_area)))
        self._unaligned_pieces = [
            surfaces_and_seams(switch, domain.lo, domain.hi)
            for switch in dict.fromkeys(switching_functions([predicate]))
            if aligned_axis(switch) is None
        ]

    def distance(self, points: Array) -> Array:
        distances, _ = self._distance_and_normal(self.predicate, points)
        return np.maximum(distances, self.domain.distance(points))

    def _distance_and_normal(self, predicate: Expr, points: Array) -> tuple[Array, Array]:
        """Return the signed distance (points,) from a predicate's set, and the outward normal (points, dim)."""
        if predicate.op in ("and", "or"):
            left, left_normals = self._distance_and_normal(predicate.args[0], points)
            right, right_normals = self._distance_and_normal(predicate.args[1], points)
            use_left = left >= right if predicate.op == "and" else left <= right
            return np.where(use_left, left, right), np.where(use_left[:, None], left_normals, right_normals)

        values = self._level_sets[predicate].value(points)
        gradients = self._level_sets[predicate].gradient(points)
        gradient_norms = np.linalg.norm(gradients, axis=1)
        with np.errstate(all="ignore"):
            near_estimate = np.abs(values) / gradient_norms
            lower_bound = np.abs(values) / self._lipschitz_constants[predicate]
            magnitudes = np.fmin(near_estimate, lower_bound + _LINEARISED_LAYER * self._diagonal)
            # Where the formula is not defined, the inequality fails, so the point is far outside.
            distances = np.nan_to_num(np.sign(values) * magnitudes, nan=self._diagonal)
            normals = np.nan_to_num(gradients / gradient_norms[:, None])
        return distances, normals

    def surface(self, unit: Array) -> tuple[Array, Array]:
        """Map points of the unit cube to the zero set or the bounding box's sides, in proportion to their areas.

        Some points miss the surface, as most of those on the box do. The region rejects them.
        """
        zero_set_share = self._zero_set_area / np.exp(self.log_area)
        on_zero_set = unit[:, 0] < zero_set_share

        # The first coordinate chooses a cell or the box. What remains of it is uniform on [0, 1) again.
        unit = unit.copy()
        unit[:, 0] = np.where(
            on_zero_set,
            unit[:, 0] / (zero_set_share or 1) * len(self._surface_cells),
            (unit[:, 0] - zero_set_share) / (1 - zero_set_share),
        )
        cells = self._surface_cells[unit[on_zero_set, 0].astype(int)]
        unit[on_zero_set, 0] %= 1

        points, normals = self._bounding_box.surface(unit)
        projected = cells.lo + unit[on_zero_set] * (cells.hi - cells.lo)
        for _ in range(_PROJECTION_STEPS):
            distances, directions = self._distance_and_normal(self.predicate, projected)
            projected = projected - distances[:, None] * directions
        points[on_zero_set] = projected
        normals[on_zero_set] = directions
        return points, normals

    def seams(self) -> list[Seam]:
        breakpoints = find_breakpoints([self.predicate], Region({"domain": self.domain}, "domain", None))
        aligned_seams = [
            Seam.across(axis, position, self.lo, self.hi)
            for axis, positions in breakpoints.items()
            for position in positions
        ]
        other_seams = [seam for _, seams in self._unaligned_pieces for seam in seams]
        return [*self.domain.seams(), *aligned_seams, *other_seams]

    def surfaces(self) -> Surfaces:
        return Surfaces.join(len(self.lo), [surfaces for surfaces, _ in self._unaligned_pieces])


def _largest_gradient(level_set: FormulaLevelSet, points: Array) -> float:
    """Return the largest finite |∇φ| at the points, or 1 if that is zero."""
    norms = np.linalg.norm(level_set.gradient(points), axis=1)
    return np.nan_to_num(norms, posinf=0).max() or 1.0
