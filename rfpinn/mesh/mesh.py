"""Boxes that tile a region, and the faces and walls between them."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from rfpinn.arrays import Array, runs
from rfpinn.geometry.cutting import VOID, Cutter, Frame
from rfpinn.numerics.quadrature import Nodes, box_nodes
from rfpinn.problem.places import Clause

NOTHING = -1
"""Stands for the box on a side that holds no material."""
_NEAR_CORNER = 0.2
"""Of a box's width. The frame of a cut box is not tight enough to ask for less."""
_FAR = 1e300
"""Where the outside ends: beyond any region, and finite, so that it can be subtracted."""


@dataclass(frozen=True)
class Sides:
    """Flat boxes across which two boxes meet (faces), or at which one box ends (walls)."""

    below: Array
    above: Array
    axes: Array
    lo: Array
    hi: Array
    """On the plane of the lower box's end, if there is a lower box."""
    is_filled: Array
    """Whether all of the flat box counts, and not only a part that a surface cuts off."""
    kinds: Array
    """For such a part, the materials below and above it."""

    def __len__(self) -> int:
        return len(self.axes)

    def __getitem__(self, keep: Array) -> Sides:
        return Sides(*(each[keep] for each in vars(self).values()))

    @staticmethod
    def join(parts: Sequence[Sides]) -> Sides:
        return Sides(*map(np.concatenate, zip(*(vars(part).values() for part in parts), strict=True)))


