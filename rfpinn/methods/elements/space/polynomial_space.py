"""Polynomials on the boxes of a mesh, in batches of like boxes so that NumPy handles many at once."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np
from scipy.linalg import lapack

from rfpinn.arrays import Array, alike, runs
from rfpinn.formula.expression import Derivative
from rfpinn.mesh.mesh import Mesh
from rfpinn.models.legendre import EUCLIDEAN, TENSOR, TOTAL, Factors, Modes, differentiation, modes
from rfpinn.models.piecewise import Patches
from rfpinn.numerics.quadrature import Nodes, box_nodes

UNIFORM = 1000
"""A field that is lowered this far keeps its mean on each box alone."""
_BATCH_ENTRIES = 2**20
"""A batch's tables and matrices hold about this many numbers each, so that temporaries stay small."""
_FACE_RATIO = 1.6
"""Between the most and the fewest faces in a batch. Finer classes cost more in overhead than their padding does."""
_WHITENING_RIDGE = 1e-11
"""Combinations of modes that are smaller than this on the material are rounding, and are not scaled up further."""


def whole_norm(dim: int) -> int:
    """All products pay at corners, but from three dimensions on they double a box's size for little."""
    return TENSOR if dim <= 2 else EUCLIDEAN


def whitening(table: Array, weights: Array) -> tuple[Array, Array]:
    """The triangle R for which R^-T table is orthonormal in the mean, and its inverse.

    On part of their box, polynomials are far from orthogonal. Being triangular, R keeps lower degrees first.
    """
    count, points = table.shape
    stacked = np.empty((count, points + count))
    np.multiply(table, np.sqrt(weights / weights.sum()), out=stacked[:, :points])
    stacked[:, points:] = _WHITENING_RIDGE * np.eye(count)
    triangle = np.triu(lapack.dgeqrt(min(count, 32), stacked.T, overwrite_a=True)[0][:count])
    triangle *= np.sign(triangle.diagonal())[:, None]
    return triangle, lapack.dtrtri(triangle)[0]


@dataclass(frozen=True)
class Batch:
    """Boxes with the same modes. Each field on each box is a block of unknowns."""

    boxes: Array
    modes: Modes
    sizes: tuple[int, ...]
    """How many of the modes each field has."""
    kind: tuple[tuple[int, ...], int]
    """The degrees, and the norm that bounds them."""
    triangles: Array | None = None
    inverses: Array | None = None
    """On cut boxes, the unknowns are the triangle times the Legendre coefficients."""
    interior_table: Array | None = None
    """On cut boxes, the Legendre modes at the interior points, padded by repeating the last."""
    derivatives: dict[Derivative, Array] = field(default_factory=dict)


