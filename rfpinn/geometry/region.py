"""Shapes combined by union, difference and intersection, over an optional span of time."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any, TypeAlias

import numpy as np

from rfpinn.arrays import Array
from rfpinn.geometry.quadrature import Nodes, accepted_nodes, gauss_rule
from rfpinn.geometry.shapes import Shape
from rfpinn.geometry.shapes.ball import directions
from rfpinn.geometry.shapes.box import Box

Recipe: TypeAlias = "str | tuple[str, Recipe, Recipe]"
"""A shape's name, or one of `+ - &` with its two operands."""


class Region:
    """Where a problem lives. Points have the spatial coordinates first and time, if any, last."""

    def __init__(
        self, shapes: Mapping[str, Shape], recipe: Recipe | None, span: tuple[float, float] | None
    ) -> None:
        self.shapes, self.recipe, self.span = dict(shapes), recipe, span
        self.used = list(dict.fromkeys(_names(recipe))) if recipe else []
        lo, hi = self._bounds(recipe) if recipe else (np.zeros(0), np.zeros(0))
        self.space_dim = len(lo)
        self.lo, self.hi = (np.append(lo, span[0]), np.append(hi, span[1])) if span else (lo, hi)
        self.dim = len(self.lo)
        self.slack = 1e-11 * (self.hi - self.lo) + 2e-15 * np.maximum(np.abs(self.lo), np.abs(self.hi))
        """Per coordinate, how far off a point may be and still count as on the boundary."""
        self.is_box = all(isinstance(self.shapes[name], Box) for name in self.used) and len(self.used) <= 1
        self.is_box &= not isinstance(recipe, tuple)
        self._near = float(self.slack[: self.space_dim].max(initial=0))

    def _bounds(self, recipe: Recipe) -> tuple[Array, Array]:
        if isinstance(recipe, str):
            return self.shapes[recipe].lo, self.shapes[recipe].hi
        (lo, hi), (other_lo, other_hi) = self._bounds(recipe[1]), self._bounds(recipe[2])
        if recipe[0] == "+":
            return np.minimum(lo, other_lo), np.maximum(hi, other_hi)
        if recipe[0] == "&":
            return np.maximum(lo, other_lo), np.minimum(hi, other_hi)
        return lo, hi

    def _distance(self, space: Array) -> Array:
        each = {name: self.shapes[name].distance(space) for name in self.used}

        def combine(recipe: Recipe) -> Array:
            if isinstance(recipe, str):
                return each[recipe]
            left, right = combine(recipe[1]), combine(recipe[2])
            return (
                np.minimum(left, right)
                if recipe[0] == "+"
                else np.maximum(left, -right if recipe[0] == "-" else right)
            )

        return combine(self.recipe) if self.recipe else np.full(len(space), -np.inf)

    def contains(self, points: Array) -> Array:
        """Whether each point is inside, or on the boundary up to rounding."""
        inside: Any = ((self.lo - self.slack <= points) & (points <= self.hi + self.slack)).all(axis=1)
        if self.is_box:
            return inside
        space = points[inside, : self.space_dim]
        distance = self._distance(space)
        kept = distance <= self._near
        # Where two surfaces coincide the distance is zero with or without material beside it.
        unsure = np.flatnonzero(np.abs(distance) <= self._near)
        touching = sum(np.abs(self.shapes[name].distance(space[unsure])) <= self._near for name in self.used)
        unsure = unsure[np.asarray(touching) > 1]
        if len(unsure):
            unit = np.random.default_rng(0).random((48, self.space_dim))
            unit[:, 0] = (np.arange(48) + 0.5) / 48
            probes = space[unsure, None] + 100 * self._near * directions(unit)
            kept[unsure] = (
                (self._distance(probes.reshape(-1, self.space_dim)) < 0).reshape(len(unsure), -1).any(axis=1)
            )
        inside[inside] = kept
        return inside

    def on_surface(self, name: str, points: Array) -> Array:
        return np.abs(self.shapes[name].distance(points[:, : self.space_dim])) <= self._near

    def facing(self, points: Array, normals: Array) -> Array:
        """+1 where the normal leaves the region, -1 where it enters, and 0 off the boundary."""
        space, step = points[:, : self.space_dim], 8 * self._near * normals[:, : self.space_dim]
        return self._solid(space - step).astype(float) - self._solid(space + step)

    def normals(self, points: Array) -> Array:
        """The outward normal at points of the boundary, and NaN elsewhere."""
        space, normals = points[:, : self.space_dim], np.zeros_like(points)
        step = 1e5 * self._near
        for axis, shift in enumerate(np.eye(self.space_dim) * step):
            normals[:, axis] = self._distance(space + shift) - self._distance(space - shift)
        with np.errstate(invalid="ignore"):
            normals /= np.linalg.norm(normals, axis=1, keepdims=True)
        normals[np.abs(self._distance(space)) > self._near] = np.nan
        return normals

    def _solid(self, space: Array) -> Array:
        return self._distance(space) <= self._near / 8

    def keep_boundary(self, name: str, nodes: Nodes) -> Nodes:
        """Those points of a shape's surface that bound the region, with its outward normals."""
        if self.is_box:
            return nodes
        assert nodes.normals is not None
        sign = self.facing(nodes.points, nodes.normals) * self.on_surface(name, nodes.points)
        for earlier in self.used[: self.used.index(name)]:
            sign[self.on_surface(earlier, nodes.points)] = 0  # a shared surface counts once
        return Nodes(nodes.points, nodes.owners, nodes.weights, nodes.normals * sign[:, None])[sign != 0]

    def boundary_within(self, lo: Array, hi: Array, count: int, instant: bool = False) -> Nodes:
        """Boundary points of each box, on Gauss times across it or, if `instant`, at its first time."""
        space = slice(self.space_dim)
        parts = [
            self.keep_boundary(name, self.shapes[name].surface_within(lo[:, space], hi[:, space], count))
            for name in self.used
        ]
        nodes = Nodes.join(parts)
        assert nodes.normals is not None
        # A surface that lies on a face between two boxes belongs to the one on the solid side.
        behind = nodes.points - (1e-7 * (hi - lo)[nodes.owners, space] + 1e-3 * self._near) * nodes.normals
        nodes = nodes[((lo[nodes.owners, space] <= behind) & (behind <= hi[nodes.owners, space])).all(axis=1)]
        if self.span is None:
            return nodes
        unit, weights = (np.zeros((1, 1)), np.ones(1)) if instant else gauss_rule(count, 1)
        nodes = nodes[np.repeat(np.arange(len(nodes)), len(weights))]
        times = lo[nodes.owners, -1] + np.resize(unit, len(nodes)) * (hi - lo)[nodes.owners, -1]
        assert nodes.normals is not None
        return Nodes(
            np.column_stack([nodes.points, times]),
            nodes.owners,
            nodes.weights * np.resize(weights, len(nodes)),
            np.pad(nodes.normals, ((0, 0), (0, 1))),
        )

    def frames(self, lo: Array, hi: Array) -> tuple[Array, Array, Array, Array]:
        """Which boxes hold material, which of those the boundary cuts, and each one's tight frame."""
        occupied, cut = np.ones(len(lo), dtype=bool), np.zeros(len(lo), dtype=bool)
        if self.is_box:
            return occupied, cut, lo, hi
        flat = [self.space_dim] if self.span else []
        inner = accepted_nodes(lo, hi, 6, self.contains, flat)
        rim = self.boundary_within(lo, hi, 12, instant=True)
        seen = Nodes.join([inner, Nodes(rim.points, rim.owners, rim.weights)])
        occupied = np.bincount(seen.owners, minlength=len(lo)) > 0
        margin = 1e-6 * (hi - lo)[rim.owners]
        strictly = (lo[rim.owners] + margin < rim.points) & (rim.points < hi[rim.owners] - margin)
        cut[rim.owners[strictly[:, : self.space_dim].all(axis=1)]] = True
        least, most = hi.copy(), lo.copy()
        np.minimum.at(least, seen.owners, seen.points)
        np.maximum.at(most, seen.owners, seen.points)
        pad = 0.08 * (most - least) + 1e-9 * (hi - lo)
        shrink = cut[:, None] & (np.arange(self.dim) < self.space_dim)
        return (
            occupied,
            cut,
            np.where(shrink, np.maximum(lo, least - pad), lo),
            np.where(shrink, np.minimum(hi, most + pad), hi),
        )


def _names(recipe: Recipe) -> list[str]:
    return [recipe] if isinstance(recipe, str) else _names(recipe[1]) + _names(recipe[2])
