"""This module splits a cell into a geometric mesh that is graded toward a corner, an edge or a side.

With the grading ratio σ, the cuts of level l lie at the fraction σ^l of the element's width from the singular end.
Let the element's error be X times its goal, and fall as h^r with the width h.
At an unchanged degree, the parts that level l leaves outside are expected to have the error

    X_l = f X σ^(r (l - 1))

in units of the goal, where f is the option `outer_error_fraction`. The solution is analytic on those parts.
By the Bernstein ellipse through the singularity, each degree lowers their error by the factor

    b = (1 + √σ) / (1 - √σ).

So their degree changes by log X_l / log b, and falls linearly toward the singularity (Gui and Babuška, 1986).
"""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from itertools import pairwise, product

import numpy as np

from rfpinn.arrays import Array
from rfpinn.mesh.mesh import Mesh
from rfpinn.methods.elements.options.adaptivity import AdaptivityOptions

_MAX_CUT_FRACTION = 0.4
"""A cut further from its end than this fraction of the width would only halve the element, and is left out."""


@dataclass(frozen=True)
class Cell:
    """A Cell is a box of a refined mesh, with the degrees of its elements. The arrays have shape (axes,)."""

    lo: Array
    hi: Array
    degrees: Array

    def split(self, cuts: list[list[float]]) -> list[Cell]:
        """Return the parts between the cuts, at the same degrees. `cuts` has ascending coordinates for each axis."""
        intervals = [
            pairwise([lo, *axis_cuts, hi]) for lo, axis_cuts, hi in zip(self.lo, cuts, self.hi, strict=True)
        ]
        boxes = [np.array(box) for box in product(*intervals)]
        return [Cell(lo=box[:, 0], hi=box[:, 1], degrees=self.degrees) for box in boxes]


@dataclass(frozen=True)
class GeometricGrading:
    """A GeometricGrading cuts one element toward the corners, edges or sides at which its singular ends meet."""

    mesh: Mesh
    element: int
    singular_ends: Array
    """This says whether to grade toward the lower and toward the upper end of each axis; shape (axes, 2)."""
    depth: int
    """The geometric mesh has this many levels."""
    rate: float
    """This is the exponent r."""
    excess: float
    """This is the factor X by which the error has to fall."""
    min_degrees: Array | int
    max_degrees: Array
    options: AdaptivityOptions

    def split(self, cell: Cell, level: int = 1) -> list[Cell]:
        """Return the parts into which the cuts of this level and of all deeper ones divide `cell`."""
        positions, is_cut_axis = self._cut_positions(level)
        is_inside = (cell.lo[:, None] < positions) & (positions < cell.hi[:, None])
        is_used = self.singular_ends & is_cut_axis[:, None] & is_inside
        cuts = [pair[used].tolist() for pair, used in zip(positions, is_used, strict=True)]

        cells = []
        for part in cell.split(cuts):
            is_beyond_cut = np.column_stack([part.hi <= positions[:, 0], part.lo >= positions[:, 1]])
            is_near = np.any(self.singular_ends & is_beyond_cut, axis=1)
            touches_singularity = is_near[is_cut_axis].all()
            if not touches_singularity:
                cells.append(replace(part, degrees=self._graded_degrees(part.degrees, level, is_near)))
            elif level < self.depth:
                cells += self.split(part, level + 1)
            else:
                cells.append(part)
        return cells

    def _cut_positions(self, level: int) -> tuple[Array, Array]:
        """Return a level's cuts near both ends of each axis, of shape (axes, 2), and which axes are worth cutting."""
        lo = self.mesh.lo[self.element]
        hi = self.mesh.hi[self.element]
        widths = self.mesh.relative_widths[self.element]
        is_graded = self.singular_ends.any(axis=1)
        # A corner looks the same along every axis, so all the cuts lie at the same distance from it.
        fractions = self.options.grading_ratio**level * widths[is_graded].max() / widths
        positions = np.column_stack([lo + fractions * (hi - lo), hi - fractions * (hi - lo)])
        return positions, is_graded & (fractions < _MAX_CUT_FRACTION)

    def _graded_degrees(self, degrees: Array, level: int, is_near: Array) -> Array:
        """Return the degrees of a part that does not touch the singularity.

        `is_near` marks the axes along which the part lies between the cut and the singular end, and so is short.
        """
        options = self.options
        ratio = options.grading_ratio
        error = options.outer_error_fraction * self.excess * ratio ** (self.rate * (level - 1))
        gain_per_degree = (1 + math.sqrt(ratio)) / (1 - math.sqrt(ratio))
        change = min(round(math.log(error) / math.log(gain_per_degree)), options.max_degree_increase)

        # The outermost parts also hold all that is smooth in the element, so their long axes lose no degree.
        change_on_long_axes = max(change, 0) if level == 1 else change
        changes = np.where(is_near, change - 1, change_on_long_axes)
        graded = np.clip(degrees + changes, self.min_degrees, self.max_degrees)
        return np.where(self.singular_ends.any(axis=1), graded, degrees)
