"""This module puts quadrics and general level sets behind one interface, for cut-cell quadrature.

`Surfaces` holds the curved and slanted surfaces of a whole region, in the user's units. `LocalSurfaces` holds those
that pass through one box, in its reference coordinates, and is what `dimension_reduction.py` works on.
Axis-aligned surfaces are in neither, because the cells of a mesh are made to end at them.
"""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from rfpinn.arrays import Array
from rfpinn.geometry.level_sets import LevelFunction, LocalLevelSet
from rfpinn.geometry.quadrics import Quadrics
from rfpinn.numerics.precision import SMALLEST_NORMAL

_MIN_TRANSVERSALITY = 1e-3
"""If a surface's normal has a component along the lines of at most this fraction of its largest one, the lines all
but miss the surface. The surface integral is then taken with lines along another axis."""

_CURVATURE_WEIGHT = 1e-3
"""A quadric's second derivatives count with this small weight in the choice of an axis. They decide only if its
gradient nearly vanishes at the centre of the box."""


@dataclass(frozen=True)
class Surfaces:
    """Surfaces are a set of quadric pieces and of zero sets of smooth functions, in the user's units."""

    quadrics: Quadrics
    functions: Sequence[LevelFunction] = ()

    def __len__(self) -> int:
        return len(self.quadrics) + len(self.functions)

    @staticmethod
    def join(dim: int, parts: Iterable[Surfaces]) -> Surfaces:
        """Concatenate sets of surfaces, and give the quadrics of different parts different shape numbers."""
        quadrics = [Quadrics.none(dim)]
        functions: list[LevelFunction] = []
        first_number = 0
        for part in parts:
            quadrics.append(replace(part.quadrics, shape_numbers=part.quadrics.shape_numbers + first_number))
            functions += part.functions
            first_number += int(part.quadrics.shape_numbers.max(initial=0)) + 1
        return Surfaces(Quadrics.join(quadrics), functions)

    def extruded(self, lo: Array, hi: Array) -> Surfaces:
        """Return the surfaces extruded along further axes, from `lo` to `hi`. The functions ignore those axes."""
        return Surfaces(self.quadrics.extruded(lo, hi), self.functions)

    def bounds(self) -> tuple[Array, Array]:
        """Return the corners of each surface's bounding box; shape (surfaces, dim). They must not be extruded."""
        lo = np.vstack([self.quadrics.lo, *(function.lo for function in self.functions)])
        hi = np.vstack([self.quadrics.hi, *(function.hi for function in self.functions)])
        return lo, hi

    def may_cut(self, lo: Array, hi: Array) -> Array:
        """Return whether each box overlaps the bounding box of some surface. The corners have shape (boxes, dim)."""
        bounding_boxes = list(zip(self.quadrics.lo, self.quadrics.hi, strict=True))
        bounding_boxes += [(function.lo, function.hi) for function in self.functions]
        overlaps = np.zeros(len(lo), dtype=bool)
        for surface_lo, surface_hi in bounding_boxes:
            dim = len(surface_lo)
            overlaps |= ((surface_lo < hi[:, :dim]) & (lo[:, :dim] < surface_hi)).all(axis=1)
        return overlaps

    def functions_in(self, lo: Array, hi: Array) -> list[LevelFunction]:
        """Return the functions that may vanish in one box."""
        return [
            function
            for function in self.functions
            if function.may_vanish(lo[: len(function.lo)], hi[: len(function.lo)])
        ]

    def in_reference_box(self, lo: Array, hi: Array) -> LocalSurfaces:
        """Return the surfaces that may pass through one box, without the axes along which the box is flat."""
        is_point = not (lo < hi).any()
        functions = [] if is_point else self.functions_in(lo, hi)
        level_sets = [LocalLevelSet.in_reference_box(function, lo, hi) for function in functions]
        return LocalSurfaces(self.quadrics.in_reference_box(lo, hi), level_sets)


