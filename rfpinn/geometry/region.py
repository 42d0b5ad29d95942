"""Shapes combined by union, difference and intersection, over an optional span of time."""

from __future__ import annotations

import math
from collections.abc import Container, Mapping, Sequence
from functools import cached_property
from typing import Any

import numpy as np

from rfpinn.arrays import Array
from rfpinn.geometry.shapes import Shape
from rfpinn.geometry.shapes.ball import Ball, directions
from rfpinn.geometry.shapes.box import Box
from rfpinn.geometry.solid import Recipe, Solid, bounds, enclosing, names_in
from rfpinn.geometry.surfaces import Surfaces
from rfpinn.numerics.quadrature import Nodes

_PROBE, _NORMAL_STEP = 8, 1e5
"""In units of rounding: steps that find the side of a surface, and that difference its distance."""
_BLUNTED = 1e-4
"""A distance whose slope is short of one by this has been differenced across a corner."""
_PROJECTIONS = 4
_ROOMY_DIMENSIONS = 4
"""In more, a ball fills so little of its bounding box that points are better drawn in the ball itself."""
_VOLUME_POINTS = 4096


class Region:
    """Where a problem lives. Points have the spatial coordinates first, then any varied parameters, and time last."""

    def __init__(
        self,
        shapes: Mapping[str, Shape],
        recipe: Recipe | None,
        span: tuple[float, float] | None,
        varied: Sequence[tuple[float, float]] = (),
    ) -> None:
        self.shapes, self.recipe, self.span = dict(shapes), recipe, span
        self.used = list(dict.fromkeys(names_in(recipe))) if recipe else []
        lo, hi = bounds(self.shapes, recipe) if recipe else (np.zeros(0), np.zeros(0))
        self.shape_dim = len(lo)
        """The coordinates in which shapes lie, and which have a boundary."""
        self.space_dim = len(lo) + len(varied)
        """All but time. To a solver, a varied parameter is a direction along which nothing flows."""
        ends = np.reshape([*varied, *([span] if span else [])], (-1, 2))
        self.lo, self.hi = np.append(lo, ends[:, 0]), np.append(hi, ends[:, 1])
        self.dim = len(self.lo)
        self.slack = 1e-11 * (self.hi - self.lo) + 2e-15 * np.maximum(np.abs(self.lo), np.abs(self.hi))
        """Per coordinate, how far off a point may be and still count as on the boundary."""
        self.is_box = all(isinstance(self.shapes[name], Box) for name in self.used) and len(self.used) <= 1
        self.is_box &= not isinstance(recipe, tuple)
        self._near = float(self.slack[: self.shape_dim].max(initial=0))
        self.probe = _PROBE * self._near
        """A step this long leaves the boundary, whatever the rounding."""
        self._solid_of = Solid(self.shapes, recipe, 2 * _NORMAL_STEP * self._near) if recipe else None

    @cached_property
    def surfaces(self) -> Surfaces:
        """Those that do not lie along the coordinates."""
        return Surfaces.join(self.shape_dim, [self.shapes[name].surfaces() for name in self.used])

    @cached_property
    def hull(self) -> Ball | None:
        """A ball that holds all the material, where that is a far closer fit than the bounding box."""
        shapes = [self.shapes[name] for name in enclosing(self.recipe)] if self.recipe else []
        balls = [each for each in shapes if isinstance(each, Ball) and self.shape_dim > _ROOMY_DIMENSIONS]
        is_close = [
            np.allclose(self.hi[: self.shape_dim] - self.lo[: self.shape_dim], 2 * each.radius)
            for each in balls
        ]
        return balls[is_close.index(True)] if any(is_close) else None

    @cached_property
    def log_share(self) -> float:
        """The logarithm of the share of its bounding box that the material fills."""
        if self.is_box:
            return 0.0
        dim, unit = self.shape_dim, np.random.default_rng(0).random((_VOLUME_POINTS, self.shape_dim))
        points, of_hull = self.lo[:dim] + unit * (self.hi - self.lo)[:dim], 0.0
        if self.hull is not None:
            points, of_hull = (
                self.hull.interior(unit),
                dim / 2 * math.log(math.pi / 4) - math.lgamma(dim / 2 + 1),
            )
        return math.log(max(self.is_solid(points).mean(), 1 / _VOLUME_POINTS)) + of_hull

    @cached_property
    def vertices(self) -> Array:
        """The sharp vertices of polygons, in the first two coordinates."""
        seams = [seam for name in self.used for seam in self.shapes[name].seams() if self.shape_dim > 1]
        points = [each.lo[:2] for each in seams if (each.lo[:2] == each.hi[:2]).all()]
        return np.unique(np.reshape(points, (-1, 2)), axis=0)

    def _distance(self, space: Array) -> Array:
        return self._solid_of.distance(space) if self._solid_of else np.full(len(space), -np.inf)

    def _shapes_near(self, space: Array) -> list[str]:
        return self._solid_of.names_near(space) if self._solid_of else []

    def is_solid(self, points: Array) -> Array:
        """Whether each point is in the material, with no allowance for rounding. Time is not looked at."""
        return self._distance(points[:, : self.shape_dim]) < 0

    def contains(self, points: Array) -> Array:
        """Whether each point is inside, or on the boundary up to rounding."""
        inside: Any = ((self.lo - self.slack <= points) & (points <= self.hi + self.slack)).all(axis=1)
        if self.is_box:
            return inside
        space = points[inside, : self.shape_dim]
        distance = self._distance(space)
        kept = distance <= self._near
        # Where two surfaces coincide the distance is zero with or without material beside it.
        unsure = np.flatnonzero(np.abs(distance) <= self._near)
        touching = sum(self.on_surface(name, space[unsure]) for name in self._shapes_near(space[unsure]))
        unsure = unsure[np.asarray(touching) > 1]
        if len(unsure):
            unit = np.random.default_rng(0).random((48, self.shape_dim))
            unit[:, 0] = (np.arange(48) + 0.5) / 48
            probes = space[unsure, None] + 100 * self._near * directions(unit)
            kept[unsure] = (
                (self._distance(probes.reshape(-1, self.shape_dim)) < 0).reshape(len(unsure), -1).any(axis=1)
            )
        inside[inside] = kept
        return inside

    def on_surface(self, name: str, points: Array) -> Array:
        shape, space = self.shapes[name], points[:, : self.shape_dim]
        found = np.all((shape.lo - self.probe <= space) & (space <= shape.hi + self.probe), axis=1)
        found[found] = np.abs(shape.distance(space[found])) <= self._near
        return found

    def on_any_surface(self, points: Array) -> Array:
        found = np.zeros(len(points), dtype=bool)
        for name in self._shapes_near(points[:, : self.shape_dim]):
            found |= self.on_surface(name, points)
        return found

    def facing(self, points: Array, normals: Array) -> Array:
        """+1 where the normal leaves the region, -1 where it enters, and 0 off the boundary."""
        space, step = points[:, : self.shape_dim], self.probe * normals[:, : self.shape_dim]
        return self._solid(space - step).astype(float) - self._solid(space + step)

    def _slopes(self, space: Array) -> Array:
        step = _NORMAL_STEP * self._near
        slopes = np.zeros_like(space)
        for axis, shift in enumerate(np.eye(self.shape_dim) * step):
            slopes[:, axis] = (self._distance(space + shift) - self._distance(space - shift)) / (2 * step)
        return slopes

    def normals(self, points: Array, at_corners: bool = True) -> Array:
        """The outward normal at points of the boundary, and NaN elsewhere. At a corner it is a mean."""
        space, normals = points[:, : self.shape_dim], np.zeros_like(points)
        normals[:, : self.shape_dim] = self._slopes(space)
        lengths = np.linalg.norm(normals, axis=1, keepdims=True)
        with np.errstate(invalid="ignore"):
            normals /= lengths
        normals[np.abs(self._distance(space)) > self._near] = np.nan
        if not at_corners:
            normals[np.abs(lengths[:, 0] - 1) > _BLUNTED] = np.nan
        return normals

    def onto_boundary(self, points: Array) -> Array:
        """For points near it. Each step reaches one surface, and three of those can meet at a corner."""
        points = points.copy()
        space = points[:, : self.shape_dim]
        for _ in range(_PROJECTIONS):
            slopes = self._slopes(space)
            space -= (
                self._distance(space)[:, None]
                * slopes
                / np.maximum((slopes**2).sum(axis=1, keepdims=True), _BLUNTED)
            )
        return points

    def _solid(self, space: Array) -> Array:
        return self._distance(space) <= self._near / 8

    def keep_boundary(self, name: str, nodes: Nodes, counted: Container[str] = ()) -> Nodes:
        """Those points of a shape's surface that bound the region and no `counted` shape, with outward normals."""
        if self.is_box:
            return nodes
        assert nodes.normals is not None
        sign = self.facing(nodes.points, nodes.normals) * self.on_surface(name, nodes.points)
        for other in self._shapes_near(nodes.points[:, : self.shape_dim]):
            if other in counted:  # a shared surface counts once
                sign[self.on_surface(other, nodes.points)] = 0
        return Nodes(nodes.points, nodes.owners, nodes.weights, nodes.normals * sign[:, None])[sign != 0]
