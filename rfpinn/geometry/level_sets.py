"""This module represents the zero set of any smooth function φ, for cut-cell quadrature.

`dimension_reduction.py` needs the crossings of lines with a surface, and the surface's projections. A quadric has
formulas for both, and here they are found by searching along each line. With the base point y and the height h:

- The crossings are the roots of φ(y, ·). Samples along the line bracket them, and the Illinois method refines them.
- The surface leaves through the bottom or top of the box where φ(y, ±1) = 0.
- Its silhouette is where min_h φ(y, h) = 0 or max_h φ(y, h) = 0.
- It intersects another surface, which has the crossings hⱼ(y), where Πⱼ φ(y, hⱼ(y)) = 0.

Each projection is thus again the zero set of a function, of y alone, and can be searched in the same way.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Protocol

import numpy as np

from rfpinn.arrays import Array
from rfpinn.numerics.precision import SMALLEST_NORMAL

_SAMPLES_PER_LINE = 17
"""Each line is sampled at this many equally spaced heights. The mesh is refined until φ turns at most once along a
line, so the samples need only bracket the roots."""

_PARABOLA_ROUNDS = 4
"""An extremum along a line is refined by this many parabolas. A few are enough, because the error in an extreme
value is of the order of the square of the error in its position."""

_PARABOLA_SHRINK = 0.1
"""Each parabola passes through points whose spacing is this fraction of the previous spacing."""

_MAX_PARABOLA_SHIFT = 2
"""A parabola moves the estimate of an extremum by at most this many spacings, since a flat one extrapolates badly."""

_ROOT_TOLERANCE = 1e-14
"""The search for a root stops once a step is this short, in reference coordinates."""

_MAX_ROOT_STEPS = 60
"""The search for a root stops after this many steps in any case."""

_PROBES_PER_AXIS = 7
"""A lattice with this many points along each axis shows whether φ turns, or comes near zero, in a box at all."""

_MINIMUM_COLUMN = -2
"""This column of the samples along a line holds the minimum of φ."""

_MAXIMUM_COLUMN = -1
"""This column of the samples along a line holds the maximum of φ."""


class LevelFunction(Protocol):
    """A LevelFunction is a smooth function φ of the spatial coordinates, in the user's units."""

    lo: Array
    """This is the lowest corner of a box that contains all zeros of φ."""
    hi: Array
    """This is the highest corner of that box."""

    def value(self, points: Array) -> Array:
        """Return φ at points of shape (points, dim); shape (points,)."""

    def gradient(self, points: Array) -> Array:
        """Return ∇φ at the points; shape (points, dim)."""

    def may_vanish(self, lo: Array, hi: Array) -> bool:
        """Return whether φ may have a zero in a box. The answer may err toward yes."""

    def is_simple(self, lo: Array, hi: Array) -> bool:
        """Return whether, around its zeros in a box, φ is strictly monotonic along some axis."""


