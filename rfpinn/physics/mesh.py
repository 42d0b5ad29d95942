"""Boxes that tile the region, and the rows that hold on them and between them."""

from __future__ import annotations

import itertools
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np

from rfpinn.arrays import Array
from rfpinn.geometry.quadrature import Nodes, accepted_nodes, gauss_nodes
from rfpinn.geometry.region import Region
from rfpinn.models.patches import Patches
from rfpinn.physics.collocation import observed_rows
from rfpinn.physics.operator import Operator, Physics
from rfpinn.physics.rows import CONDITION, CONTINUITY, EQUATION, OPENING, Rows


class Mesh:
    """Boxes without overlap. One that the boundary cuts gets a frame drawn tight around its material."""

    def __init__(self, region: Region, lo: Array, hi: Array) -> None:
        occupied, cut, frame_lo, frame_hi = region.frames(lo, hi)
        self.region, self.lo, self.hi, self.cut = region, lo[occupied], hi[occupied], cut[occupied]
        self.frame_lo, self.frame_hi = frame_lo[occupied], frame_hi[occupied]
        self.volumes = ((self.frame_hi - self.frame_lo) / (region.hi - region.lo)).prod(axis=1)
        """Each frame's share of the region's bounding box."""

    def __len__(self) -> int:
        return len(self.lo)

    @staticmethod
    def cut_at(region: Region, breaks: Mapping[int, Sequence[float]]) -> Mesh:
        edges = [[region.lo[axis], *breaks.get(axis, ()), region.hi[axis]] for axis in range(region.dim)]
        cells = np.array(list(itertools.product(*map(itertools.pairwise, edges))))
        return Mesh(region, cells[:, :, 0], cells[:, :, 1])

    def during(self, start: float, stop: float) -> Mesh:
        lo, hi = self.lo.copy(), self.hi.copy()
        lo[:, -1], hi[:, -1] = start, stop
        return Mesh(self.region, lo, hi)

    def has_room(self) -> Array:
        """By box and axis, whether rounding leaves room to halve it."""
        return self.frame_hi - self.frame_lo > (3 if self.region.is_box else 300) * self.region.slack

    def split(self, levels: Array) -> Mesh:
        """Cut each box at its level along each axis, unless that is NaN."""
        lo, hi = self.lo, self.hi
        for axis in range(lo.shape[1]):
            boxes, count = np.flatnonzero(np.isfinite(levels[:, axis])), len(lo)
            lo, hi, levels = (np.concatenate([each, each[boxes]]) for each in (lo, hi, levels))
            hi[boxes, axis] = lo[count:, axis] = levels[boxes, axis]
        return Mesh(self.region, lo, hi)

    def neighbours(self, axis: int, wrap: bool = False) -> tuple[Array, Array]:
        """Pairs of boxes that share a face, the lower one first; with `wrap`, across the region's ends."""
        if wrap:
            ends = (
                np.flatnonzero(self.lo[:, axis] == self.region.lo[axis]),
                np.flatnonzero(self.hi[:, axis] == self.region.hi[axis]),
            )
            first, second = (each.ravel() for each in np.meshgrid(*ends))
        else:
            order = np.argsort(self.lo[:, axis], kind="stable")
            start, stop = (
                np.searchsorted(self.lo[order, axis], self.hi[:, axis], side) for side in ("left", "right")
            )
            first = np.repeat(np.arange(len(self)), stop - start)
            second = order[np.arange(len(first)) - np.repeat(np.cumsum(stop - start) - stop, stop - start)]
        overlap = np.minimum(self.frame_hi[first], self.frame_hi[second]) - np.maximum(
            self.frame_lo[first], self.frame_lo[second]
        )
        shared = np.delete(overlap > 1e-3 * self.region.slack, axis, axis=1).all(axis=1)
        return first[shared], second[shared]

    def interior(self, count: int) -> Nodes:
        whole, cut = np.flatnonzero(~self.cut), np.flatnonzero(self.cut)
        parts = [
            (whole, gauss_nodes(self.lo[whole], self.hi[whole], count)),
            (
                cut,
                accepted_nodes(
                    self.frame_lo[cut], self.frame_hi[cut], count + count // 2, self.region.contains
                ),
            ),
        ]
        return Nodes.join([replace(nodes, owners=boxes[nodes.owners]) for boxes, nodes in parts])

    def _face(self, kind: str, operator: Operator, axis: int, count: int, wrap: bool = False) -> Rows:
        first, second = self.neighbours(axis, wrap)
        lo, hi = (
            np.maximum(self.frame_lo[first], self.frame_lo[second]),
            np.minimum(self.frame_hi[first], self.frame_hi[second]),
        )
        lo[:, axis] = (self.lo if wrap else self.hi)[first, axis]
        step = np.eye(self.region.dim)[axis] * self.region.slack[axis] * 4
        region = self.region

        def solid(points: Array) -> Array:
            return region.contains(points + step) & (wrap | region.contains(points - step))

        nodes = (
            gauss_nodes(lo, hi, count, [axis])
            if region.is_box
            else accepted_nodes(lo, hi, count, solid, [axis])
        )
        # A few roundings off the face, each side sees its own branch of a coefficient that jumps there.
        jumps = any(formula.has_jump for formula in operator.formulas)
        nudge = 4e-16 * max(abs(region.lo[axis]), abs(region.hi[axis])) * jumps
        sides = []
        for boxes, upper in ((first[nodes.owners], not wrap), (second[nodes.owners], wrap)):
            points = nodes.points.copy()
            points[:, axis] = self.hi[boxes, axis] - nudge if upper else self.lo[boxes, axis] + nudge
            sides.append(Nodes(points, boxes, nodes.weights, np.broadcast_to(np.sign(step), points.shape)))
        return Rows(kind, operator, sides[0], sides[1])

    def rows(self, physics: Physics, space: Patches) -> list[Rows]:
        """Equations inside the boxes, conditions on their boundary, and continuity across their faces."""
        count = space.modes.count + 1
        rows = [Rows(EQUATION, physics.equations, self.interior(count))]
        for condition, operator in zip(physics.problem.conditions, physics.conditions, strict=True):
            if condition.periodic is not None:
                rows.append(self._face(CONDITION, operator, condition.periodic, count, wrap=True))
            else:
                parts = [
                    clause.within(self.region, self.frame_lo, self.frame_hi, count)
                    for clause in condition.place
                ]
                initial = physics.evolves and all(
                    self.region.dim - 1 in clause.fixed for clause in condition.place
                )
                rows.append(Rows(OPENING if initial else CONDITION, operator, Nodes.join(parts)))
        rows += [
            self._face(CONTINUITY, physics.matching(axis), axis, count) for axis in range(self.region.dim)
        ]
        rows += [
            replace(each, nodes=replace(each.nodes, owners=space.locate(each.nodes.points)))
            for each in observed_rows(physics)
        ]
        return [each for each in rows if len(each.nodes) and each.operator.names]

    def opening(self, physics: Physics, count: int) -> Rows:
        """Rows at the first time of a window, still without the targets that the window before gives them."""
        axis = self.region.dim - 1
        nodes = accepted_nodes(self.frame_lo, self.frame_hi, count, self.region.contains, [axis])
        return Rows(OPENING, physics.matching(axis), nodes)