@dataclass(frozen=True)
class LocalSurfaces:
    """LocalSurfaces are the surfaces in the reference box [-1, 1]^dim. The quadrics are numbered first."""

    quadrics: Quadrics
    level_sets: list[LocalLevelSet]

    def __len__(self) -> int:
        return len(self.quadrics) + len(self.level_sets)

    def __add__(self, other: LocalSurfaces) -> LocalSurfaces:
        return LocalSurfaces(
            Quadrics.join([self.quadrics, other.quadrics]), self.level_sets + other.level_sets
        )

    @property
    def dim(self) -> int:
        return self.quadrics.lo.shape[1]

    @property
    def is_silhouette(self) -> Array:
        """This marks the surfaces that are silhouettes of surfaces in one dimension more; shape (surfaces,)."""
        of_level_sets = [level_set.is_silhouette for level_set in self.level_sets]
        return np.append(self.quadrics.is_silhouette, of_level_sets).astype(bool)

    @property
    def is_curved(self) -> bool:
        """This is true unless all surfaces are known to be planes."""
        return bool(self.level_sets or self.quadrics.matrices[:, 1:, 1:].any())

    @property
    def depends_on_axis(self) -> Array:
        """This marks the axes along which the function of some surface may vary; shape (dim,)."""
        return np.any(self.quadrics.matrices[:, 1:] != 0, axis=(0, 2)) | bool(self.level_sets)

    def choose_height_axes(self) -> tuple[int, Array]:
        """Return the axis of the lines for the volume integral, and that for the integral over each surface.

        The first is the axis that crosses the surfaces most squarely, summed over all of them. A surface takes that
        axis too, unless it is nearly parallel to it. It then takes the axis that crosses it most squarely.
        """
        coefficients = np.abs(self.quadrics.matrices)
        level_set_scores = [level_set.transversality() for level_set in self.level_sets]

        # A quadric's linear coefficients are proportional to its gradient at the centre of the box.
        at_center = coefficients[:, 0, 1:] + _CURVATURE_WEIGHT * coefficients[:, 1:, 1:].max(axis=2)
        scores = np.vstack([at_center, *level_set_scores])
        relative_scores = scores / np.maximum(scores.max(axis=1, keepdims=True), SMALLEST_NORMAL)
        volume_axis = int(relative_scores.sum(axis=0).argmax())

        # The largest coefficient in a row of its matrix measures that partial derivative over the whole box.
        partial_sizes = np.vstack([coefficients[:, 1:].max(axis=2), *level_set_scores])
        is_crossed = partial_sizes[:, volume_axis] > _MIN_TRANSVERSALITY * partial_sizes.max(axis=1)
        return volume_axis, np.where(is_crossed, volume_axis, partial_sizes.argmax(axis=1))

    def reordered(self, axes: list[int]) -> LocalSurfaces:
        """Return the surfaces in coordinates whose axis i is the present axis `axes[i]`."""
        level_sets = [level_set.transformed(np.eye(self.dim)[axes]) for level_set in self.level_sets]
        return LocalSurfaces(self.quadrics.reordered(axes), level_sets)

    def in_taller_box(self, factor: float) -> LocalSurfaces:
        """Return the surfaces in the reference coordinates of a box `factor` times as long along the last axis."""
        factors = np.ones(self.dim)
        factors[-1] = factor
        level_sets = [level_set.transformed(np.diag(factors)) for level_set in self.level_sets]
        return LocalSurfaces(self.quadrics.rescaled(factors), level_sets)

    def normal_directions(self, surfaces: Array, points: Array) -> Array:
        """Return a multiple of ∇φ of the surface `surfaces[i]` at `points[i]`; shape (points, dim)."""
        directions = np.empty(points.shape)
        on_quadric = surfaces < len(self.quadrics)
        directions[on_quadric] = self.quadrics.normal_directions(surfaces[on_quadric], points[on_quadric])
        for index, level_set in enumerate(self.level_sets, start=len(self.quadrics)):
            assert level_set.gradient is not None
            directions[surfaces == index] = level_set.gradient(points[surfaces == index])
        return directions

    def crossings(self, base_points: Array) -> Array:
        """Return the heights at which lines along the last axis cross each surface.

        The base points have shape (lines, dim - 1). The result has shape (lines, crossings, surfaces), and is padded
        with NaN.
        """
        of_quadrics = self.quadrics.crossings(base_points)
        if not self.level_sets:
            return of_quadrics
        parts = [
            of_quadrics,
            *(level_set.crossings(base_points)[:, :, None] for level_set in self.level_sets),
        ]
        max_crossings = max(part.shape[1] for part in parts)
        padded = [
            np.pad(part, ((0, 0), (0, max_crossings - part.shape[1]), (0, 0)), constant_values=np.nan)
            for part in parts
        ]
        return np.concatenate(padded, axis=2)

    def projections(self) -> LocalSurfaces:
        """Return the surfaces, in one dimension less, on which crossings appear, vanish or pass one another."""
        level_sets = [projection for level_set in self.level_sets for projection in level_set.projections()]
        level_sets += self._projected_level_set_intersections()
        quadrics = self.quadrics.projections() if len(self.quadrics) else Quadrics.none(self.dim - 1)
        return LocalSurfaces(quadrics, level_sets)

    def _projected_level_set_intersections(self) -> list[LocalLevelSet]:
        """Return the projected intersection of each level set with every earlier level set and every quadric."""
        intersections = []
        for index, level_set in enumerate(self.level_sets):
            # The intersections of level sets that are themselves projections would cost far more than they gain.
            if level_set.gradient is None:
                continue
            others = [earlier.crossings for earlier in self.level_sets[:index]]
            others += [partial(self._crossings_of_quadric, piece) for piece in range(len(self.quadrics))]
            intersections += [level_set.projected_intersection(crossings) for crossings in others]
        return intersections

    def _crossings_of_quadric(self, piece: int, base_points: Array) -> Array:
        return self.quadrics.crossings(base_points)[:, :, piece]
