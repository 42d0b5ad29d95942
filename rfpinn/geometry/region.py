"""This module defines `Region`, the set of points on which a problem is posed.

A region is a product: (a solid in space) × (a range for each varied parameter) × (a span of time). Any of the
three may be absent. A varied parameter is treated as one more coordinate, so that one solve covers its whole range.

Every query about the solid is answered from its signed distance d, which is negative inside. The boundary is
where |d| is within a rounding tolerance, and the outward normal is ∇d / |∇d|.

If all shapes are boxes, each coordinate may have a unit of its own. Distances are then measured after stretching the
axes to about the same tolerance, which turns no side of a box.
"""

from __future__ import annotations

import math
from collections.abc import Container, Mapping, Sequence
from dataclasses import replace
from functools import cached_property
from typing import Any

import numpy as np

from rfpinn.arrays import Array
from rfpinn.geometry.csg import CsgTree, Solid, bounding_box, enclosing_shape_names, shape_names
from rfpinn.geometry.shapes import Shape
from rfpinn.geometry.shapes.ball import Ball, directions
from rfpinn.geometry.shapes.box import Box
from rfpinn.geometry.surfaces import Surfaces
from rfpinn.numerics.quadrature import Nodes

_TOLERANCE_PER_EXTENT = 1e-11
"""A point counts as on the boundary if it misses it by at most this fraction of the region's extent."""

_TOLERANCE_PER_MAGNITUDE = 2e-15
"""The tolerance grows by this fraction of the coordinates' magnitude, which covers their rounding in a region
far from the origin."""

_PROBE_STEP = 8
"""A step of this many tolerances along the normal takes a boundary point clearly to one side of the boundary."""

_PROBE_MARGIN = 1 / 8
"""The end of such a step counts as in the material if its signed distance is at most this many tolerances."""

DIFFERENCE_STEP = 1e5
"""Central differences of a signed distance take steps of this many tolerances, which is about a millionth of the
extent. A shorter step suffers more from rounding, and a longer one more often reaches across a corner."""

_NEIGHBOUR_COUNT = 48
"""Where surfaces coincide, this many neighbours of a point are tested for material. More of them would find a
thinner wedge of material, at a higher cost."""

_NEIGHBOUR_DISTANCE = 100
"""Those neighbours lie this many tolerances away, so that rounding cannot decide their side."""

_CORNER_GRADIENT_ERROR = 1e-4
"""A signed distance has |∇d| = 1. If the computed norm differs from one by more than this, then the differences
have reached across a corner."""

_MIN_SQUARED_GRADIENT = 1e-4
"""A step toward the boundary divides by |∇d|², but by no less than this, since the gradient can vanish."""

_PROJECTION_STEPS = 4
"""Projecting onto the boundary takes this many steps. Each reaches one surface, and three can meet at a corner."""

_MAX_DIM_SAMPLED_IN_BOX = 4
"""In more dimensions, a ball fills so little of its bounding box that points are better drawn in the ball itself."""

_VOLUME_SAMPLES = 4096
"""This many random points estimate the volume of the solid."""


