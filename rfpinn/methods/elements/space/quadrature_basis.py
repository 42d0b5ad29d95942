"""Quadrature points, laid out batch by batch, with the tables of the functions that live on them."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import lru_cache

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.expression import Derivative
from rfpinn.mesh.mesh import Sides
from rfpinn.methods.elements.space.polynomial_space import Space, whitening, whole_norm
from rfpinn.models.legendre import TOTAL, Factors, modes
from rfpinn.models.piecewise import Patches
from rfpinn.numerics.quadrature import Nodes, tensor_gauss


@dataclass(frozen=True)
class Traces:
    """Functions on each piece of a site that belong to no box: polynomials on a face, or one number at a point."""

    table: Array
    """Of shape (nodes, most functions), padded with zeros."""
    groups: Array
    """For each piece, the set of functions on it. The two sides of a face share theirs."""
    counts: Array
    """By group."""


@dataclass(frozen=True)
class Part:
    """A site's points in one batch: so many boxes, pieces in each, and points on each piece."""

    batch: int
    members: Array | slice
    rows: slice
    shape: tuple[int, int, int]
    pieces: Array
    """By box and slot; -1 in a slot that only pads."""
    trace_table: Array | None
    """Of shape (boxes, slots, functions, points)."""
    tables: dict[Derivative, tuple[Array, Array | None]] = field(default_factory=dict)