class Space:
    """`lowered` says, for each field, how far below its box's degree it stays."""

    def __init__(self, mesh: Mesh, degrees: Array, lowered: tuple[int, ...], nonlinear: bool) -> None:
        self.mesh, self.degrees, self.lowered, self.nonlinear = mesh, degrees, lowered, nonlinear
        norms = np.where(mesh.cut, TOTAL, whole_norm(mesh.dim))
        self.patches = Patches(mesh.lo, mesh.hi, degrees, norms, mesh.witnesses, mesh.cutter.materials)
        # A cut box has no products of the highest degrees, and gets more lines anyway.
        self.counts = self.points_for(degrees) - mesh.cut[:, None]
        self._cut_nodes = mesh.cut_nodes(self.counts)
        self.volumes, points = mesh.widths.prod(axis=1), self.counts.prod(axis=1)
        for box, nodes in self._cut_nodes.items():
            self.volumes[box], points[box] = nodes.weights.sum(), len(nodes)
        self.batches: list[Batch] = []
        # Boxes of a batch are padded to the same numbers of points and of faces, so these should be alike.
        faces = np.bincount(
            np.hstack([mesh.faces.below, mesh.faces.above, *mesh.interfaces.T]), minlength=len(mesh)
        )
        crowding = np.ceil(np.log(np.maximum(faces / (2 * mesh.dim + 1), 1)) / np.log(_FACE_RATIO)).astype(
            int
        )
        for kind, boxes in alike(np.column_stack([np.log2(points).astype(int), crowding, norms, degrees])):
            norm, highest = kind[2], kind[3:]
            found = modes(highest, norm)
            sizes = tuple(found.count(each) for each in lowered)
            entries = max(sum(sizes) ** 2, len(found) * points[boxes].max())
            for part in np.array_split(boxes, min(-(-len(boxes) * entries // _BATCH_ENTRIES), len(boxes))):
                self.batches.append(self._whitened(Batch(part, found, sizes, (highest, norm))))
        self.batch_of, self.member_of = np.zeros((2, len(mesh)), dtype=int)
        for index, batch in enumerate(self.batches):
            self.batch_of[batch.boxes], self.member_of[batch.boxes] = index, np.arange(len(batch.boxes))
        self.starts = np.cumsum([0] + [len(each.boxes) * sum(each.sizes) for each in self.batches])
        self.size = int(self.starts[-1])

    def points_for(self, degrees: Array) -> Array:
        """Gauss points on a line: exact for products of three polynomials if nonlinear, else of two and a parabola."""
        return 3 * degrees // 2 + 1 if self.nonlinear else degrees + 2

    def _whitened(self, batch: Batch) -> Batch:
        if not self.mesh.cut[batch.boxes[0]]:
            return batch
        nodes = [self._cut_nodes[box] for box in batch.boxes.tolist()]
        tables, pairs = np.empty((len(nodes), len(batch.modes), max(map(len, nodes)))), []
        for box, own, table in zip(batch.boxes, nodes, tables, strict=True):
            points = own.points[np.minimum(np.arange(table.shape[1]), len(own) - 1)]
            factors = Factors(points, self.mesh.lo[[box]], self.mesh.hi[[box]], self.degrees[box].max())
            factors.fill(batch.modes.indices, table)
            pairs.append(whitening(table[:, : len(own)], own.weights))
        triangles, inverses = map(np.array, zip(*pairs, strict=True))
        return replace(batch, triangles=triangles, inverses=inverses, interior_table=tables)

    def _stretch(self, batch: Batch, derivative: Derivative) -> Array:
        return 1 / self.mesh.widths[batch.boxes][:, derivative].prod(axis=1)[:, None, None]

    def derivative_in_legendre(self, batch: Batch, derivative: Derivative) -> Array:
        """On cut boxes: by box, a derivative of each function, by rows, as a combination of the Legendre modes."""
        assert batch.inverses is not None
        if derivative not in batch.derivatives:
            found = batch.inverses.swapaxes(1, 2)
            if derivative:
                found = found @ differentiation(*batch.kind, derivative) * self._stretch(batch, derivative)
            batch.derivatives[derivative] = found
        return batch.derivatives[derivative]

    def integrals(self, batch: Batch, derivative: Derivative) -> tuple[Array, Array]:
        """Of each function, by rows, times a derivative of each other: a matrix, and a factor for each box."""
        volumes = self.volumes[batch.boxes, None, None]
        if batch.triangles is None:
            return differentiation(*batch.kind, derivative).T, volumes * self._stretch(batch, derivative)
        return batch.triangles @ self.derivative_in_legendre(batch, derivative).swapaxes(1, 2), volumes

    @cached_property
    def interior(self) -> Nodes:
        whole = np.flatnonzero(~self.mesh.cut)
        parts = [box_nodes(self.mesh.lo[whole], self.mesh.hi[whole], self.counts[whole], whole)]
        parts += [replace(nodes, owners=nodes.owners + box) for box, nodes in self._cut_nodes.items()]
        return Nodes.join(parts)

    def blocks(self, index: int, vectors: Array) -> list[Array]:
        """Views of one batch's unknowns, for each field of shape (..., boxes, modes)."""
        batch = self.batches[index]
        own = vectors[..., self.starts[index] : self.starts[index + 1]]
        own = own.reshape(*vectors.shape[:-1], len(batch.boxes), -1)
        ends = np.cumsum(batch.sizes).tolist()
        return [own[..., end - size : end] for end, size in zip(ends, batch.sizes, strict=True)]

    @cached_property
    def labels(self) -> tuple[Array, Array, Array]:
        """The box, field and mode of each unknown."""
        parts = []
        for batch in self.batches:
            fields = np.repeat(np.arange(len(batch.sizes)), batch.sizes)
            within = runs(np.zeros(len(batch.sizes), dtype=int), np.array(batch.sizes))
            count = len(batch.boxes)
            parts.append(
                [np.repeat(batch.boxes, len(fields)), np.tile(fields, count), np.tile(within, count)]
            )
        boxes, fields, within = np.hstack(parts)
        return boxes, fields, within

    @cached_property
    def mean_square_weights(self) -> Array:
        """Times the squared unknowns, the mean square of each field over the region."""
        boxes, fields, _ = self.labels
        weights = np.zeros((self.size, len(self.lowered)))
        weights[np.arange(self.size), fields] = (self.volumes / self.volumes.sum())[boxes]
        return weights

    def _on_cut_boxes(self, vectors: Array, to_legendre: bool) -> Array:
        vectors = vectors[..., : self.size].copy()
        for index, batch in enumerate(self.batches):
            matrices = batch.inverses if to_legendre else batch.triangles
            if matrices is not None:
                for block in self.blocks(index, vectors):
                    size = block.shape[-1]
                    block[:] = (matrices[:, :size, :size] @ block[..., None])[..., 0]
        return vectors

    def to_legendre(self, vectors: Array) -> Array:
        """From unknowns to coefficients of shape (..., fields, modes of all patches)."""
        boxes, fields, within = self.labels
        coefficients = np.zeros((*vectors.shape[:-1], len(self.lowered), self.patches.counts.sum()))
        coefficients[..., fields, self.patches.starts[boxes] + within] = self._on_cut_boxes(vectors, True)
        return coefficients

    def embed(self, poorer: Space, vectors: Array) -> Array:
        """The same functions in this space, whose degrees are all higher by the same amount."""
        boxes, fields, within = poorer.labels
        embedded = np.zeros((*vectors.shape[:-1], self.size))
        embedded[..., self._block_starts[boxes, fields] + within] = poorer._on_cut_boxes(vectors, True)
        return self._on_cut_boxes(embedded, False)

    @cached_property
    def _block_starts(self) -> Array:
        boxes, fields, within = self.labels
        starts, first = np.zeros((len(self.mesh), len(self.lowered)), dtype=int), np.flatnonzero(within == 0)
        starts[boxes[first], fields[first]] = first
        return starts
