"""Gauss points on the material in a box, on the boundary that runs through it, and on its sides.

Surfaces that lie along the coordinates are not looked for: boxes are made to end there.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from rfpinn.arrays import Array
from rfpinn.geometry.lines import Segments, cut_lines
from rfpinn.geometry.quadrature import Nodes, Rule, gauss
from rfpinn.geometry.quadrics import Quadrics
from rfpinn.geometry.region import Region

BELOW, ABOVE = 1, 2
"""Bits that say on which side of a plane the material lies."""

_SURVEY = Rule(np.array([0.005, 0.15, 0.48, 0.85, 0.995]), np.full(5, 0.2))
"""Reaches almost to the ends of every piece, to find how far the material extends."""
_FRAME_MARGIN = 0.04
"""A circle bulges between the survey's points by less than this share of the extent found."""
_OFF_CENTRE = 0.382
"""Where a segment is probed. A sphere that touches a side is likely to do so at its very middle."""
_STEEP = 1e-3
"""A plane whose normal has a smaller share along the lines is integrated along another axis."""
_CURVED_POINTS = 1.3
"""More points across the lines, where a polynomial turns trigonometric."""


@dataclass(frozen=True)
class Frame:
    """A box drawn tight around some material."""

    lo: Array
    hi: Array
    is_filled: bool


class Cutter:
    """Remembers its answers, since most boxes outlive a refinement. Boxes have the region's first `dim` axes."""

    def __init__(self, region: Region, dim: int) -> None:
        self.region, self.dim = region, dim
        self.surfaces = region.quadrics.extruded(
            region.lo[region.space_dim : dim], region.hi[region.space_dim : dim]
        )
        self._known: dict[tuple[Any, ...], Any] = {}

    def may_cut(self, lo: Array, hi: Array) -> Array:
        """For many boxes at once, a quick test that errs toward yes."""
        found = np.zeros(len(lo), dtype=bool)
        for least, most in zip(self.surfaces.lo, self.surfaces.hi, strict=True):
            found |= ((least < hi) & (lo < most)).all(axis=1)
        return found

    def frame(self, lo: Array, hi: Array) -> Frame | None:
        """Around the material in a box; nothing if there is none."""
        key = ("frame", lo.tobytes(), hi.tobytes())
        if key not in self._known:
            self._known[key] = self._survey(lo, hi)
        return self._known[key]

    def _survey(self, lo: Array, hi: Array) -> Frame | None:
        surfaces = self.surfaces.within(lo, hi)
        if not len(surfaces):
            return Frame(lo, hi, True) if self.region.is_solid((lo + hi)[None] / 2)[0] else None
        sweep = _Sweep(self.region, lo, hi, surfaces, _best_axis(surfaces), [_SURVEY] * self.dim)
        if sweep.solid.all():
            return Frame(lo, hi, True)
        return _around(sweep.volume().points, lo, hi) if sweep.solid.any() else None

    def material(self, lo: Array, hi: Array, counts: Sequence[int]) -> tuple[Nodes, Nodes]:
        """Nodes on the material in a box, and on the boundary inside it; `counts` on a line along each axis."""
        key = ("material", lo.tobytes(), hi.tobytes(), *counts)
        if key not in self._known:
            surfaces = self.surfaces.within(lo, hi)
            main = _best_axis(surfaces)
            slopes = np.abs(surfaces.matrices[:, 1:]).max(axis=2)
            axes = np.where(slopes[:, main] > _STEEP * slopes.max(axis=1), main, slopes.argmax(axis=1))
            sweeps = {
                axis: _Sweep(self.region, lo, hi, surfaces, axis, _rules(surfaces, counts, axis))
                for axis in sorted({main, *axes.tolist()})
            }
            boundary = Nodes.join([sweep.boundary(axes == axis) for axis, sweep in sweeps.items()])
            self._known[key] = sweeps[main].volume(), boundary
        return self._known[key]

    def side_frames(self, lo: Array, hi: Array) -> dict[int, Frame]:
        """For a box that is flat along one axis: frames around its parts, by the sides that hold material."""
        key = ("side frames", lo.tobytes(), hi.tobytes())
        if key not in self._known:
            nodes, sides = self._side(lo, hi, [_SURVEY] * (self.dim - 1))
            kinds = set(sides.tolist())
            self._known[key] = {
                kind: Frame(lo, hi, True) if len(kinds) == 1 else _around(nodes.points[sides == kind], lo, hi)
                for kind in sorted(kinds - {0})
            }
        return self._known[key]

    def side(self, lo: Array, hi: Array, kind: int, counts: Sequence[int]) -> Nodes:
        """Nodes on that part of a flat box which has material on the given sides."""
        key = ("side", lo.tobytes(), hi.tobytes(), kind, *counts)
        if key not in self._known:
            along = [count for count, free in zip(counts, lo < hi, strict=True) if free]
            nodes, sides = self._side(lo, hi, _rules(self.surfaces.within(lo, hi), along, len(along) - 1))
            self._known[key] = nodes[sides == kind]
        return self._known[key]

    def _side(self, lo: Array, hi: Array, rules: Sequence[Rule]) -> tuple[Nodes, Array]:
        free, half = lo < hi, (hi - lo) / 2
        segments = cut_lines(self.surfaces.within(lo, hi), rules[:-1])

        def placed(local: Array) -> Array:
            points = np.tile(lo + half, (len(local), 1))
            points[:, free] += local * half[free]
            return points

        middles = placed(segments.at(segments.start + _OFF_CENTRE * (segments.stop - segments.start)))
        step = ~free * self.region.probe
        below, above = self.region.is_solid(np.vstack([middles - step, middles + step])).reshape(2, -1)
        local, weights = segments.fill(rules[-1])
        nodes = Nodes(placed(local), np.zeros(len(local), dtype=int), weights * half[free].prod())
        return nodes, np.repeat(BELOW * below + ABOVE * above, len(rules[-1].nodes))


