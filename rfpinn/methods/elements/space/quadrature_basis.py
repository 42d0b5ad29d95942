"""This module tabulates the basis functions of a space at a set of quadrature points.

The points come in pieces. A piece is the part of the set that lies in one element and is integrated as a unit: the
element's interior, one side of a face, or the element's share of some scattered points.

Within a batch of elements the points are padded to a regular array of shape (elements, slots, points), where each slot
holds one piece. Padding repeats a real point with zero weight, so that every formula can be evaluated on it.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property, lru_cache

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.derivative_keys import Derivative
from rfpinn.mesh.faces import Faces
from rfpinn.methods.elements.space.polynomial_space import PolynomialSpace
from rfpinn.methods.elements.space.trace_space import Traces, face_quadrature
from rfpinn.models.legendre import LegendreTable, legendre_modes
from rfpinn.numerics.quadrature import Nodes, tensor_gauss_rule

_EMPTY_SLOT = -1
"""This stands for the piece in a slot that is only padding."""


@dataclass(frozen=True)
class BatchPoints:
    """BatchPoints are the points of a quadrature basis that lie in one batch of elements."""

    batch_index: int
    members: Array | slice
    """The elements that have any of the points are at these positions in the batch."""
    rows: slice
    """The points are this range of the basis's nodes."""
    shape: tuple[int, int, int]
    """That range can be reshaped to these (elements, slots, points)."""
    pieces: Array
    """Each slot holds the piece with this index, or -1 if it is padding; the shape is (elements, slots)."""
    trace_table: Array | None
    """The values of the traces, if the basis has any, have shape (elements, slots, functions, points)."""
    table_cache: dict[Derivative, tuple[Array, Array | None]] = field(default_factory=dict)
    """The results of `QuadratureBasis.table` are kept here."""


class QuadratureBasis:
    """A QuadratureBasis is a set of quadrature points, with the values of a space's basis functions there.

    The given `nodes` are owned by pieces and sorted by them, and piece i lies in element `element_of_piece[i]`.
    `is_interior` says that the nodes are the space's own interior rule, for which there are shortcuts.
    """

    def __init__(
        self,
        space: PolynomialSpace,
        nodes: Nodes,
        element_of_piece: Array,
        traces: Traces | None = None,
        is_interior: bool = False,
    ) -> None:
        self.space = space
        self.traces = traces
        self.is_interior = is_interior
        self.batches: list[BatchPoints] = []
        """There is an entry for each batch of the space that has any of the points."""
        self.node_indices, is_real = self._lay_out(nodes, element_of_piece)
        """Each point is a copy of the given node with this index."""
        padded = nodes[self.node_indices]
        self.nodes = replace(padded, owners=element_of_piece[padded.owners], weights=padded.weights * is_real)
        """The padded nodes are owned by elements. An array "at the points" of this basis is in their order."""
        self.piece_measures = np.bincount(nodes.owners, nodes.weights)[padded.owners]
        """Each point's piece has this length, area or volume."""

    def __len__(self) -> int:
        return len(self.nodes)

    def _lay_out(self, nodes: Nodes, element_of_piece: Array) -> tuple[Array, Array]:
        """Fill `batches`. Return the index in `nodes` of each padded point, and whether that point is real."""
        space = self.space
        node_counts = np.bincount(nodes.owners, minlength=len(element_of_piece))
        first_nodes = np.cumsum(node_counts) - node_counts
        node_indices = [np.zeros(0, dtype=int)]
        is_real = [np.zeros(0, dtype=bool)]
        start = 0
        for batch_index, pieces in _pieces_by_batch(space, element_of_piece, np.flatnonzero(node_counts)):
            members, slots = _assign_slots(space.position_in_batch[element_of_piece[pieces]], pieces)
            is_empty = slots == _EMPTY_SLOT
            # An empty slot repeats the element's first piece, and a short piece repeats its last node.
            copied = np.where(is_empty, slots[:, :1], slots)[:, :, None]
            positions = np.arange(node_counts[pieces].max())
            indices = first_nodes[copied] + np.minimum(positions, node_counts[copied] - 1)
            has_all_elements = len(members) == len(space.batches[batch_index].elements)
            self.batches.append(
                BatchPoints(
                    batch_index=batch_index,
                    members=slice(None) if has_all_elements else members,
                    rows=slice(start, start + indices.size),
                    shape=indices.shape,
                    pieces=slots,
                    trace_table=self._trace_table(pieces, indices),
                )
            )
            start += indices.size
            node_indices.append(indices.ravel())
            is_real.append(((positions < node_counts[copied]) & ~is_empty[:, :, None]).ravel())
        return np.concatenate(node_indices), np.concatenate(is_real)

    def _trace_table(self, pieces: Array, node_indices: Array) -> Array | None:
        if self.traces is None:
            return None
        function_count = self.traces.function_counts[self.traces.face_of_piece[pieces]].max()
        return self.traces.table[node_indices, :function_count].swapaxes(2, 3)

    def table(self, points: BatchPoints, derivative: Derivative) -> tuple[Array, Array | None]:
        """Return a derivative of the basis functions at a batch's points, as a table and its chain-rule factors.

        In general the table has shape (elements, functions, points) and there are no factors. In the interior of
        uncut elements one table on the unit cube serves them all. It has shape (functions, points), and must be
        multiplied by the factors, of shape (elements, 1).
        """
        if derivative not in points.table_cache:
            points.table_cache[derivative] = self._tabulate(points, derivative)
        return points.table_cache[derivative]

    def _tabulate(self, points: BatchPoints, derivative: Derivative) -> tuple[Array, Array | None]:
        batch = self.space.batches[points.batch_index]
        if self.is_interior and batch.r_inverses is None:
            gauss_counts = tuple(self.space.points_per_axis[batch.elements[0]].tolist())
            table = _unit_cube_table(*batch.degrees_and_norm, gauss_counts, derivative)
            return table, self.space.chain_rule_factors(batch, derivative)[:, None]

        if self.is_interior and not derivative and batch.legendre_table is not None:
            table = batch.legendre_table
        else:
            table = self._legendre_factors.products(batch.modes.indices, derivative, points.rows)
            table = table.reshape(len(table), points.shape[0], -1).swapaxes(0, 1)
        if batch.r_inverses is not None:
            table = batch.r_inverses[points.members].swapaxes(1, 2) @ table
        return table, None

    @cached_property
    def _legendre_factors(self) -> LegendreTable:
        mesh = self.space.mesh
        elements = self.nodes.owners
        degree = int(self.space.degrees.max(initial=0))
        return LegendreTable(self.nodes.points, mesh.lo[elements], mesh.hi[elements], degree)

    def evaluate(self, points: BatchPoints, derivative: Derivative, coefficients: Array, out: Array) -> None:
        """Write Σ_m c_m ∂^α φ_m into `out`, from shape (stages, elements, functions) to (stages, elements, points)."""
        count = coefficients.shape[2]
        if self._differentiates_coefficients(points, derivative):
            batch = self.space.batches[points.batch_index]
            to_legendre = self.space.derivative_in_legendre(batch, derivative)[:, :count]
            legendre = coefficients.swapaxes(0, 1) @ to_legendre
            np.matmul(legendre, batch.legendre_table, out=out.swapaxes(0, 1))  # type: ignore[arg-type]
            return
        table, factors = self.table(points, derivative)
        if factors is None:
            np.matmul(coefficients.swapaxes(0, 1), table[:, :count], out=out.swapaxes(0, 1))
        else:
            np.matmul(coefficients * factors, table[:count], out=out)

    def moments(self, points: BatchPoints, derivative: Derivative, loads: Array, count: int) -> Array:
        """Return Σ_q load_q ∂^α φ_m(x_q) for the first `count` functions, which is the transpose of `evaluate`.

        `loads` has shape (stages, elements, points), and the result has shape (stages, elements, count).
        """
        if self._differentiates_coefficients(points, derivative):
            batch = self.space.batches[points.batch_index]
            to_legendre = self.space.derivative_in_legendre(batch, derivative)[:, :count]
            legendre_moments = batch.legendre_table @ loads.transpose(1, 2, 0)
            return (to_legendre @ legendre_moments).transpose(2, 0, 1)
        table, factors = self.table(points, derivative)
        table = table[..., :count, :].swapaxes(-1, -2)
        if factors is None:
            return (loads.swapaxes(0, 1) @ table).swapaxes(0, 1)
        return loads @ table * factors

    def _differentiates_coefficients(self, points: BatchPoints, derivative: Derivative) -> bool:
        """Return whether to take the derivative on the Legendre coefficients, and so avoid a table of its own.

        Cut elements have many interior points, so there a derivative's table is used only if it exists already.
        """
        is_cut = self.space.batches[points.batch_index].r_inverses is not None
        return self.is_interior and is_cut and derivative not in points.table_cache