class QuadratureBasis:
    """`nodes` are owned by pieces, sorted so, and `boxes` says where each piece lies. Padding has no weight."""

    def __init__(
        self, space: Space, nodes: Nodes, boxes: Array, traces: Traces | None = None, interior: bool = False
    ) -> None:
        self.space, self.traces, self.is_interior = space, traces, interior
        counts = np.bincount(nodes.owners, minlength=len(boxes))
        firsts, present = np.cumsum(counts) - counts, np.flatnonzero(counts)
        present = present[np.lexsort((boxes[present], space.batch_of[boxes[present]]))]
        batches, starts = np.unique(space.batch_of[boxes[present]], return_index=True)
        self.parts: list[Part] = []
        chosen, real, size = [np.zeros(0, dtype=int)], [np.zeros(0, dtype=bool)], 0
        for batch, own in zip(batches.tolist(), np.split(present, starts[1:]), strict=False):
            members, pieces = _slots(space.member_of[boxes[own]], own)
            within = np.arange(counts[own].max())
            standing = np.where(pieces < 0, pieces[:, :1], pieces)[:, :, None]
            index = firsts[standing] + np.minimum(within, counts[standing] - 1)
            table = None
            if traces is not None:
                table = traces.table[index, : traces.counts[traces.groups[own]].max()].swapaxes(2, 3)
            is_whole = len(members) == len(space.batches[batch].boxes)
            rows = slice(size, size := size + index.size)
            self.parts.append(
                Part(batch, slice(None) if is_whole else members, rows, index.shape, pieces, table)
            )
            chosen.append(index.ravel())
            real.append(((within < counts[standing]) & (pieces >= 0)[:, :, None]).ravel())
        self.source = np.concatenate(chosen)
        """For each point, which of the given nodes it is."""
        laid = nodes[self.source]
        self.nodes = replace(laid, owners=boxes[laid.owners], weights=laid.weights * np.concatenate(real))
        self.piece_measures = np.bincount(nodes.owners, nodes.weights)[laid.owners]
        """For each point, the length, area or volume of its piece."""
        self._factors: Factors | None = None

    def __len__(self) -> int:
        return len(self.nodes)

    def table(self, part: Part, derivative: Derivative) -> tuple[Array, Array | None]:
        """A derivative of the batch's functions, of shape (boxes, functions, points).

        Inside whole boxes one table of shape (functions, points) serves all, with a factor for each box.
        """
        if derivative not in part.tables:
            space, batch = self.space, self.space.batches[part.batch]
            if self.is_interior and batch.inverses is None:
                table = _reference_table(
                    *batch.kind, tuple(space.counts[batch.boxes[0]].tolist()), derivative
                )
                part.tables[derivative] = (
                    table,
                    1 / space.mesh.widths[batch.boxes][:, derivative].prod(axis=1)[:, None],
                )
            else:
                if self.is_interior and not derivative and batch.interior_table is not None:
                    table = batch.interior_table
                else:
                    table = self._on_points().products(batch.modes.indices, derivative, part.rows)
                    table = table.reshape(len(table), part.shape[0], -1).swapaxes(0, 1)
                if batch.inverses is not None:
                    table = batch.inverses[part.members].swapaxes(1, 2) @ table
                part.tables[derivative] = table, None
        return part.tables[derivative]

    def evaluate(self, part: Part, derivative: Derivative, coefficients: Array, out: Array) -> None:
        """From (stages, boxes, functions) to (stages, boxes, points)."""
        size = coefficients.shape[2]
        if self._goes_by_modes(part, derivative):
            batch = self.space.batches[part.batch]
            modal = coefficients.swapaxes(0, 1) @ self._to_legendre(part, derivative)[:, :size]
            np.matmul(modal, batch.interior_table, out=out.swapaxes(0, 1))  # type: ignore[arg-type]
            return
        table, stretch = self.table(part, derivative)
        if stretch is None:
            np.matmul(coefficients.swapaxes(0, 1), table[:, :size], out=out.swapaxes(0, 1))
        else:
            np.matmul(coefficients * stretch, table[:size], out=out)

    def moments(self, part: Part, derivative: Derivative, loads: Array, size: int) -> Array:
        """The transpose of `evaluate`."""
        if self._goes_by_modes(part, derivative):
            modal = self.space.batches[part.batch].interior_table @ loads.transpose(1, 2, 0)
            return (self._to_legendre(part, derivative)[:, :size] @ modal).transpose(2, 0, 1)
        table, stretch = self.table(part, derivative)
        table = table[..., :size, :].swapaxes(-1, -2)
        return (loads.swapaxes(0, 1) @ table).swapaxes(0, 1) if stretch is None else loads @ table * stretch

    def _goes_by_modes(self, part: Part, derivative: Derivative) -> bool:
        """Cut boxes have many interior points. Unless a derivative has its table anyway, it does without."""
        is_cut = self.space.batches[part.batch].inverses is not None
        return self.is_interior and is_cut and derivative not in part.tables

    def _to_legendre(self, part: Part, derivative: Derivative) -> Array:
        return self.space.derivative_in_legendre(self.space.batches[part.batch], derivative)

    def _on_points(self) -> Factors:
        if self._factors is None:
            mesh, owners = self.space.mesh, self.nodes.owners
            degree = int(self.space.degrees.max(initial=0))
            self._factors = Factors(self.nodes.points, mesh.lo[owners], mesh.hi[owners], degree)
        return self._factors


def _slots(members: Array, pieces: Array) -> tuple[Array, Array]:
    """The distinct members, and a row of pieces for each."""
    distinct, starts, rows = np.unique(members, return_index=True, return_inverse=True)
    slots = np.arange(len(pieces)) - starts[rows]
    table = np.full((len(distinct), slots.max() + 1), -1)
    table[rows, slots] = pieces
    return distinct, table


@lru_cache(maxsize=256)
def _reference_table(
    degrees: tuple[int, ...], norm: int, counts: tuple[int, ...], derivative: Derivative
) -> Array:
    unit = np.zeros((1, len(degrees)))
    factors = Factors(tensor_gauss(counts).nodes, unit, unit + 1, max(degrees, default=0))
    return factors.products(modes(degrees, norm).indices, derivative)


def interior_site(space: Space) -> QuadratureBasis:
    return QuadratureBasis(space, space.interior, np.arange(len(space.mesh)), interior=True)


def point_site(space: Space, nodes: Nodes) -> QuadratureBasis:
    """For nodes that are owned by boxes."""
    return QuadratureBasis(space, nodes[np.argsort(nodes.owners, kind="stable")], np.arange(len(space.mesh)))


