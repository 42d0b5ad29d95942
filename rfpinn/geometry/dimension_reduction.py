"""This module builds quadrature on a box that implicit surfaces cut, by recursive dimension reduction.

The algorithm follows Saye (SIAM J. Sci. Comput. 37, 2015). Everything here is in reference coordinates, in which
the box is [-1, 1]^d. Write a point as (y, h), with the height h along the last axis and the base point y in
[-1, 1]^(d-1). The surfaces are the zero sets of functions φₖ(y, h), and the integrand f is smooth between them.

The line above y crosses the surfaces at the heights h₁(y) < ... < hₘ(y). With h₀ = -1 and hₘ₊₁ = 1,

    ∫ f = ∫ F(y) dy,    where    F(y) = Σⱼ ∫ f(y, h) dh  from hⱼ(y) to hⱼ₊₁(y).

Each inner integral has a smooth integrand, so a Gauss rule on its segment converges rapidly. F is smooth too,
except at base points where a crossing appears, vanishes or passes another one. That happens where

    a surface leaves through the bottom or top:   φₖ(y, ±1) = 0;
    a line is tangent to a surface:               φₖ = ∂φₖ/∂h = 0 for some h  (the surface's silhouette);
    two surfaces intersect:                       φₖ = φₗ = 0 for some h;
    a piece of surface ends:                      y lies on a side of the piece's bounding box.

The first three are implicit surfaces in y, which are called the projections of the original ones. So ∫ F dy is a
problem of the same kind in d - 1 dimensions, and the recursion ends with a single line. If it gives the base
points yᵢ with weights Wᵢ, and the Gauss rule on [0, 1] has nodes tₙ and weights wₙ, then a segment from a to b
above yᵢ gets

    the nodes (yᵢ, a + (b - a) tₙ)    with the weights Wᵢ (b - a) wₙ.

All weights are positive, and all nodes lie between the surfaces.

Saye subdivides the box until no line is tangent to a surface. Here silhouettes are allowed instead. Near one at
y = s, the crossings vary as sqrt(|y - s|), which would slow a Gauss rule down to algebraic convergence. For a
segment that lies between the silhouettes s₁ and s₂, the substitution

    y = c + r sin θ,    dy = r cos θ dθ,    with c = (s₁ + s₂) / 2 and r = (s₂ - s₁) / 2,

makes both sqrt(y - s₁) and sqrt(s₂ - y) smooth in θ, and the Gauss rule is applied in θ.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from rfpinn.arrays import Array
from rfpinn.geometry.surfaces import LocalSurfaces
from rfpinn.numerics.quadrature import QuadratureRule

NO_SURFACE = -1
"""This stands for the index of the surface at which a segment stops, if it stops at none."""

_MIN_SEGMENT_LENGTH = 1e-10
"""Crossings closer together than this count as one. They arise where two shapes share a surface, or touch."""

_SILHOUETTE_ROUNDING = 1e-14
"""A segment that ends this near to a silhouette is taken to reach it."""

_MAX_SILHOUETTE_DISTANCE = 4.0
"""A silhouette more than this many segment lengths away no longer slows a Gauss rule. If a segment has no nearer
one, the sine substitution takes this distance instead."""


@dataclass(frozen=True)
class Segments:
    """Segments are the parts into which surfaces cut lines along the last axis.

    They are listed line by line, and upward along each line. Unless stated, arrays have shape (segments,).
    """

    base_points: Array
    """Each segment's line stands on this base point y; shape (segments, d - 1)."""
    base_weights: Array
    """Each base point has this weight W in the quadrature of one dimension less."""
    start: Array
    """Each segment starts at this height."""
    stop: Array
    """Each segment stops at this height."""
    stop_surfaces: Array
    """Each segment stops at the surface with this index, or at `NO_SURFACE`."""
    silhouettes: tuple[Array, Array] | None
    """These are the heights s₁ and s₂ for the sine substitution, or None if no surface is a silhouette."""

    def points_at(self, heights: Array) -> Array:
        """Return one point on each segment's line, at the given height; shape (segments, d)."""
        return np.column_stack([self.base_points, heights])

    def quadrature(self, rule: QuadratureRule, keep: Array | slice = slice(None)) -> tuple[Array, Array]:
        """Apply a rule on [0, 1] to each of the kept segments.

        Return the points, of shape (points, d), and their weights. The points of a segment are consecutive.
        """
        start = self.start[keep, None]
        stop = self.stop[keep, None]
        if self.silhouettes is None:
            heights = start + (stop - start) * rule.nodes
            line_weights = (stop - start) * rule.weights
        else:
            below, above = self.silhouettes
            heights, line_weights = _sine_substitution(
                rule, start, stop, below[keep, None], above[keep, None]
            )
        base_points = np.repeat(self.base_points[keep], len(rule.nodes), axis=0)
        weights = self.base_weights[keep, None] * line_weights
        return np.column_stack([base_points, heights.ravel()]), weights.ravel()


def cut_lines(
    surfaces: LocalSurfaces, base_rules: Sequence[QuadratureRule], projections: LocalSurfaces | None = None
) -> Segments:
    """Lay lines along the last axis of [-1, 1]^d, and cut them into segments at the surfaces.

    `base_rules` holds a rule on [0, 1] for each of the other d - 1 axes. If `projections` are given, they are used
    in place of the surfaces' own.
    """
    piece_corners = np.vstack([surfaces.quadrics.lo, surfaces.quadrics.hi])
    base_points, base_weights = _base_quadrature(surfaces, base_rules, piece_corners, projections)
    # Along the last axis the crossings alone say where the integrand changes, so no further breaks are needed.
    return _split_lines(surfaces, base_points, base_weights, breaks=np.zeros(0))


