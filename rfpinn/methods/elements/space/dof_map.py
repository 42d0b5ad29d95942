"""This module numbers the degrees of freedom (DOFs), and maps between DOF vectors and values at points.

The DOFs are grouped into blocks. A block is one scalar quantity: a field on the elements, a trace on the faces, or one
number that all elements share. The fields are blocks 0, 1, ..., and the other blocks follow. Formulas refer to a block
by a key (block, derivative), where the derivative is a sorted tuple of axes, and axis `mesh.dim` stands for time.

A DOF vector holds the elements' DOFs first, in the order of the polynomial space. The other blocks follow one after
another, and together they are the skeleton. An element's local DOFs are its own and those of the skeleton that it
touches. Every term of the discrete equations involves the local DOFs of one element only, so the elements' own DOFs
can be eliminated element by element (static condensation).

A state has shape (time orders, stages, DOFs). Entry k along the first axis is the k-th time derivative, and the
stages are the instants of a time step, which are evaluated together. A steady problem has one of each.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy.sparse import csr_array

from rfpinn.arrays import Array, concatenated_ranges
from rfpinn.formula.derivative_keys import Derivative, DerivativeKey
from rfpinn.methods.elements.space.polynomial_space import PolynomialSpace
from rfpinn.methods.elements.space.quadrature_basis import BatchPoints, QuadratureBasis
from rfpinn.numerics.linalg.nested_dissection import NestedDissection


@dataclass(frozen=True)
class Block:
    """A Block is one scalar quantity. In the user's units it is offset + scale · Σ_m c_m φ_m, for DOFs c_m."""

    offset: float
    scale: float
    """The DOFs are relative to this scale, so that they are of order one."""
    trace_basis: QuadratureBasis | None = None
    """A trace lives on the pieces of this basis. Other blocks have None."""
    is_shared: bool = False
    """A shared block is one number. Each element takes it as the coefficient of its first function, the constant 1."""