class _Sweep:
    """Lines through a box along one axis, and which of their segments lie in the material."""

    def __init__(
        self, region: Region, lo: Array, hi: Array, surfaces: Quadrics, axis: int, rules: Sequence[Rule]
    ) -> None:
        self.axes = [*(each for each in range(len(lo)) if each != axis), axis]
        self.center, self.half, self.rule = (lo + hi) / 2, (hi - lo) / 2, rules[axis]
        self.surfaces = surfaces.reordered(self.axes)
        self.segments: Segments = cut_lines(self.surfaces, [rules[each] for each in self.axes[:-1]])
        middles = self.segments.at((self.segments.start + self.segments.stop) / 2)
        self.solid = region.is_solid(self._placed(middles))

    def _placed(self, local: Array) -> Array:
        return self.center + self.half * local[:, np.argsort(self.axes)]

    def volume(self) -> Nodes:
        local, weights = self.segments.fill(self.rule, self.solid)
        return Nodes(self._placed(local), np.zeros(len(local), dtype=int), weights * self.half.prod())

    def boundary(self, wanted: Array) -> Nodes:
        """The crossings of the wanted surfaces at which the material begins or ends."""
        segments = self.segments
        ends = (segments.ended_by >= 0) & wanted[segments.ended_by] & (self.solid != np.roll(self.solid, -1))
        local = segments.at(segments.stop)[ends]
        gradients = self.surfaces.gradients(segments.ended_by[ends], local) / self.half[self.axes]
        upward = gradients / gradients[:, -1:]
        stretch = np.linalg.norm(upward, axis=1)
        normals = upward * (np.where(self.solid[ends], 1, -1) / stretch)[:, None]
        weights = segments.weights[ends] * self.half[self.axes[:-1]].prod() * stretch
        return Nodes(
            self._placed(local), np.zeros(len(local), dtype=int), weights, normals[:, np.argsort(self.axes)]
        )


def _best_axis(surfaces: Quadrics) -> int:
    """The axis that crosses the surfaces most squarely, at the middle of the box."""
    slopes = np.abs(surfaces.matrices[:, 0, 1:]) + _STEEP * np.abs(surfaces.matrices[:, 1:, 1:]).max(axis=2)
    return int((slopes / slopes.max(axis=1, keepdims=True)).sum(axis=0).argmax())


def _rules(surfaces: Quadrics, counts: Sequence[int], along: int) -> list[Rule]:
    involved = np.any(surfaces.matrices[:, 1:] != 0, axis=(0, 2))
    growth = _CURVED_POINTS if surfaces.matrices[:, 1:, 1:].any() else 1.0
    return [
        gauss(int(growth * count) + 1 if involved[axis] and axis != along else count)
        for axis, count in enumerate(counts)
    ]


def _around(points: Array, lo: Array, hi: Array) -> Frame:
    least, most = points.min(axis=0), points.max(axis=0)
    margin = _FRAME_MARGIN * (most - least)
    return Frame(np.maximum(lo, least - margin), np.minimum(hi, most + margin), False)