class Region:
    """A Region is the domain of a problem, in all its coordinates.

    A point lists the spatial coordinates first, then any varied parameters, and time last. Methods take points of
    shape (points, dim) in the user's units. The word "material" means the inside of the solid.
    """

    def __init__(
        self,
        shapes: Mapping[str, Shape],
        tree: CsgTree | None,
        time_span: tuple[float, float] | None,
        varied: Sequence[tuple[float, float]] = (),
    ) -> None:
        """Combine the named shapes by a CSG tree, which is None if the problem has no spatial coordinate.

        `varied` holds the range of each varied parameter.
        """
        self.shapes = dict(shapes)
        self._tree = tree
        self.time_span = time_span
        """Time runs over this interval. It is None for a steady problem."""
        self.used_shapes = list(dict.fromkeys(shape_names(tree))) if tree else []
        """These names occur in the CSG tree. Any other shape does not affect the region."""

        solid_lo, solid_hi = bounding_box(self.shapes, tree) if tree else (np.zeros(0), np.zeros(0))
        time_ranges = [time_span] if time_span else []
        other_ranges = np.reshape([*varied, *time_ranges], (-1, 2))
        self.lo = np.append(solid_lo, other_ranges[:, 0])
        """The lowest corner of the bounding box has shape (dim,)."""
        self.hi = np.append(solid_hi, other_ranges[:, 1])
        """The highest corner of the bounding box has shape (dim,)."""

        self.shape_dim = len(solid_lo)
        """This counts the spatial coordinates. The shapes lie in them, and only they have a boundary."""
        self.space_dim = len(solid_lo) + len(varied)
        """This counts all coordinates but time, so it includes the varied parameters."""
        self.dim = len(self.lo)
        """This counts all coordinates."""

        self.reference_lengths = self.hi - self.lo
        """These lengths along the axes count as equal, and span the region; shape (dim,). The spatial axes share the
        largest spatial extent, unless a problem finds that its equations measure them differently."""
        self.reference_lengths[: self.shape_dim] = self.reference_lengths[: self.shape_dim].max(initial=0)

        magnitudes = np.maximum(np.abs(self.lo), np.abs(self.hi))
        self.boundary_tolerance = (
            _TOLERANCE_PER_EXTENT * (self.hi - self.lo) + _TOLERANCE_PER_MAGNITUDE * magnitudes
        )
        """A point may be this far off along each coordinate and still count as on the boundary; shape (dim,)."""
        spatial_tolerances = self.boundary_tolerance[: self.shape_dim]
        self._distance_tolerance = float(spatial_tolerances.max(initial=0))
        self._stretch = np.ones(self.shape_dim)
        """Distances are measured after each spatial coordinate is multiplied by its entry of this array."""
        self._stretched_shapes = self.shapes
        if all(isinstance(shape, Box) for shape in self.shapes.values()):
            # Powers of two stretch without rounding.
            self._stretch = 2 ** np.floor(np.log2(self._distance_tolerance / spatial_tolerances))
            self._stretched_shapes = {
                name: Box(shape.lo * self._stretch, shape.hi * self._stretch)
                for name, shape in shapes.items()
            }
        self.probe_step = _PROBE_STEP * self._distance_tolerance / self._stretch
        """The normal times these lengths leaves the boundary, whatever the rounding; shape (shape_dim,)."""

        self.is_box = tree is None or (isinstance(tree, str) and isinstance(self.shapes[tree], Box))
        """This is true if the solid is absent or is a single `Box`, so that the region is its own bounding box."""
        margin = 2 * DIFFERENCE_STEP * self._distance_tolerance
        self._solid = Solid(self._stretched_shapes, tree, margin) if tree else None

    @cached_property
    def surfaces(self) -> Surfaces:
        """These are the curved and slanted surfaces of the shapes, in the spatial coordinates."""
        return Surfaces.join(self.shape_dim, [self.shapes[name].surfaces() for name in self.used_shapes])

    @cached_property
    def sharp_vertices(self) -> Array:
        """These are the first two coordinates of the corners of polygons and rotated shapes; shape (vertices, 2)."""
        if self.shape_dim < 2:
            return np.zeros((0, 2))
        seams = [seam for name in self.used_shapes for seam in self.shapes[name].seams()]
        vertices = [seam.lo[:2] for seam in seams if (seam.lo[:2] == seam.hi[:2]).all()]
        return np.unique(np.reshape(vertices, (-1, 2)), axis=0)

    @cached_property
    def bounding_ball(self) -> Ball | None:
        """This ball contains all the material and fits it far better than the bounding box, if there is such a ball."""
        if self._tree is None or self.shape_dim <= _MAX_DIM_SAMPLED_IN_BOX:
            return None
        widths = (self.hi - self.lo)[: self.shape_dim]
        for name in enclosing_shape_names(self._tree):
            shape = self.shapes[name]
            if isinstance(shape, Ball) and np.allclose(widths, 2 * shape.radius, atol=0):
                return shape
        return None

    @cached_property
    def log_volume_fraction(self) -> float:
        """This is the logarithm of the fraction of the bounding box that the material fills, by Monte Carlo."""
        if self.is_box:
            return 0.0
        dim = self.shape_dim
        unit = np.random.default_rng(0).random((_VOLUME_SAMPLES, dim))
        if self.bounding_ball is None:
            points = self.lo[:dim] + unit * (self.hi - self.lo)[:dim]
            log_sampled_fraction = 0.0
        else:
            points = self.bounding_ball.interior(unit)
            # A ball in d dimensions fills the fraction (π/4)^(d/2) / Γ(d/2 + 1) of its bounding box.
            log_sampled_fraction = dim / 2 * math.log(math.pi / 4) - math.lgamma(dim / 2 + 1)
        hit_fraction = max(self.is_in_material(points).mean(), 1 / _VOLUME_SAMPLES)
        return math.log(hit_fraction) + log_sampled_fraction

    def is_in_material(self, points: Array) -> Array:
        """Return whether each point has d < 0, with no tolerance. Only the spatial coordinates are read."""
        return self._distance(points[:, : self.shape_dim]) < 0

    def contains(self, points: Array) -> Array:
        """Return whether each point is inside the region, or on its boundary up to the tolerance."""
        is_inside: Any = (
            (self.lo - self.boundary_tolerance <= points) & (points <= self.hi + self.boundary_tolerance)
        ).all(axis=1)
        if not self.is_box:
            is_inside[is_inside] = self._solid_contains(points[is_inside, : self.shape_dim])
        return is_inside

    def on_surface(self, name: str, points: Array) -> Array:
        """Return whether each point is on the surface of the named shape, even if it is not on the boundary."""
        shape = self.shapes[name]
        positions = points[:, : self.shape_dim]
        is_near = np.all(
            (shape.lo - self.probe_step <= positions) & (positions <= shape.hi + self.probe_step), axis=1
        )
        is_on_surface = np.zeros(len(points), dtype=bool)
        distances = self._stretched_shapes[name].distance(positions[is_near] * self._stretch)
        is_on_surface[is_near] = np.abs(distances) <= self._distance_tolerance
        return is_on_surface

    def on_any_surface(self, points: Array) -> Array:
        """Return whether each point is on the surface of some shape of the CSG tree."""
        is_on_surface = np.zeros(len(points), dtype=bool)
        for name in self._shapes_near(points[:, : self.shape_dim]):
            is_on_surface |= self.on_surface(name, points)
        return is_on_surface

    def outward_sign(self, points: Array, normals: Array) -> Array:
        """Return +1 where a unit vector points out of the region, -1 where it points in, and 0 off the boundary."""
        positions = points[:, : self.shape_dim]
        steps = self.probe_step * normals[:, : self.shape_dim]
        margin = _PROBE_MARGIN * self._distance_tolerance
        has_material_behind = self._distance(positions - steps) <= margin
        has_material_ahead = self._distance(positions + steps) <= margin
        return has_material_behind.astype(float) - has_material_ahead

    def normals(self, points: Array, at_corners: bool = True) -> Array:
        """Return the outward unit normal at points of the boundary, and NaN at others; shape (points, dim).

        At a corner the result is a mean of the normals that meet there, or NaN if `at_corners` is false.
        """
        positions = points[:, : self.shape_dim]
        normals = np.zeros_like(points)
        normals[:, : self.shape_dim] = self._distance_gradients(positions)
        gradient_norms = np.linalg.norm(normals, axis=1, keepdims=True)
        with np.errstate(invalid="ignore"):
            normals /= gradient_norms
        normals[np.abs(self._distance(positions)) > self._distance_tolerance] = np.nan
        if not at_corners:
            normals[np.abs(gradient_norms[:, 0] - 1) > _CORNER_GRADIENT_ERROR] = np.nan
        return normals

    def project_onto_boundary(self, points: Array) -> Array:
        """Project points that are near the boundary onto it, by the Newton steps x -> x - d ∇d / |∇d|²."""
        projected = points.copy()
        positions = projected[:, : self.shape_dim]  # This is a view, so the steps below change `projected`.
        for _ in range(_PROJECTION_STEPS):
            gradients = self._distance_gradients(positions)
            squared_norms = np.maximum((gradients**2).sum(axis=1, keepdims=True), _MIN_SQUARED_GRADIENT)
            positions -= self._distance(positions)[:, None] * gradients / squared_norms / self._stretch
        return projected

    def restrict_to_boundary(self, name: str, nodes: Nodes, already_sampled: Container[str] = ()) -> Nodes:
        """Keep those nodes on the named shape's surface that bound the region, and turn their normals outward.

        Nodes that also lie on one of the shapes `already_sampled` are dropped, so a shared surface counts once.
        """
        if self.is_box:
            return nodes
        assert nodes.normals is not None
        signs = self.outward_sign(nodes.points, nodes.normals) * self.on_surface(name, nodes.points)
        for other_name in self._shapes_near(nodes.points[:, : self.shape_dim]):
            if other_name in already_sampled:
                signs[self.on_surface(other_name, nodes.points)] = 0
        return replace(nodes, normals=nodes.normals * signs[:, None])[signs != 0]

    # The methods below take positions: the spatial coordinates of points, with shape (points, shape_dim).

    def _distance(self, positions: Array) -> Array:
        if self._solid is None:
            return np.full(len(positions), -np.inf)
        return self._solid.distance(positions * self._stretch)

    def _distance_gradients(self, positions: Array) -> Array:
        """Return ∇d along the stretched axes, by central differences; shape (points, shape_dim)."""
        step = DIFFERENCE_STEP * self._distance_tolerance
        gradients = np.zeros_like(positions)
        for axis, shift in enumerate(np.diag(step / self._stretch)):
            change = self._distance(positions + shift) - self._distance(positions - shift)
            gradients[:, axis] = change / (2 * step)
        return gradients

    def _shapes_near(self, positions: Array) -> list[str]:
        return [] if self._solid is None else self._solid.names_near(positions * self._stretch)

    def _solid_contains(self, positions: Array) -> Array:
        """Return whether each position is in the material or on its boundary.

        Where the surfaces of two shapes coincide, d is zero whether or not any material lies beside them. The
        missing corner of an L-shape, cut from a square, is an example. Such positions need a closer look.
        """
        distances = self._distance(positions)
        is_contained = distances <= self._distance_tolerance
        at_zero = np.flatnonzero(np.abs(distances) <= self._distance_tolerance)
        surface_counts = np.zeros(len(at_zero), dtype=int)
        for name in self._shapes_near(positions[at_zero]):
            surface_counts += self.on_surface(name, positions[at_zero])
        ambiguous = at_zero[surface_counts > 1]
        if len(ambiguous):
            is_contained[ambiguous] = self._has_material_nearby(positions[ambiguous])
        return is_contained

    def _has_material_nearby(self, positions: Array) -> Array:
        """Return whether some neighbour on a tiny sphere around each position is in the material."""
        unit = np.random.default_rng(0).random((_NEIGHBOUR_COUNT, self.shape_dim))
        # In the plane, the first coordinate is the angle, so this spaces the neighbours evenly.
        unit[:, 0] = (np.arange(_NEIGHBOUR_COUNT) + 0.5) / _NEIGHBOUR_COUNT
        radii = _NEIGHBOUR_DISTANCE * self._distance_tolerance / self._stretch
        neighbours = positions[:, None] + radii * directions(unit)
        is_material = self._distance(neighbours.reshape(-1, self.shape_dim)) < 0
        return np.asarray(is_material.reshape(len(positions), -1).any(axis=1))