class DofMap:
    """A DofMap gives each element's local DOFs their places in the global vector."""

    def __init__(self, space: PolynomialSpace, blocks: Sequence[Block]) -> None:
        self.space = space
        self.blocks = blocks
        self.dim = space.mesh.dim

        self.size = space.size
        """A DOF vector has this length, with the skeleton included."""
        self.skeleton_starts: dict[int, Array] = {}
        """For each block of the skeleton, the DOFs of each face start at these indices."""
        self.skeleton_counts: dict[int, Array] = {}
        """For each block of the skeleton, each face has this many DOFs. A shared block counts as one face."""
        self._number_skeleton()

        self.columns: list[dict[int, slice]] = []
        """In each batch, each block takes this range of an element's local DOFs."""
        self.indices: list[Array] = []
        """In each batch, the local DOFs have these global indices, of shape (elements, local DOFs).
        Padding has the index `size`, just past the end of a vector."""
        self._number_local_dofs()

        self._flat_indices = np.concatenate([indices.ravel() for indices in self.indices])
        self._batch_bounds = list(
            pairwise(np.cumsum([0] + [indices.size for indices in self.indices]).tolist())
        )
        count = len(self._flat_indices)
        entries = (np.ones(count), (self._flat_indices, np.arange(count)))
        self._scatter_add = csr_array(entries, shape=(self.size + 1, count))
        """This matrix sums all local contributions into a global vector, whose extra last entry takes the padding."""

    def _number_skeleton(self) -> None:
        for block_index, block in enumerate(self.blocks):
            if block.trace_basis is not None and block.trace_basis.traces is not None:
                counts = block.trace_basis.traces.function_counts
            elif block.is_shared:
                counts = np.ones(1, dtype=int)
            else:
                continue
            self.skeleton_starts[block_index] = self.size + np.cumsum(counts) - counts
            self.skeleton_counts[block_index] = counts
            self.size += int(counts.sum())

    def _number_local_dofs(self) -> None:
        space = self.space
        trace_points = {
            (block_index, points.batch_index): points
            for block_index, block in enumerate(self.blocks)
            if block.trace_basis is not None
            for points in block.trace_basis.batches
        }
        for batch_index, batch in enumerate(space.batches):
            element_count = len(batch.elements)
            element_dofs = np.arange(space.batch_starts[batch_index], space.batch_starts[batch_index + 1])
            skeleton_dofs = [
                self._skeleton_indices(
                    block_index, trace_points.get((block_index, batch_index)), element_count
                )
                for block_index in self.skeleton_starts
            ]
            widths = [*batch.mode_counts, *(indices.shape[1] for indices in skeleton_dofs)]
            bounds = pairwise(np.cumsum([0, *widths]).tolist())
            self.columns.append({block_index: slice(*bound) for block_index, bound in enumerate(bounds)})
            self.indices.append(np.hstack([element_dofs.reshape(element_count, -1), *skeleton_dofs]))

    def _skeleton_indices(self, block_index: int, points: BatchPoints | None, element_count: int) -> Array:
        """Return the global indices of one block of the skeleton in a batch; shape (elements, slots · functions)."""
        block = self.blocks[block_index]
        starts = self.skeleton_starts[block_index]
        if block.is_shared:
            return np.tile(starts, (element_count, 1))
        if points is None:
            return np.zeros((element_count, 0), dtype=int)

        assert block.trace_basis is not None and block.trace_basis.traces is not None
        assert points.trace_table is not None
        traces = block.trace_basis.traces
        faces = traces.face_of_piece[points.pieces, None]
        functions = np.arange(points.trace_table.shape[2])
        is_real = (points.pieces[:, :, None] >= 0) & (functions < traces.function_counts[faces])
        by_slot = np.where(is_real, starts[faces] + functions, self.size)
        indices = np.full((element_count, by_slot[0].size), self.size)
        indices[points.members] = by_slot.reshape(len(by_slot), -1)
        return indices

    @cached_property
    def dissection(self) -> NestedDissection:
        """The skeleton is eliminated in this order, which is a nested dissection of the elements."""
        space = self.space
        skeleton_indices = [
            indices[:, sum(batch.mode_counts) :] - space.size
            for indices, batch in zip(self.indices, space.batches, strict=True)
        ]
        centers = [(space.mesh.lo + space.mesh.hi)[batch.elements] / 2 for batch in space.batches]
        return NestedDissection(skeleton_indices, centers, self.size - space.size)

    def gather(self, state: Array) -> list[Array]:
        """Return the local DOFs of a state for each batch, with shape (time orders, stages, elements, local DOFs)."""
        padded = np.zeros((*state.shape[:-1], self.size + 1))
        padded[..., :-1] = state
        return self._split_by_batch(np.take(padded, self._flat_indices, axis=-1))

    def _split_by_batch(self, flat: Array) -> list[Array]:
        """Return views of shape (..., elements, local DOFs) of an array that holds all local DOFs in a row."""
        return [
            flat[..., start:stop].reshape(*flat.shape[:-1], *indices.shape)
            for (start, stop), indices in zip(self._batch_bounds, self.indices, strict=True)
        ]

    def evaluate(
        self,
        basis: QuadratureBasis,
        local_dofs: Sequence[Array],
        keys: Sequence[DerivativeKey],
        offsets: bool = True,
    ) -> dict[DerivativeKey, Array]:
        """Return each key's values at the basis's points, in the user's units and with shape (stages, points).

        `local_dofs` is the result of `gather`. Leave the blocks' `offsets` out to evaluate a change of state.
        """
        stages = local_dofs[0].shape[1]
        evaluated = {}
        for key in keys:
            block_index, derivative = key
            block = self.blocks[block_index]
            time_order = derivative.count(self.dim)
            spatial = derivative[: len(derivative) - time_order]
            values = np.empty((stages, len(basis)))
            for points in basis.batches:
                columns = self.columns[points.batch_index][block_index]
                coefficients = local_dofs[points.batch_index][time_order][:, points.members, columns]
                out = values[:, points.rows]
                if block.trace_basis is None:
                    basis.evaluate(points, spatial, coefficients, out.reshape(stages, points.shape[0], -1))
                else:
                    # The product is taken slot by slot, so the elements and slots move to the front.
                    coefficients = coefficients.reshape(stages, *points.shape[:2], -1).transpose(1, 2, 0, 3)
                    out = out.reshape(stages, *points.shape).transpose(1, 2, 0, 3)
                    np.matmul(coefficients, points.trace_table, out=out)  # type: ignore[arg-type]
            values *= block.scale
            if offsets and block.offset and not derivative:
                values += block.offset
            evaluated[key] = values
        return evaluated

    def integrate(self, loads: Sequence[tuple[QuadratureBasis, Mapping[DerivativeKey, Array]]]) -> Array:
        """Return Σ_q load_q ∂^α φ(x_q) for each test function φ, summed over all loads; shape (stages, DOFs).

        Each basis comes with loads of shape (stages, points), under the key (block, α) that tests them. The loads must
        include the quadrature weights. The test functions are not multiplied by the blocks' scales.
        """
        stages = next(len(load) for _, by_key in loads for load in by_key.values())
        flat = np.zeros((stages, len(self._flat_indices)))
        local = self._split_by_batch(flat)
        for basis, by_key in loads:
            for (block_index, derivative), load in by_key.items():
                for points in basis.batches:
                    columns = self.columns[points.batch_index][block_index]
                    moments = self._moments(basis, points, block_index, derivative, load[:, points.rows])
                    local[points.batch_index][:, points.members, columns] += moments
        return (self._scatter_add @ flat.T).T[:, :-1]

    def _moments(
        self,
        basis: QuadratureBasis,
        points: BatchPoints,
        block_index: int,
        derivative: Derivative,
        load: Array,
    ) -> Array:
        """Return one load's sums against a block's functions in a batch; shape (stages, elements, functions)."""
        stages = len(load)
        columns = self.columns[points.batch_index][block_index]
        count = columns.stop - columns.start
        if self.blocks[block_index].trace_basis is None:
            return basis.moments(points, derivative, load.reshape(stages, points.shape[0], -1), count)
        assert points.trace_table is not None
        moments = points.trace_table @ load.reshape(stages, *points.shape).transpose(1, 2, 3, 0)
        return moments.reshape(points.shape[0], count, stages).transpose(2, 0, 1)

    def project(self, interior: QuadratureBasis, values: Sequence[Array]) -> Array:
        """Return the DOFs of the L² projection of some functions, with a zero skeleton; shape (functions, DOFs).

        `values` has an array of shape (functions, interior points) for each field, in the user's units and with the
        field's offset subtracted.
        """
        weights = interior.nodes.weights / self.space.volumes[interior.nodes.owners]
        loads: dict[DerivativeKey, Array] = {
            (field, ()): field_values * (weights / self.blocks[field].scale)
            for field, field_values in enumerate(values)
        }
        return self.integrate([(interior, loads)])

    def embed(self, base: DofMap, vectors: Array) -> Array:
        """Return the DOFs in this map of vectors of `base`, which has the same mesh and uniformly lower degrees."""
        embedded = np.zeros((*vectors.shape[:-1], self.size))
        embedded[..., : self.space.size] = self.space.embed(base.space, vectors)
        embedded[..., self.base_skeleton_indices(base)] = vectors[..., base.space.size :]
        return embedded

    def base_skeleton_indices(self, base: DofMap) -> Array:
        """Return the index in this map of each skeleton DOF of `base`. They are the first modes on each face."""
        indices = [np.zeros(0, dtype=int)]
        for block_index, starts in self.skeleton_starts.items():
            indices.append(concatenated_ranges(starts, base.skeleton_counts[block_index]))
        return np.concatenate(indices)

    @cached_property
    def skeleton_faces(self) -> Array:
        """Each skeleton DOF has a label of its face or point, which all blocks on that face have in common."""
        bases = [self.blocks[block_index].trace_basis for block_index in self.skeleton_counts]
        labels = []
        for basis, counts in zip(bases, self.skeleton_counts.values(), strict=True):
            first_label = bases.index(basis) * self.size
            labels.append(np.repeat(first_label + np.arange(len(counts)), counts))
        return np.concatenate(labels)