def face_site(space: Space, faces: Sides) -> QuadratureBasis:
    """Each face twice, once from either side, with outward normals and with polynomials that both sides share."""
    mesh = space.mesh
    degrees = np.maximum(space.degrees[faces.below], space.degrees[faces.above]) * (faces.lo < faces.hi)
    nodes = mesh.side_nodes(faces, space.points_for(degrees))
    table, counts = _face_table(space, faces, degrees, nodes)
    assert nodes.normals is not None
    opposite = nodes.points.copy()  # across a periodic face, the upper box starts elsewhere
    wraps = (nodes.normals > 0) & (opposite == mesh.region.hi[: mesh.dim])
    opposite = np.where(wraps, mesh.region.lo[: mesh.dim], opposite)
    below, above = faces.below, faces.above
    if len(mesh.interfaces):
        curved = mesh.interface_nodes(space.counts)
        tables = [
            _interface_table(space, box, each)
            for box, each in zip(mesh.interfaces[:, 0], curved, strict=True)
        ]
        counts = np.append(counts, [each.shape[1] for each in tables])
        table = np.vstack(
            [np.pad(each, ((0, 0), (0, counts.max() - each.shape[1]))) for each in (table, *tables)]
        )
        opposite = np.vstack([opposite, *(each.points for each in curved)])
        numbered = [
            replace(each, owners=np.full(len(each), index)) for index, each in enumerate(curved, len(faces))
        ]
        nodes = Nodes.join([nodes, *numbered])
        below, above = np.append(below, mesh.interfaces[:, 0]), np.append(above, mesh.interfaces[:, 1])
    assert nodes.normals is not None
    both = Nodes.join([nodes, Nodes(opposite, nodes.owners + len(below), nodes.weights, -nodes.normals)])
    traces = Traces(np.vstack([table, table]), np.tile(np.arange(len(below)), 2), counts)
    return QuadratureBasis(space, both, np.append(below, above), traces)


def _interface_table(space: Space, box: int, nodes: Nodes) -> Array:
    """On a quadric, the square of one coordinate follows from the rest. So along the normal, degree one is enough.

    Householder's QR gives orthonormal columns even where those repeat one another, and any extra function is harmless.
    """
    assert nodes.normals is not None
    degree, across = int(space.degrees[box].max()), int((nodes.weights @ np.abs(nodes.normals)).argmax())
    indices = modes((degree,) * space.mesh.dim, TOTAL).indices
    factors = Factors(nodes.points, nodes.points.min(axis=0)[None], nodes.points.max(axis=0)[None], degree)
    roots = np.sqrt(nodes.weights / nodes.weights.sum())[:, None]
    return np.linalg.qr(roots * factors.products(indices[indices[:, across] <= 1]).T)[0] / roots


def _face_table(space: Space, faces: Sides, degrees: Array, nodes: Nodes) -> tuple[Array, Array]:
    is_cut = ~faces.is_filled | space.mesh.cut[faces.below] & space.mesh.cut[faces.above]
    norms = np.where(is_cut, TOTAL, whole_norm(space.mesh.dim))
    kinds = Patches(faces.lo, faces.hi, degrees, norms)
    factors = Factors(nodes.points, faces.lo[nodes.owners], faces.hi[nodes.owners], degrees.max(initial=0))
    table = np.zeros((len(nodes), kinds.counts.max(initial=0)))
    for kind, which in kinds.kinds:
        rows = np.flatnonzero(np.isin(nodes.owners, which))
        table[rows, : len(kind)] = factors.products(kind.indices, (), rows).T
    ends = np.searchsorted(nodes.owners, np.arange(len(faces) + 1))
    for face in np.flatnonzero(~faces.is_filled):
        own = table[ends[face] : ends[face + 1], : kinds.counts[face]]
        own[:] = own @ whitening(own.T, nodes.weights[ends[face] : ends[face + 1]])[1]
    return table, kinds.counts