def interior_basis(space: PolynomialSpace) -> QuadratureBasis:
    """Return the basis at the quadrature points inside the elements."""
    return QuadratureBasis(space, space.interior_nodes, np.arange(len(space.mesh)), is_interior=True)


def face_basis(space: PolynomialSpace, faces: Faces) -> QuadratureBasis:
    """Return the basis on both sides of each face, with outward normals and the traces that the two sides share."""
    nodes, element_of_piece, traces = face_quadrature(space, faces)
    return QuadratureBasis(space, nodes, element_of_piece, traces)


def point_basis(space: PolynomialSpace, nodes: Nodes) -> QuadratureBasis:
    """Return the basis at any nodes that are owned by elements.

    The nodes are first sorted stably by element, and the basis's `node_indices` refer to that order.
    """
    sorted_nodes = nodes[np.argsort(nodes.owners, kind="stable")]
    return QuadratureBasis(space, sorted_nodes, np.arange(len(space.mesh)))


def _pieces_by_batch(
    space: PolynomialSpace, element_of_piece: Array, pieces: Array
) -> list[tuple[int, Array]]:
    """Return the index of each batch that has any of the pieces, with those pieces sorted by element."""
    elements = element_of_piece[pieces]
    order = np.lexsort((elements, space.batch_of[elements]))
    batch_indices, starts = np.unique(space.batch_of[elements[order]], return_index=True)
    return list(zip(batch_indices.tolist(), np.split(pieces[order], starts[1:]), strict=False))


def _assign_slots(members: Array, pieces: Array) -> tuple[Array, Array]:
    """Return the distinct members, and a padded row of pieces for each. `members` is sorted and matches `pieces`."""
    distinct, starts, rows = np.unique(members, return_index=True, return_inverse=True)
    columns = np.arange(len(pieces)) - starts[rows]
    slots = np.full((len(distinct), columns.max() + 1), _EMPTY_SLOT)
    slots[rows, columns] = pieces
    return distinct, slots


@lru_cache(maxsize=256)
def _unit_cube_table(
    degrees: tuple[int, ...], degree_norm: int, gauss_counts: tuple[int, ...], derivative: Derivative
) -> Array:
    """Return a derivative of the modes at the Gauss points of the unit cube; shape (modes, points)."""
    origin = np.zeros((1, len(degrees)))
    factors = LegendreTable(
        tensor_gauss_rule(gauss_counts).nodes, origin, origin + 1, max(degrees, default=0)
    )
    return factors.products(legendre_modes(degrees, degree_norm).indices, derivative)