class Mesh:
    """Cells tile the region's bounding box. Each material in a cell is a box, framed tightly around it.

    On `slits`, boxes that touch are not joined, and each has a wall.
    """

    def __init__(
        self,
        cutter: Cutter,
        cells_lo: Array,
        cells_hi: Array,
        periodic: Sequence[int],
        slits: Sequence[Clause] = (),
    ) -> None:
        self.slits = slits
        self.cutter, self.region, self.dim = cutter, cutter.region, cutter.dim
        self.cells_lo, self.cells_hi, self.periodic = cells_lo, cells_hi, tuple(periodic)
        centers, may_cut = (cells_lo + cells_hi) / 2, cutter.surfaces.may_cut(cells_lo, cells_hi)
        labels = cutter.labels(centers).tolist()
        boxes: list[tuple[int, int, Frame]] = []
        for cell, (lo, hi) in enumerate(zip(cells_lo, cells_hi, strict=True)):
            frames = (
                cutter.frames(lo, hi) if may_cut[cell] else {labels[cell]: Frame(lo, hi, True, centers[cell])}
            )
            boxes += [(cell, label, frame) for label, frame in frames.items() if label != VOID]
        self._box_of = {(cell, label): box for box, (cell, label, _) in enumerate(boxes)}
        self.cells, self.labels = np.array(list(self._box_of), dtype=np.int64).reshape(-1, 2).T
        """The cell and the material of each box."""
        self.lo, self.hi, self.witnesses = (
            np.reshape([getattr(frame, name) for _, _, frame in boxes], (len(boxes), self.dim))
            for name in ("lo", "hi", "witness")
        )
        self.cut = np.array([not frame.is_filled for _, _, frame in boxes], dtype=bool)
        self.widths = self.hi - self.lo

    def __len__(self) -> int:
        return len(self.lo)

    def with_cells(self, lo: Array, hi: Array) -> Mesh:
        return Mesh(self.cutter, lo, hi, self.periodic, self.slits)

    def on_slits(self, points: Array) -> Array:
        """Slits last, so the middle of the time span stands for all of it."""
        region, found = self.region, np.zeros(len(points), dtype=bool)
        instants = np.tile((region.lo + region.hi)[self.dim :] / 2, (len(points), 1))
        for slit in self.slits:
            found |= slit.matches(region, np.column_stack([points, instants]))
        return found

    @cached_property
    def relative_widths(self) -> Array:
        """As shares of the region's largest extent in space, or of its span along time."""
        extent = (self.region.hi - self.region.lo)[: self.dim]
        extent[: self.region.shape_dim] = extent[: self.region.shape_dim].max(initial=0)
        return self.widths / extent

    @cached_property
    def sides(self) -> Sides:
        none = np.zeros(0, dtype=int)
        empty = Sides(none, none, none, self.lo[:0], self.hi[:0], none.astype(bool), none.reshape(0, 2))
        # Nothing joins the boxes along a varied parameter, and nothing bounds them.
        axes = [axis for axis in range(self.dim) if not self.region.shape_dim <= axis < self.region.space_dim]
        sides = Sides.join([empty, *map(self._contacts, axes)])
        cut = np.append(self.cut, False)
        plain = ~(cut[sides.below] | cut[sides.above])
        surveyed = [self._surveyed(sides[each]) for each in np.flatnonzero(~plain)[:, None]]
        sides = Sides.join([sides[plain], *surveyed])
        is_slit = self.on_slits((sides.lo + sides.hi) / 2) & (np.minimum(sides.below, sides.above) != NOTHING)
        slit, nothing = sides[is_slit], np.full(is_slit.sum(), NOTHING)
        return Sides.join([sides[~is_slit], replace(slit, below=nothing), replace(slit, above=nothing)])

    @cached_property
    def faces(self) -> Sides:
        return self.sides[(self.sides.below != NOTHING) & (self.sides.above != NOTHING)]

    @cached_property
    def walls(self) -> Sides:
        return self.sides[(self.sides.below == NOTHING) | (self.sides.above == NOTHING)]

    def _wraps(self, sides: Sides) -> Array:
        at_end = sides.lo[np.arange(len(sides)), sides.axes] == self.region.hi[sides.axes]
        return at_end & np.isin(sides.axes, self.periodic)

    def _contacts(self, axis: int) -> Sides:
        """Every pair of cells that touch across an axis, with the outside as one more cell at either end."""
        first, last = self.region.lo[: self.dim], self.region.hi[: self.dim]
        lo, hi = np.vstack([self.cells_lo, first, first]), np.vstack([self.cells_hi, last, last])
        lo[-2:, axis], hi[-2:, axis] = [-_FAR, last[axis]], [first[axis], _FAR]
        boxes = np.full(len(lo), NOTHING)
        boxes[self.cells] = np.arange(len(self))
        starts = lo[:, axis].copy()
        if axis in self.periodic:
            starts[starts == first[axis]] = last[axis]
            starts[-1] = np.inf
        order = np.argsort(starts, kind="stable")
        start, stop = (np.searchsorted(starts[order], hi[:, axis], side) for side in ("left", "right"))
        below, above = np.repeat(np.arange(len(lo)), stop - start), order[runs(start, stop - start)]
        level = hi[below, axis]
        lo[self.cells], hi[self.cells] = np.inf, -np.inf
        np.minimum.at(lo, self.cells, self.lo)
        np.maximum.at(hi, self.cells, self.hi)
        reached = (hi[below, axis] == level) & (boxes[below] != NOTHING)
        reached |= (lo[above, axis] <= level) & (boxes[above] != NOTHING)
        cut = np.append(self.cut, False)[boxes]
        lo[cut], hi[cut] = self.cells_lo[cut[:-2]], self.cells_hi[cut[:-2]]
        least, most = np.maximum(lo[below], lo[above]), np.minimum(hi[below], hi[above])
        least[:, axis] = most[:, axis] = level
        # Levels that differ by rounding leave overlaps too thin to hold a polynomial.
        overlap = most - least > 4 * np.spacing(np.abs(most))
        keep = reached & np.delete(overlap, axis, axis=1).all(axis=1)
        count = int(keep.sum())
        return Sides(
            boxes[below[keep]],
            boxes[above[keep]],
            np.full(count, axis),
            least[keep],
            most[keep],
            np.ones(count, dtype=bool),
            np.zeros((count, 2), dtype=int),
        )

    def _surveyed(self, side: Sides) -> Sides:
        """The parts of one side of a cut cell that are faces, and that are walls."""
        parts, cells = (
            [side[np.zeros(0, dtype=int)]],
            np.append(self.cells, NOTHING)[[side.below[0], side.above[0]]],
        )
        for kind, frame in self.cutter.side_frames(side.lo[0], side.hi[0], self._wraps(side)[0]).items():
            below, above = (
                self._box_of.get(each, NOTHING) for each in zip(cells.tolist(), kind, strict=True)
            )
            if (below != NOTHING, above != NOTHING) == (kind[0] != VOID, kind[1] != VOID):
                own = below, above, side.axes[0], frame.lo, frame.hi, frame.is_filled, kind
                parts.append(Sides(*(np.array([each]) for each in own)))
        return Sides.join(parts)

    def side_nodes(self, sides: Sides, counts: Array) -> Nodes:
        """Owned by the sides, with normals that point up their axes."""
        filled = np.flatnonzero(sides.is_filled)
        parts = [box_nodes(sides.lo[filled], sides.hi[filled], counts[filled], filled)]
        wraps = self._wraps(sides)
        for index in np.flatnonzero(~sides.is_filled):
            kind = tuple(sides.kinds[index].tolist())
            nodes = self.cutter.side(
                sides.lo[index], sides.hi[index], wraps[index], kind, counts[index].tolist()
            )
            parts.append(replace(nodes, owners=nodes.owners + index))
        nodes = Nodes.join(parts)
        return replace(nodes, normals=np.eye(self.dim)[sides.axes[nodes.owners]])

    def _cut_nodes(self, box: int, counts: Array) -> tuple[Nodes, Nodes]:
        return self.cutter.material(self.lo[box], self.hi[box], int(self.labels[box]), counts.tolist())

    def cut_nodes(self, counts: Array) -> dict[int, Nodes]:
        """For each cut box, nodes on its material."""
        return {box: self._cut_nodes(box, counts[box])[0] for box in np.flatnonzero(self.cut).tolist()}

    def _surface(self, box: int, beyond: int, counts: Array) -> Nodes:
        """Where, inside its cell, a box borders on one material or on the void."""
        nodes = self._cut_nodes(box, counts)[1]
        nodes = nodes[nodes.owners == beyond]
        return replace(nodes, owners=np.full(len(nodes), box))

    @cached_property
    def interfaces(self) -> Array:
        """The pairs of boxes that meet inside a cell."""
        shared = np.flatnonzero(np.bincount(self.cells)[self.cells] > 1).tolist()
        pairs = [
            (box, self._box_of.get((int(self.cells[box]), beyond), NOTHING))
            for box in shared
            for beyond in np.unique(self._cut_nodes(box, np.full(self.dim, 2))[1].owners).tolist()
        ]
        return np.array([each for each in pairs if each[0] < each[1]], dtype=int).reshape(-1, 2)

    def interface_nodes(self, counts: Array) -> list[Nodes]:
        """For each pair, with normals that point out of its first box."""
        return [
            self._surface(box, self.labels[other], counts[box]) for box, other in self.interfaces.tolist()
        ]

    def boundary_nodes(self, counts: Array) -> Nodes:
        """On the walls and on the surfaces inside cut boxes, owned by boxes and with outward normals."""
        boxes = np.maximum(self.walls.below, self.walls.above)
        nodes = self.side_nodes(self.walls, counts[boxes])
        assert nodes.normals is not None
        outward = np.where(self.walls.above == NOTHING, 1.0, -1.0)[nodes.owners, None]
        parts = [Nodes(nodes.points, boxes[nodes.owners], nodes.weights, nodes.normals * outward)]
        parts += [self._surface(box, VOID, counts[box]) for box in np.flatnonzero(self.cut).tolist()]
        return Nodes.join(parts)

    @cached_property
    def walled(self) -> Array:
        """By box and axis, whether the lower and the upper end lie on the boundary."""
        found, walls = np.zeros((len(self), self.dim, 2), dtype=bool), self.walls
        found[np.maximum(walls.below, walls.above), walls.axes, (walls.above == NOTHING).astype(int)] = True
        return found

    def toward_vertex(self, box: int) -> Array:
        """By axis, -1 or 1 toward the corner of a box at which a polygon has its only sharp vertex there; else 0."""
        lo, hi, near = self.lo[box, :2], self.hi[box, :2], _NEAR_CORNER * self.widths[box, :2]
        ends, vertices = np.zeros(self.dim), self.region.vertices
        found = vertices[((lo - near < vertices) & (vertices < hi + near)).all(axis=1)]
        if len(found) == 1:
            ends[:2] = (found[0] > hi - near).astype(float) - (found[0] < lo + near)
        return ends

    def halved(self, marked: Array) -> Mesh:
        """Along the axes that are marked for each box."""
        axes = np.zeros(self.cells_lo.shape, dtype=bool)
        np.logical_or.at(axes, self.cells, marked)
        lo, hi = self.cells_lo, self.cells_hi
        for axis, along in enumerate(np.eye(self.dim, dtype=bool)):
            middle, is_cut = (lo + hi) / 2, axes[:, axis]
            lo = np.vstack([lo, np.where(along, middle, lo)[is_cut]])
            hi = np.vstack([np.where(along & is_cut[:, None], middle, hi), hi[is_cut]])
            axes = np.vstack([axes, axes[is_cut]])
        return self.with_cells(lo, hi)

    def divided(self, boxes: Array, lo: Array, hi: Array) -> tuple[Mesh, Array]:
        """With the cells of `boxes` replaced by new ones. Also, for each new box, its index in (old boxes, new cells)."""
        kept = np.ones(len(self.cells_lo), dtype=bool)
        kept[self.cells[boxes]] = False
        origins = np.full(len(kept), NOTHING)
        origins[self.cells] = np.arange(len(self))
        mesh = self.with_cells(np.vstack([self.cells_lo[kept], lo]), np.vstack([self.cells_hi[kept], hi]))
        return mesh, np.append(origins[kept], len(self) + np.arange(len(lo)))[mesh.cells]
