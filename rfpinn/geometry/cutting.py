"""Gauss points on each material in a box, on the surfaces that run through it, and on its sides.

Surfaces that lie along the coordinates are not looked for: boxes are made to end there.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from rfpinn.arrays import Array
from rfpinn.geometry.lines import Segments, cut_lines
from rfpinn.geometry.region import Region
from rfpinn.geometry.shapes import Seam
from rfpinn.geometry.surfaces import Pieces, Surfaces
from rfpinn.numerics.quadrature import Nodes, Rule, gauss

VOID = -1
"""The label of what lies outside the region."""
Kind = tuple[int, int]
"""The labels below and above a part of a plane."""
_SURVEY = Rule(np.array([0.005, 0.15, 0.48, 0.85, 0.995]), np.full(5, 0.2))
"""Reaches almost to the ends of every piece, to find how far the material extends."""
_FRAME_MARGIN = 0.04
"""A circle bulges between the survey's points by less than this share of the extent found."""
_OFF_CENTRE = 0.382
"""Where a segment is probed. A sphere that touches a side is likely to do so at its very middle."""
_OVERSHOOT = 1e-9
"""Lines pass the sides by this share. A level set can touch a side so flatly that its crossings would be lost there."""
_CURVED_POINTS = 1.3
"""More points across the lines, where a polynomial turns trigonometric."""


class Materials(Protocol):
    """The parts into which curved or slanted surfaces divide a region."""

    surfaces: Surfaces
    seams: list[Seam]

    def labels(self, points: Array) -> Array: ...


@dataclass(frozen=True)
class Frame:
    """A box drawn tight around some material, and a point well within that."""

    lo: Array
    hi: Array
    is_filled: bool
    witness: Array


class Cutter:
    """Remembers its answers, since most boxes outlive a refinement. Boxes have the region's first `dim` axes."""

    def __init__(self, region: Region, dim: int, materials: Materials | None = None) -> None:
        self.region, self.dim, self.materials = region, dim, materials
        surfaces = Surfaces.join(
            region.shape_dim, [region.surfaces, *([materials.surfaces] if materials else [])]
        )
        self.surfaces = surfaces.extruded(
            region.lo[region.shape_dim : dim], region.hi[region.shape_dim : dim]
        )
        self._known: dict[tuple[Any, ...], Any] = {}

    def labels(self, points: Array) -> Array:
        own = 0 if self.materials is None else self.materials.labels(points)
        return np.where(self.region.is_solid(points), own, VOID)

    def frames(self, lo: Array, hi: Array) -> dict[int, Frame]:
        """Around each material in a box, by its label."""
        key = ("frames", lo.tobytes(), hi.tobytes())
        if key not in self._known:
            self._known[key] = self._survey(lo, hi)
        return self._known[key]

    def _survey(self, lo: Array, hi: Array) -> dict[int, Frame]:
        pieces = self.surfaces.within(lo, hi)
        if not len(pieces):
            label = int(self.labels((lo + hi)[None] / 2)[0])
            return {} if label == VOID else {label: Frame(lo, hi, True, (lo + hi) / 2)}
        sweep = _Sweep(self, lo, hi, pieces, pieces.best_axes()[0], [_SURVEY] * self.dim)
        labels = sorted(set(sweep.labels.tolist()))
        return {
            each: _around(sweep.volume(each), lo, hi, len(labels) == 1) for each in labels if each != VOID
        }

    def material(self, lo: Array, hi: Array, label: int, counts: Sequence[int]) -> tuple[Nodes, Nodes]:
        """Nodes on one material in a box, and on its surface there, with `counts` on a line along each axis.

        The latter have outward normals, and are owned by the label that lies beyond.
        """
        key = ("material", lo.tobytes(), hi.tobytes(), label, *counts)
        if key not in self._known:
            pieces = self.surfaces.within(lo, hi)
            main, axes = pieces.best_axes()
            sweeps = {
                axis: _Sweep(
                    self, lo, hi, pieces, axis, _rules(pieces, counts, axis), _OVERSHOOT * bool(pieces.levels)
                )
                for axis in sorted({main, *axes.tolist()})
            }
            surface = Nodes.join([sweep.surface(label, axes == axis) for axis, sweep in sweeps.items()])
            self._known[key] = sweeps[main].volume(label), surface
        return self._known[key]

    def side_frames(self, lo: Array, hi: Array, wraps: bool) -> dict[Kind, Frame]:
        """For a box that is flat along one axis: frames around its parts. If it `wraps`, above it lies the region's start."""
        key = ("side frames", lo.tobytes(), hi.tobytes(), wraps)
        if key not in self._known:
            nodes, labels = self._side(lo, hi, wraps, None)
            kinds = sorted(set(map(tuple, labels.tolist())))
            self._known[key] = {
                kind: _around(nodes[(labels == kind).all(axis=1)], lo, hi, len(kinds) == 1)
                for kind in kinds
                if kind != (VOID, VOID)
            }
        return self._known[key]

    def side(self, lo: Array, hi: Array, wraps: bool, kind: Kind, counts: Sequence[int]) -> Nodes:
        """Nodes on one part of a flat box."""
        key = ("side", lo.tobytes(), hi.tobytes(), wraps, *kind, *counts)
        if key not in self._known:
            nodes, labels = self._side(
                lo, hi, wraps, [count for count, free in zip(counts, lo < hi, strict=True) if free]
            )
            self._known[key] = nodes[(labels == kind).all(axis=1)]
        return self._known[key]

    def _side(self, lo: Array, hi: Array, wraps: bool, counts: Sequence[int] | None) -> tuple[Nodes, Array]:
        free, half, start = lo < hi, (hi - lo) / 2, self.region.lo[: self.dim]
        pieces = self.surfaces.within(lo, hi)
        if wraps:
            pieces += self.surfaces.within(np.where(free, lo, start), np.where(free, hi, start))
        rules = [_SURVEY] * (self.dim - 1) if counts is None else _rules(pieces, counts, len(counts) - 1)
        segments = cut_lines(pieces, rules[:-1])

        def placed(local: Array) -> Array:
            points = np.tile(lo + half, (len(local), 1))
            points[:, free] += local * half[free]
            return points

        middles = placed(segments.at(segments.start + _OFF_CENTRE * (segments.stop - segments.start)))
        opposite, step = np.where(free, middles, start) if wraps else middles, ~free * self.region.probe
        labels = self.labels(np.vstack([middles - step, opposite + step])).reshape(2, -1).T
        local, weights = segments.fill(rules[-1])
        nodes = Nodes(placed(local), np.zeros(len(local), dtype=int), weights * half[free].prod())
        return nodes, np.repeat(labels, len(rules[-1].nodes), axis=0)


