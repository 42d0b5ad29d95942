"""This module represents pieces of planes and quadrics, for which cut-cell quadrature has closed formulas.

A piece is the part, within a bounding box, of the zero set of

    φ(x) = ξᵀ M ξ,    with ξ = (1, x - origin) and a symmetric matrix M of shape (dim + 1, dim + 1).

For example, M = diag(-r², 1, 1) gives a circle of radius r around the origin.

`dimension_reduction.py` needs the crossings of lines with each piece, and the projections of the pieces. Split a
point into the base point y and the height h along the last axis, and let η = (1, y). Then

    M = | C   b |    and    φ = a h² + 2 (b·η) h + ηᵀ C η.
        | bᵀ  a |

So the crossings are the roots of a quadratic in h, and each projection is again a quadric:

    on the plane h = l·η, such as the box's top or bottom:    ηᵀ (C + b lᵀ + l bᵀ + a l lᵀ) η = 0;
    the silhouette, where the discriminant vanishes:          ηᵀ (b bᵀ - a C) η = 0.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace

import numpy as np

from rfpinn.arrays import Array

_NEGLIGIBLE = 1e-12
"""In reference coordinates, and with matrices scaled to a largest entry of one, a coefficient or a length this
small is no more than accumulated rounding."""


@dataclass(frozen=True)
class Quadrics:
    """Quadrics are a set of pieces of surface, each defined by a matrix M, an origin and a bounding box.

    A shape builds them with `of_shape` or `planes`, in the user's units. The method `in_reference_box` maps them to
    the reference coordinates of a box, with all origins at zero. The methods that follow it assume that form.
    """

    matrices: Array
    """The matrices M have shape (pieces, dim + 1, dim + 1)."""
    origins: Array
    """The origins have shape (pieces, dim). An origin near its piece avoids cancellation in φ."""
    lo: Array
    """The lowest corners of the bounding boxes have shape (pieces, dim)."""
    hi: Array
    """The highest corners of the bounding boxes have shape (pieces, dim)."""
    shape_numbers: Array
    """Each piece has the number of its shape; shape (pieces,). Pieces with the same number are taken to meet only
    where they end, so their intersections are not computed."""
    is_silhouette: Array
    """This marks the pieces that are silhouettes, at which lines are tangent to a surface of one dimension
    more; shape (pieces,)."""

    def __len__(self) -> int:
        return len(self.matrices)

    def __getitem__(self, keep: Array) -> Quadrics:
        return Quadrics(*(getattr(self, field.name)[keep] for field in fields(self)))

    @staticmethod
    def of_shape(matrices: Array, origins: Array, lo: Array, hi: Array) -> Quadrics:
        """Return the pieces of the surface of one shape. Each argument has a leading axis over the pieces."""
        count = len(matrices)
        return Quadrics(
            matrices=matrices,
            origins=origins,
            lo=lo,
            hi=hi,
            shape_numbers=np.zeros(count, dtype=int),
            is_silhouette=np.zeros(count, dtype=bool),
        )

    @staticmethod
    def planes(normals: Array, origins: Array, lo: Array, hi: Array) -> Quadrics:
        """Return the flat pieces normal·(x - origin) = 0 of one shape. Each argument has shape (pieces, dim)."""
        count, dim = normals.shape
        matrices = np.zeros((count, dim + 1, dim + 1))
        matrices[:, 0, 1:] = normals
        matrices[:, 1:, 0] = normals
        return Quadrics.of_shape(matrices, origins, lo, hi)

    @staticmethod
    def none(dim: int) -> Quadrics:
        """Return the empty set of pieces in `dim` dimensions."""
        no_points = np.zeros((0, dim))
        return Quadrics.of_shape(
            np.zeros((0, dim + 1, dim + 1)), origins=no_points, lo=no_points, hi=no_points
        )

    @staticmethod
    def join(parts: Sequence[Quadrics]) -> Quadrics:
        """Concatenate sets of pieces, and keep their shape numbers as they are."""
        names = [field.name for field in fields(Quadrics)]
        return Quadrics(*(np.concatenate([getattr(part, name) for part in parts]) for name in names))

    def extruded(self, lo: Array, hi: Array) -> Quadrics:
        """Return the pieces extruded along further axes, over which they extend from `lo` to `hi`."""
        padding = (0, len(lo))
        return replace(
            self,
            matrices=np.pad(self.matrices, ((0, 0), padding, padding)),
            origins=np.pad(self.origins, ((0, 0), padding)),
            lo=np.hstack([self.lo, np.tile(lo, (len(self), 1))]),
            hi=np.hstack([self.hi, np.tile(hi, (len(self), 1))]),
        )

    def in_reference_box(self, lo: Array, hi: Array) -> Quadrics:
        """Return the pieces that may pass through a box, in its reference coordinates z.

        With x = center + half_widths z, we have ξ = T (1, z) for a matrix T, and M becomes Tᵀ M T. Axes along
        which the box is flat are dropped.
        """
        is_free = lo < hi
        overlaps = (self.lo < hi) & (lo < self.hi)
        touches = (self.lo <= hi) & (lo <= self.hi)
        nearby = self[np.flatnonzero(np.where(is_free, overlaps, touches).all(axis=1))]

        center = (lo + hi) / 2
        half_widths = (hi - lo) / 2
        scaling = np.diag([1.0, *half_widths])[:, [True, *is_free]]
        transforms = np.tile(scaling, (len(nearby), 1, 1))
        transforms[:, 1:, 0] = center - nearby.origins
        # The bounds are widened by their rounding, or else a piece could miss the crossing at its own end.
        margin = 4 * np.spacing(np.abs(center) + half_widths)
        local = replace(
            nearby,
            matrices=_normalised(transforms.swapaxes(1, 2) @ nearby.matrices @ transforms),
            origins=np.zeros((len(nearby), is_free.sum())),
            lo=(nearby.lo - center - margin)[:, is_free] / half_widths[is_free],
            hi=(nearby.hi - center + margin)[:, is_free] / half_widths[is_free],
        )
        return local[local._may_change_sign()]

    def reordered(self, axes: Sequence[int]) -> Quadrics:
        """Return the pieces in coordinates whose axis i is the present axis `axes[i]`."""
        rows = np.array([0, *(axis + 1 for axis in axes)])
        return replace(
            self, matrices=self.matrices[:, rows[:, None], rows], lo=self.lo[:, axes], hi=self.hi[:, axes]
        )

    def rescaled(self, factors: Array) -> Quadrics:
        """Return the pieces in the coordinates z / factors."""
        matrices = self.matrices * np.outer([1, *factors], [1, *factors])
        return replace(self, matrices=matrices, lo=self.lo / factors, hi=self.hi / factors)

    def normal_directions(self, pieces: Array, points: Array) -> Array:
        """Return ∇φ / 2 of the piece `pieces[i]` at `points[i]`; shape (points, dim)."""
        matrices = self.matrices[pieces]
        return matrices[:, 0, 1:] + np.einsum("pij,pj->pi", matrices[:, 1:, 1:], points)

    def crossings(self, base_points: Array) -> Array:
        """Return the heights at which lines along the last axis cross each piece; shape (lines, 2, pieces).

        The base points have shape (lines, dim - 1). A crossing that does not exist, or that lies outside the piece's
        bounding box, is NaN. The roots of a h² + 2 b h + c are computed as q / a and c / q, where
        q = -b - sign(b) sqrt(b² - a c). That avoids cancellation, and holds for planes too, which have a = 0.
        """
        eta = np.column_stack([np.ones(len(base_points)), base_points])
        a = self.matrices[:, -1, -1]
        b = eta @ self.matrices[:, -1, :-1].T
        c = ((eta @ self.matrices[:, :-1, :-1]) * eta).sum(axis=2).T
        with np.errstate(all="ignore"):
            q = -b - np.copysign(np.sqrt(b * b - a * c), b)
            heights = np.stack([q / a, c / q], axis=1)

        lo = self.lo - _NEGLIGIBLE
        hi = self.hi + _NEGLIGIBLE
        bases = base_points[:, None]
        is_base_in_bounds = np.all((lo[:, :-1] <= bases) & (bases <= hi[:, :-1]), axis=2)
        is_height_in_bounds = (lo[:, -1] <= heights) & (heights <= hi[:, -1])
        return np.where(is_base_in_bounds[:, None] & is_height_in_bounds, heights, np.nan)

    def projections(self) -> Quadrics:
        """Return the quadrics, in one dimension less, on which crossings appear, vanish or pass one another."""
        a = self.matrices[:, -1, -1]
        b = self.matrices[:, -1, :-1]
        c = self.matrices[:, :-1, :-1]
        footprints = replace(
            self, matrices=c, origins=self.origins[:, :-1], lo=self.lo[:, :-1], hi=self.hi[:, :-1]
        )

        # A piece that does not depend on the height is parallel to the lines, and is its own projection.
        is_vertical = np.abs(self.matrices[:, -1]).max(axis=1, initial=0) <= _NEGLIGIBLE
        parts = [footprints[is_vertical]]

        # Any other piece may leave through the bottom or the top of the box.
        for height in (-1.0, 1.0):
            reaches_height = ~is_vertical & (self.lo[:, -1] <= height) & (height <= self.hi[:, -1])
            plane = np.zeros_like(b)
            plane[:, 0] = height
            exits = replace(footprints, matrices=_restricted_to_planes(self.matrices, plane))
            parts.append(exits[reaches_height])

        is_curved = np.abs(a) > _NEGLIGIBLE
        discriminants = b[:, :, None] * b[:, None] - a[:, None, None] * c
        parts.append(replace(footprints, matrices=discriminants, is_silhouette=is_curved)[is_curved])

        if np.ptp(self.shape_numbers) > 0:
            parts.append(self[~is_vertical]._projected_intersections())

        projections = Quadrics.join(parts)
        projections = replace(projections, matrices=_normalised(projections.matrices))
        # A silhouette is kept even outside the box, since its square root slows a Gauss rule from there too.
        return projections[projections.is_silhouette | projections._may_change_sign()]

    def _projected_intersections(self) -> Quadrics:
        """Return the projections of the curves on which pieces of different shapes intersect.

        Of two pieces, let φ₁ have the larger |a|. On their intersection ψ = φ₂ - (a₂ / a₁) φ₁ vanishes too. For any
        two planes or spheres, ψ is linear, so ψ = 0 gives the height as h = l·η, which is substituted into φ₁.
        Pairs for which ψ is not linear are left out, which costs only some accuracy.
        """
        first, second = np.nonzero(np.triu(self.shape_numbers[:, None] != self.shape_numbers))
        lo = np.maximum(self.lo[first], self.lo[second])
        hi = np.minimum(self.hi[first], self.hi[second])

        a = self.matrices[:, -1, -1]
        more_curved = np.where(np.abs(a[first]) >= np.abs(a[second]), first, second)
        less_curved = first + second - more_curved
        ratios = a[less_curved] / np.where(a[more_curved] == 0, 1.0, a[more_curved])
        psi = self.matrices[less_curved] - ratios[:, None, None] * self.matrices[more_curved]
        is_linear = np.abs(psi[:, 1:, 1:]).max(axis=(1, 2), initial=0) <= _NEGLIGIBLE

        # If ψ does not depend on the height, then ψ = 0 is itself the projection.
        height_coefficients = 2 * psi[:, 0, -1]
        is_vertical = np.abs(height_coefficients) <= _NEGLIGIBLE
        base_coefficients = np.column_stack([psi[:, 0, 0], 2 * psi[:, 0, 1:-1]])
        planes = -base_coefficients / np.where(is_vertical, 1.0, height_coefficients)[:, None]
        substituted = _restricted_to_planes(self.matrices[more_curved], planes)

        # Each projection gets a shape number of its own, which no original piece has.
        intersections = Quadrics(
            matrices=np.where(is_vertical[:, None, None], psi[:, :-1, :-1], substituted),
            origins=np.zeros_like(lo[:, :-1]),
            lo=lo[:, :-1],
            hi=hi[:, :-1],
            shape_numbers=-1 - np.arange(len(first)),
            is_silhouette=np.zeros(len(first), dtype=bool),
        )
        return intersections[is_linear & (lo <= hi).all(axis=1)]

    def _may_change_sign(self) -> Array:
        """Return whether each φ may take both signs in [-1, 1]^dim.

        In φ = m + Σᵢ (Aᵢᵢ zᵢ + 2 gᵢ) zᵢ + Σ_{i≠j} Aᵢⱼ zᵢ zⱼ, each term of the first sum has its extremes at ±1 or at
        its stationary point, and the second sum is bounded by Σ_{i≠j} |Aᵢⱼ|. The test is therefore exact without
        mixed terms, as for planes and spheres, and otherwise errs toward yes.
        """
        constant = self.matrices[:, 0, 0]
        linear = self.matrices[:, 0, 1:]
        quadratic = self.matrices[:, 1:, 1:]
        diagonal = np.einsum("kii->ki", quadratic)
        mixed_bound = np.abs(quadratic).sum(axis=(1, 2)) - np.abs(diagonal).sum(axis=1)
        stationary = np.clip(-linear / np.where(diagonal == 0, 1.0, diagonal), -1, 1)
        terms = np.array([(diagonal * z + 2 * linear) * z for z in (-1, stationary, 1)])
        lower_bound = constant + terms.min(axis=0).sum(axis=1) - mixed_bound
        upper_bound = constant + terms.max(axis=0).sum(axis=1) + mixed_bound
        return (lower_bound < -_NEGLIGIBLE) & (upper_bound > _NEGLIGIBLE)


def _restricted_to_planes(matrices: Array, planes: Array) -> Array:
    """Substitute h = l·η into each form, which gives C + b lᵀ + l bᵀ + a l lᵀ. Each row of `planes` is one l."""
    cross_terms = matrices[:, -1, :-1, None] * planes[:, None]
    square_terms = matrices[:, -1:, -1:] * planes[:, :, None] * planes[:, None]
    return matrices[:, :-1, :-1] + cross_terms + cross_terms.swapaxes(1, 2) + square_terms


def _normalised(matrices: Array) -> Array:
    """Scale each matrix to a largest magnitude of one, which leaves its zero set unchanged."""
    largest = np.abs(matrices).max(axis=(1, 2), keepdims=True, initial=0)
    return matrices / np.where(largest > 0, largest, 1.0)