@dataclass(frozen=True)
class LocalLevelSet:
    """A LocalLevelSet is the zero set of a function on the reference box [-1, 1]^dim."""

    dim: int
    value: Callable[[Array], Array]
    """This function maps points of shape (points, dim) to the values of φ, which are NaN where it is undefined."""
    gradient: Callable[[Array], Array] | None = None
    """This function gives ∇φ in reference coordinates. A projection has none."""
    is_silhouette: bool = False

    @staticmethod
    def in_reference_box(function: LevelFunction, lo: Array, hi: Array) -> LocalLevelSet:
        """Map a function to the reference coordinates of a box, and drop the axes along which the box is flat.

        The box may have more axes than the function, such as time. The function is constant along those.
        """
        is_free = lo < hi
        function_dim = len(function.lo)
        center = ((lo + hi) / 2)[:function_dim]
        scaling = np.diag((hi - lo) / 2)[is_free][:, :function_dim]
        return LocalLevelSet(
            dim=int(is_free.sum()),
            value=lambda points: function.value(center + points @ scaling),
            gradient=lambda points: function.gradient(center + points @ scaling) @ scaling.T,
        )

    def transformed(self, matrix: Array) -> LocalLevelSet:
        """Return the level set of z -> φ(z @ matrix)."""
        value = self.value
        gradient = self.gradient
        assert gradient is not None
        return LocalLevelSet(
            dim=self.dim,
            value=lambda points: value(points @ matrix),
            gradient=lambda points: gradient(points @ matrix) @ matrix.T,
        )

    def crossings(self, base_points: Array) -> Array:
        """Return the heights at which lines along the last axis cross the surface; shape (lines, crossings).

        The base points have shape (lines, dim - 1). Rows with fewer crossings than others are padded with NaN.
        """
        heights, values = self._sample_lines(base_points)
        order = np.argsort(heights, axis=1)
        heights = np.take_along_axis(heights, order, axis=1)
        values = np.take_along_axis(values, order, axis=1)

        changes_sign = (values[:, 1:] < 0) != (values[:, :-1] < 0)
        is_bracket = changes_sign & np.isfinite(values[:, 1:] - values[:, :-1])
        lines, lower_samples = np.nonzero(is_bracket)
        bracket_ends = np.array([lower_samples, lower_samples + 1])
        roots = self._find_roots(
            base_points[lines], heights[lines, bracket_ends], values[lines, bracket_ends]
        )

        crossings = np.full((len(base_points), is_bracket.sum(axis=1).max(initial=0)), np.nan)
        rank_on_line = np.cumsum(is_bracket, axis=1)[lines, lower_samples] - 1
        crossings[lines, rank_on_line] = roots
        return crossings

    def projections(self) -> list[LocalLevelSet]:
        """Return where the surface leaves through the bottom or top, and its silhouettes, in one dimension less."""
        projections = [
            LocalLevelSet(self.dim - 1, partial(self._values_at_height, height)) for height in (-1.0, 1.0)
        ]
        if not self._is_monotonic_in_height():
            projections += [
                LocalLevelSet(self.dim - 1, partial(self._extreme_values, column), is_silhouette=True)
                for column in (_MINIMUM_COLUMN, _MAXIMUM_COLUMN)
            ]
        return [projection for projection in projections if projection._comes_near_zero()]

    def projected_intersection(self, other_crossings: Callable[[Array], Array]) -> LocalLevelSet:
        """Return the projection of the intersection with another surface, given that surface's `crossings` method."""

        def product_at_crossings(base_points: Array) -> Array:
            heights = other_crossings(base_points)
            is_missing = np.isnan(heights)
            factors = np.where(is_missing, 1.0, self._values_on_lines(base_points, np.nan_to_num(heights)))
            return np.where(is_missing.all(axis=1), np.nan, factors.prod(axis=1))

        return LocalLevelSet(self.dim - 1, product_at_crossings)

    def transversality(self) -> Array:
        """Return for each axis how squarely lines along it cross the surface, from 0 to 1; shape (dim,).

        The score is |mean nᵢ| - std nᵢ, over the unit normals n at the probes nearest to the surface. It estimates
        the worst |nᵢ|. A small multiple of mean |nᵢ| is its floor, which ranks the axes along which nᵢ changes sign.
        """
        assert self.gradient is not None
        probes = self._probes()
        gradients = np.nan_to_num(self.gradient(probes))
        gradient_norms = np.linalg.norm(gradients, axis=1, keepdims=True) + SMALLEST_NORMAL
        distances = np.abs(self.value(probes)) / gradient_norms[:, 0]
        nearest = np.argsort(distances)[: _PROBES_PER_AXIS ** (self.dim - 1)]
        normals = (gradients / gradient_norms)[nearest]
        worst_case = np.abs(normals.mean(axis=0)) - normals.std(axis=0)
        return np.maximum(worst_case, np.abs(normals).mean(axis=0) / _PROBES_PER_AXIS)

    def _values_on_lines(self, base_points: Array, heights: Array) -> Array:
        """Return φ at a row of heights on each line. The heights and the result have shape (lines, heights)."""
        points = np.column_stack([np.repeat(base_points, heights.shape[1], axis=0), heights.ravel()])
        return self.value(points).reshape(heights.shape)

    def _values_at_height(self, height: float, base_points: Array) -> Array:
        return self._values_on_lines(base_points, np.full((len(base_points), 1), height))[:, 0]

    def _extreme_values(self, column: int, base_points: Array) -> Array:
        _, values = self._sample_lines(base_points)
        return values[:, column]

    def _sample_lines(self, base_points: Array) -> tuple[Array, Array]:
        """Return heights on each line and the values of φ there; both have shape (lines, _SAMPLES_PER_LINE + 2).

        The last two columns are the minimum and the maximum of φ along the line. They separate two roots that are
        too close together for the equally spaced samples.
        """
        heights = np.tile(np.linspace(-1, 1, _SAMPLES_PER_LINE), (len(base_points), 1))
        values = self._values_on_lines(base_points, heights)
        extrema = self._locate_extrema(base_points, heights[0], values)
        extreme_values = self._values_on_lines(base_points, extrema)
        return np.hstack([heights, extrema]), np.hstack([values, extreme_values])

    def _locate_extrema(self, base_points: Array, sample_heights: Array, values: Array) -> Array:
        """Return the heights at which φ and -φ are least on each line; shape (lines, 2).

        The best sample is refined by successive parabolic interpolation. The parabola through the values f₋, f₀ and
        f₊ at the spacing s has its vertex s (f₋ - f₊) / (2 (f₋ - 2 f₀ + f₊)) from the middle point.
        """
        signs = np.array([1, -1])
        signed_values = np.nan_to_num(values[:, None] * signs[:, None], nan=np.inf)
        extrema = sample_heights[np.argmin(signed_values, axis=2)]
        spacing = 2 / (_SAMPLES_PER_LINE - 1)
        for _ in range(_PARABOLA_ROUNDS):
            middle = np.clip(extrema, spacing - 1, 1 - spacing)
            stencil = np.hstack([middle - spacing, middle, middle + spacing])
            stencil_values = self._values_on_lines(base_points, stencil).reshape(-1, 3, 2) * signs
            below, at_middle, above = stencil_values.swapaxes(0, 1)
            second_difference = below - 2 * at_middle + above
            is_convex = second_difference > 0
            shift = np.divide(
                below - above, 2 * second_difference, out=np.zeros_like(middle), where=is_convex
            )
            vertex = middle + spacing * np.clip(shift, -_MAX_PARABOLA_SHIFT, _MAX_PARABOLA_SHIFT)
            extrema = np.where(is_convex, np.clip(vertex, -1, 1), extrema)
            spacing *= _PARABOLA_SHRINK
        return extrema

    def _find_roots(self, base_points: Array, brackets: Array, bracket_values: Array) -> Array:
        """Return the root of φ in one bracket on each line. The brackets and their values have shape (2, lines).

        This is the Illinois method: regula falsi, with the value at the far end of the bracket halved whenever that
        end is kept. SciPy's root finders cost far more than these few vectorised steps.
        """
        far, latest = brackets
        far_values, latest_values = bracket_values
        roots = latest.copy()
        active = np.arange(len(base_points))
        for _ in range(_MAX_ROOT_STEPS):
            if not len(active):
                break
            heights = latest - latest_values * (latest - far) / (latest_values - far_values)
            values = self._values_on_lines(base_points[active], heights[:, None])[:, 0]
            roots[active] = heights

            has_passed_root = (values < 0) != (latest_values < 0)
            is_unconverged = (np.abs(heights - latest) > _ROOT_TOLERANCE) & (np.abs(values) > 0)
            far = np.where(has_passed_root, latest, far)[is_unconverged]
            far_values = np.where(has_passed_root, latest_values, far_values / 2)[is_unconverged]
            latest = heights[is_unconverged]
            latest_values = values[is_unconverged]
            active = active[is_unconverged]
        return roots

    def _probes(self) -> Array:
        """Return a lattice on [-1, 1]^dim, with the height varying fastest; shape (points, dim)."""
        indices = np.indices((_PROBES_PER_AXIS,) * self.dim).reshape(self.dim, -1).T
        return indices * 2 / (_PROBES_PER_AXIS - 1) - 1

    def _is_monotonic_in_height(self) -> bool:
        increments = np.diff(self.value(self._probes()).reshape(-1, _PROBES_PER_AXIS), axis=1)
        return bool((increments >= 0).all() or (increments <= 0).all())

    def _comes_near_zero(self) -> bool:
        """Return whether the least |φ| at the probes is at most half of the range of φ there."""
        values = self.value(self._probes())
        values = values[np.isfinite(values)]
        return bool(len(values)) and np.abs(values).min() <= np.ptp(values) / 2