class _Sweep:
    """Lines through a box along one axis, and the material in which each of their segments lies."""

    def __init__(
        self,
        cutter: Cutter,
        lo: Array,
        hi: Array,
        pieces: Pieces,
        axis: int,
        rules: Sequence[Rule],
        overshoot: float = 0.0,
    ) -> None:
        self.axes = [*(each for each in range(len(lo)) if each != axis), axis]
        self.center, self.half, self.rule = (lo + hi) / 2, (hi - lo) / 2, rules[axis]
        self._side = 1 / (1 + overshoot)
        self.pieces, shadows = pieces.reordered(self.axes), None
        if overshoot:
            self.half[axis] *= 1 + overshoot
            self.pieces, shadows = self.pieces.stretched(len(lo) - 1, 1 + overshoot), self.pieces.shadows()
        self.segments: Segments = cut_lines(
            self.pieces, [rules[each] for each in self.axes[:-1]], shadows=shadows
        )
        middles = self.segments.at((self.segments.start + self.segments.stop) / 2)
        self.labels = cutter.labels(self._placed(middles))

    def _placed(self, local: Array) -> Array:
        return self.center + self.half * local[:, np.argsort(self.axes)]

    def volume(self, label: int) -> Nodes:
        start, stop = np.clip([self.segments.start, self.segments.stop], -self._side, self._side)
        local, weights = replace(self.segments, start=start, stop=stop).fill(
            self.rule, (self.labels == label) & (start < stop)
        )
        return Nodes(self._placed(local), np.zeros(len(local), dtype=int), weights * self.half.prod())

    def surface(self, label: int, wanted: Array) -> Nodes:
        """The crossings of the wanted pieces at which a material begins or ends."""
        segments, following = self.segments, np.roll(self.labels, -1)
        is_below = self.labels == label
        ends = (segments.ended_by >= 0) & wanted[segments.ended_by] & (is_below != (following == label))
        local = segments.at(segments.stop)[ends]
        gradients = self.pieces.gradients(segments.ended_by[ends], local) / self.half[self.axes]
        upward = gradients / gradients[:, -1:]
        stretch = np.linalg.norm(upward, axis=1)
        normals = upward * (np.where(is_below[ends], 1, -1) / stretch)[:, None]
        weights = segments.weights[ends] * self.half[self.axes[:-1]].prod() * stretch
        beyond = np.where(is_below, following, self.labels)[ends]
        nodes = Nodes(self._placed(local), beyond, weights, normals[:, np.argsort(self.axes)])
        is_wall = (1 - np.abs(local[:, -1]) < 2 * (1 - self._side)) & ~upward[:, :-1].any(axis=1)
        return nodes[~is_wall]


def _rules(pieces: Pieces, counts: Sequence[int], along: int) -> list[Rule]:
    involved, growth = pieces.involved, _CURVED_POINTS if pieces.is_curved else 1.0
    return [
        gauss(int(growth * count) + 1 if involved[axis] and axis != along else count)
        for axis, count in enumerate(counts)
    ]


def _around(nodes: Nodes, lo: Array, hi: Array, is_filled: bool) -> Frame:
    points, witness = nodes.points, nodes.points[nodes.weights.argmax() + len(_SURVEY.nodes) // 2]
    if is_filled:
        return Frame(lo, hi, True, witness)
    least, most = points.min(axis=0), points.max(axis=0)
    margin = _FRAME_MARGIN * (most - least)
    return Frame(np.maximum(lo, least - margin), np.minimum(hi, most + margin), False, witness)