def _base_quadrature(
    surfaces: LocalSurfaces,
    rules: Sequence[QuadratureRule],
    piece_corners: Array,
    projections: LocalSurfaces | None = None,
) -> tuple[Array, Array]:
    """Return the base points and weights for lines through the surfaces, with one rule for each axis of the base.

    This is the recursion. Along each axis, lines are also broken at the coordinates of `piece_corners`, which
    are the corners of the bounding boxes of the original pieces of surface.
    """
    if not rules:
        return np.zeros((1, 0)), np.ones(1)
    if projections is None:
        projections = surfaces.projections()
    points, weights = _base_quadrature(projections, rules[:-1], piece_corners)
    corner_heights = piece_corners[:, len(rules) - 1]
    segments = _split_lines(projections, points, weights, breaks=corner_heights[np.abs(corner_heights) < 1])
    return segments.quadrature(rules[-1])


def _split_lines(surfaces: LocalSurfaces, base_points: Array, base_weights: Array, breaks: Array) -> Segments:
    """Cut the lines above the base points at their crossings with the surfaces, and at the heights `breaks`."""
    line_count = len(base_points)
    crossings = surfaces.crossings(base_points)
    crossing_columns = crossings.reshape(line_count, -1)
    cuts = np.hstack([crossing_columns, np.tile(breaks, (line_count, 1))])
    start, stop, lines, stop_columns = _intervals_between(cuts)

    # The surfaces run fastest among the columns of the crossings.
    stops_at_surface = (stop_columns >= 0) & (stop_columns < crossing_columns.shape[1])
    stop_surfaces = np.where(stops_at_surface, stop_columns % max(len(surfaces), 1), NO_SURFACE)

    silhouettes = None
    is_silhouette = surfaces.is_silhouette
    if is_silhouette.any():
        silhouette_heights = crossings[:, :, is_silhouette].reshape(line_count, -1)
        silhouettes = _nearest_silhouettes(silhouette_heights[lines], start, stop)
    return Segments(
        base_points=base_points[lines],
        base_weights=base_weights[lines],
        start=start,
        stop=stop,
        stop_surfaces=stop_surfaces,
        silhouettes=silhouettes,
    )


def _intervals_between(cuts: Array) -> tuple[Array, Array, Array, Array]:
    """Divide [-1, 1] at the heights in each row of `cuts`, ignoring NaN and heights outside that interval.

    Return the start, the stop and the row of every interval, and the column of the cut at which it stops. The last
    interval of each row stops at 1, and gets the column -1.
    """
    cuts = np.where(np.abs(cuts) < 1 - _MIN_SEGMENT_LENGTH, cuts, np.inf)
    cuts = np.column_stack([cuts, np.ones(len(cuts))])
    columns = np.argsort(cuts, axis=1)
    cuts = np.take_along_axis(cuts, columns, axis=1)
    with np.errstate(invalid="ignore"):
        lengths = np.diff(cuts, prepend=-1, axis=1)
        rows, ranks = np.nonzero(np.isfinite(cuts) & (lengths >= _MIN_SEGMENT_LENGTH))
    stop = cuts[rows, ranks]
    is_first_in_row = np.diff(rows, prepend=-1) > 0
    start = np.where(is_first_in_row, -1.0, np.roll(stop, 1))
    return start, stop, rows, np.where(stop < 1, columns[rows, ranks], -1)


def _nearest_silhouettes(heights: Array, start: Array, stop: Array) -> tuple[Array, Array]:
    """Return the nearest silhouette below and above each segment, given a row of silhouette heights for each."""
    midpoints = (start + stop)[:, None] / 2
    below = np.where(heights < midpoints, heights, -np.inf).max(axis=1)
    above = np.where(heights > midpoints, heights, np.inf).min(axis=1)
    max_distance = _MAX_SILHOUETTE_DISTANCE * (stop - start)
    return np.clip(below, start - max_distance, start), np.clip(above, stop, stop + max_distance)


def _sine_substitution(
    rule: QuadratureRule, start: Array, stop: Array, below: Array, above: Array
) -> tuple[Array, Array]:
    """Apply the rule in the angle θ of c + r sin θ, which runs from `below` at -π/2 to `above` at π/2.

    The arguments have shape (segments, 1). The heights and weights that are returned have shape (segments, nodes).
    """
    center = (below + above) / 2
    radius = (above - below) / 2

    def angle_at(height: Array) -> Array:
        """Return θ. An arcsine would turn a rounding error at a silhouette into its square root."""
        gaps = np.array([height - below, above - height])
        return 2 * np.arctan2(*np.sqrt(np.where(gaps > _SILHOUETTE_ROUNDING, gaps, 0.0))) - np.pi / 2

    start_angle = angle_at(start)
    stop_angle = angle_at(stop)
    angles = start_angle + (stop_angle - start_angle) * rule.nodes
    heights = center + radius * np.sin(angles)
    weights = radius * np.cos(angles) * (stop_angle - start_angle) * rule.weights
    return heights, weights
