"""All the unknowns of a discretisation, and the passage between them and values at points.

A block is a field on a box, or one quantity on a face. Fields are blocks 0, 1, ..., and traces follow.
Each box sees its own blocks and the traces on its faces, so every term is local to a box.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.sparse import csr_array

from rfpinn.arrays import Array, runs
from rfpinn.formula.expression import Derivative, Key
from rfpinn.methods.elements.space.polynomial_space import Space
from rfpinn.methods.elements.space.quadrature_basis import Part, QuadratureBasis
from rfpinn.numerics.linalg.multifrontal import Dissection


@dataclass(frozen=True)
class Block:
    """A block's values are its offset plus its size times the expansion of its unknowns."""

    offset: float
    size: float
    site: QuadratureBasis | None = None
    """Where a trace lives."""
    is_shared: bool = False
    """Whether it is one number for all boxes. Each sees it as a multiple of its first function, the constant."""


class DofMap:
    """Vectors hold the unknowns of the boxes first and then the traces, which are called the skeleton."""

    def __init__(self, space: Space, blocks: Sequence[Block]) -> None:
        self.space, self.blocks, self.dim = space, blocks, space.mesh.dim
        traces = [(index, each.site) for index, each in enumerate(blocks) if each.site is not None]
        self.trace_starts: dict[int, Array] = {}
        """For each trace block, where the unknowns of each group begin."""
        self.trace_counts: dict[int, Array] = {}
        self.size = space.size
        for index, block in enumerate(blocks):
            traced = None if block.site is None else block.site.traces
            if block.is_shared or traced is not None:
                counts = np.ones(1, dtype=int) if traced is None else traced.counts
                self.trace_starts[index], self.trace_counts[index] = (
                    self.size + np.cumsum(counts) - counts,
                    counts,
                )
                self.size += int(counts.sum())
        self.columns: list[dict[int, slice]] = []
        """By batch, where each block stands among a box's unknowns."""
        self.indices: list[Array] = []
        """By batch, the place in a vector of each box's unknowns. Padding points just past the end."""
        parts = {block: {part.batch: part for part in site.parts} for block, site in traces}
        for index, batch in enumerate(space.batches):
            own = np.arange(space.starts[index], space.starts[index + 1]).reshape(len(batch.boxes), -1)
            found = {
                block: self._trace_indices(block, parts.get(block, {}).get(index), len(own))
                for block in self.trace_starts
            }
            ends = np.cumsum([0, *batch.sizes, *(each.shape[1] for each in found.values())]).tolist()
            self.columns.append({block: slice(*ends[block : block + 2]) for block in range(len(blocks))})
            self.indices.append(np.hstack([own, *found.values()]))
        self._flat = np.concatenate([each.ravel() for each in self.indices])
        self._ends = np.cumsum([0] + [each.size for each in self.indices]).tolist()
        count = len(self._flat)
        self._summing = csr_array((np.ones(count), (self._flat, np.arange(count))), (self.size + 1, count))

    def _trace_indices(self, block: int, part: Part | None, boxes: int) -> Array:
        site = self.blocks[block].site
        if self.blocks[block].is_shared:
            return np.tile(self.trace_starts[block], (boxes, 1))
        if part is None:
            return np.zeros((boxes, 0), dtype=int)
        assert site is not None and site.traces is not None and part.trace_table is not None
        groups, within = site.traces.groups[part.pieces, None], np.arange(part.trace_table.shape[2])
        real = (part.pieces[:, :, None] >= 0) & (within < site.traces.counts[groups])
        found = np.full((boxes, real[0].size), self.size)
        indices = np.where(real, self.trace_starts[block][groups] + within, self.size)
        found[part.members] = indices.reshape(len(real), -1)
        return found

    @cached_property
    def dissection(self) -> Dissection:
        """The order in which the skeleton is eliminated."""
        space = self.space
        shared = [
            indices[:, sum(batch.sizes) :] - space.size
            for indices, batch in zip(self.indices, space.batches, strict=True)
        ]
        centers = [(space.mesh.lo + space.mesh.hi)[batch.boxes] / 2 for batch in space.batches]
        return Dissection(shared, centers, self.size - space.size)

    def _by_batch(self, flat: Array) -> list[Array]:
        return [
            flat[..., start:stop].reshape(*flat.shape[:-1], *indices.shape)
            for start, stop, indices in zip(self._ends, self._ends[1:], self.indices, strict=False)
        ]

    def gather(self, vectors: Array) -> list[Array]:
        """From (orders in time, stages, unknowns) to, by batch, (orders, stages, boxes, a box's unknowns)."""
        padded = np.zeros((*vectors.shape[:-1], self.size + 1))
        padded[..., :-1] = vectors
        return self._by_batch(np.take(padded, self._flat, axis=-1))

    def evaluate(
        self, site: QuadratureBasis, local: Sequence[Array], keys: Sequence[Key], offsets: bool = True
    ) -> dict[Key, Array]:
        """Each key at the site's points, of shape (stages, points)."""
        found, stages = {}, local[0].shape[1]
        for key in keys:
            block, order = self.blocks[key[0]], key[1].count(self.dim)
            derivative = key[1][: len(key[1]) - order]
            found[key] = values = np.empty((stages, len(site)))
            for part in site.parts:
                own = local[part.batch][order][:, part.members, self.columns[part.batch][key[0]]]
                out = values[:, part.rows]
                if block.site is not None:
                    own = own.reshape(stages, *part.shape[:2], -1).transpose(1, 2, 0, 3)
                    out = out.reshape(stages, *part.shape).transpose(1, 2, 0, 3)
                    np.matmul(own, part.trace_table, out=out)  # type: ignore[arg-type]
                else:
                    site.evaluate(part, derivative, own, out.reshape(stages, part.shape[0], -1))
            values *= block.size
            if offsets and block.offset and not key[1]:
                values += block.offset
        return found

    def integrate(
        self, loads: Sequence[tuple[QuadratureBasis, Mapping[tuple[int, Derivative], Array]]]
    ) -> Array:
        """For each test function, the sum over points of load times its derivative; of shape (stages, unknowns)."""
        stages = next(len(each) for _, by_key in loads for each in by_key.values())
        flat = np.zeros((stages, len(self._flat)))
        local = self._by_batch(flat)
        for site, by_key in loads:
            for (block, derivative), load in by_key.items():
                for part in site.parts:
                    columns = self.columns[part.batch][block]
                    local[part.batch][:, part.members, columns] += self._moments(
                        site, part, block, derivative, load[:, part.rows], columns.stop - columns.start
                    )
        return (self._summing @ flat.T).T[:, :-1]

    def _moments(
        self, site: QuadratureBasis, part: Part, block: int, derivative: Derivative, load: Array, count: int
    ) -> Array:
        stages = len(load)
        if self.blocks[block].site is not None:
            assert part.trace_table is not None
            moments = part.trace_table @ load.reshape(stages, *part.shape).transpose(1, 2, 3, 0)
            return moments.reshape(part.shape[0], count, stages).transpose(2, 0, 1)
        return site.moments(part, derivative, load.reshape(stages, part.shape[0], -1), count)

    def embed(self, poorer: DofMap, vectors: Array) -> Array:
        """The same functions, from unknowns of lower degrees on the same mesh."""
        embedded = np.zeros((*vectors.shape[:-1], self.size))
        embedded[..., : self.space.size] = self.space.embed(poorer.space, vectors)
        embedded[..., self.low_traces(poorer)] = vectors[..., poorer.space.size :]
        return embedded

    def low_traces(self, poorer: DofMap) -> Array:
        """Where the traces of lower degrees stand among these."""
        found = [np.zeros(0, dtype=int)]
        for block, starts in self.trace_starts.items():
            found.append(runs(starts, poorer.trace_counts[block]))
        return np.concatenate(found)

    @cached_property
    def skeleton_pieces(self) -> Array:
        """For each unknown of the skeleton, a label of the face or point that it lives on."""
        sites = [self.blocks[block].site for block in self.trace_counts]
        labels = [
            np.repeat(sites.index(site) * self.size + np.arange(len(counts)), counts)
            for site, counts in zip(sites, self.trace_counts.values(), strict=True)
        ]
        return np.concatenate(labels)

    def project(self, interior: QuadratureBasis, values: Sequence[Array]) -> Array:
        """The nearest functions to fields that are given at the interior points, as (count, points) each."""
        weights = interior.nodes.weights / self.space.volumes[interior.nodes.owners]
        loads: dict[Key, Array] = {
            (index, ()): each * (weights / self.blocks[index].size) for index, each in enumerate(values)
        }
        return self.integrate([(interior, loads)])
