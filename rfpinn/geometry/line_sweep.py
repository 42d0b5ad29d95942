"""This module turns the segments of `dimension_reduction.py` into quadrature on one material and on its surface.

No surface crosses a segment, so each segment lies in a single material, which its midpoint identifies. The volume
quadrature of a material consists of the Gauss nodes on its segments.

The surface quadrature uses the same lines. Locally a surface φ = 0 is the graph of a crossing height h(y), so

    ∫ f dS = ∫ f(y, h(y)) |∇φ| / |∂φ/∂h| dy.

Each crossing at which the material begins or ends is therefore a node. Its weight is that of its base point y
times |∇φ| / |∂φ/∂h|, and its normal is ±∇φ / |∇φ|.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.geometry.dimension_reduction import NO_SURFACE, cut_lines
from rfpinn.geometry.surfaces import LocalSurfaces
from rfpinn.numerics.quadrature import Nodes, QuadratureRule


class LineSweep:
    """A LineSweep holds parallel lines through one box, cut into segments that are labelled by their material.

    Internally, points are in reference coordinates with the height axis moved to the end. The nodes that it returns
    are in the user's units, with the axes in their usual order.
    """

    def __init__(
        self,
        lo: Array,
        hi: Array,
        surfaces: LocalSurfaces,
        height_axis: int,
        rules: Sequence[QuadratureRule],
        labels_at: Callable[[Array], Array],
        overshoot: float = 0.0,
    ) -> None:
        """Lay lines along `height_axis` through the box from `lo` to `hi`, with one rule on [0, 1] for each axis.

        `surfaces` are in the box's reference coordinates, and `labels_at` gives the material at points in the user's
        units. The lines extend past both ends of the box by the fraction `overshoot` of its half width.
        """
        base_axes = [axis for axis in range(len(lo)) if axis != height_axis]
        self._axis_order = [*base_axes, height_axis]
        self._height_rule = rules[height_axis]
        self._center = (lo + hi) / 2
        self._half_widths = (hi - lo) / 2
        self._surfaces = surfaces.reordered(self._axis_order)

        projections = None
        if overshoot:
            # Only the lines grow. Their base points still follow the projections for the true box.
            projections = self._surfaces.projections()
            self._surfaces = self._surfaces.in_taller_box(1 + overshoot)
            self._half_widths[height_axis] *= 1 + overshoot
        self._box_top = 1 / (1 + overshoot)
        """The true box extends from minus this height to this height."""

        self._segments = cut_lines(self._surfaces, [rules[axis] for axis in base_axes], projections)
        midpoints = self._segments.points_at((self._segments.start + self._segments.stop) / 2)
        self.labels = labels_at(self._to_user_units(midpoints))
        """Each segment lies in the material with this label; shape (segments,)."""

    def volume_nodes(self, label: int) -> Nodes:
        """Return the quadrature on one material. The nodes of each segment are consecutive, and all owners are 0."""
        start = np.clip(self._segments.start, -self._box_top, self._box_top)
        stop = np.clip(self._segments.stop, -self._box_top, self._box_top)
        segments = replace(self._segments, start=start, stop=stop)
        points, weights = segments.quadrature(self._height_rule, keep=(self.labels == label) & (start < stop))
        return Nodes(
            points=self._to_user_units(points),
            owners=np.zeros(len(points), dtype=int),
            weights=weights * self._half_widths.prod(),
        )

    def surface_nodes(self, label: int, is_wanted: Array) -> Nodes:
        """Return the quadrature on the boundary of one material, over the surfaces that `is_wanted` marks.

        The normals point out of the material. The owner of each node is the label of what lies on the other side.
        """
        segments = self._segments
        labels_below = self.labels
        labels_above = np.roll(self.labels, -1)
        stops_at_wanted = (segments.stop_surfaces != NO_SURFACE) & is_wanted[segments.stop_surfaces]
        is_node = stops_at_wanted & ((labels_below == label) != (labels_above == label))
        is_material_below = labels_below[is_node] == label
        points = segments.points_at(segments.stop)[is_node]

        # In the user's units, the vector ∇φ / (∂φ/∂h) is an upward normal whose length is the area factor.
        gradients = self._surfaces.normal_directions(segments.stop_surfaces[is_node], points)
        gradients = gradients / self._half_widths[self._axis_order]
        upward_normals = gradients / gradients[:, -1:]
        area_factors = np.linalg.norm(upward_normals, axis=1)
        normals = upward_normals * (np.where(is_material_below, 1, -1) / area_factors)[:, None]
        base_weights = segments.base_weights[is_node] * self._half_widths[self._axis_order[:-1]].prod()
        nodes = Nodes(
            points=self._to_user_units(points),
            owners=np.where(is_material_below, labels_above[is_node], labels_below[is_node]),
            weights=base_weights * area_factors,
            normals=normals[:, np.argsort(self._axis_order)],
        )

        # Lines that overshoot also find a surface that coincides with the box's top or bottom. That is a face of
        # the element, which has its own quadrature.
        is_at_end = 1 - np.abs(points[:, -1]) < 2 * (1 - self._box_top)
        is_horizontal = ~upward_normals[:, :-1].any(axis=1)
        return nodes[~(is_at_end & is_horizontal)]

    def _to_user_units(self, points: Array) -> Array:
        return self._center + self._half_widths * points[:, np.argsort(self._axis_order)]
