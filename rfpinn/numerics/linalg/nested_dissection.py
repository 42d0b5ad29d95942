"""This module orders the unknowns of a multifrontal factorisation by geometric nested dissection.

The elements are bisected recursively by planes normal to the coordinate axes. An unknown is eliminated in the
smallest part that contains every element which uses it. Each such part becomes a front, that is, one dense
matrix. Only the sparsity pattern is needed here, so one dissection serves many factorisations.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from rfpinn.arrays import Array

_MAX_LEAF_UNKNOWNS = 256
"""A part is not bisected if its elements have at most this many unknowns in all. So small a front costs more
to visit than to factorise."""

_MIN_ELIMINATED = 32
"""A front that would eliminate fewer unknowns than this is merged into its parent, for the same reason."""


class ElementContribution(NamedTuple):
    """An ElementContribution names the elements of one batch that are added into a front."""

    batch: int
    members: Array
    """The elements have these indices within their batch; shape (members,)."""
    positions: Array
    """Their unknowns have these rows in the front; shape (members, n). Padding points one past the last row."""


class ChildContribution(NamedTuple):
    """A ChildContribution names an earlier front whose Schur complement is added into a front."""

    child: int
    """The earlier front has this index in the order of elimination."""
    positions: Array
    """Its remaining unknowns have these rows in the later front."""


@dataclass(frozen=True)
class Front:
    """A Front is a dense matrix whose rows and columns are the eliminated unknowns, then the remaining ones."""

    eliminated: Array
    """The unknowns with these global indices are fully summed, and this front eliminates them."""
    remaining: Array
    """The unknowns with these global indices are passed on to the parent front."""
    elements: list[ElementContribution]
    children: list[ChildContribution]


@dataclass(frozen=True)
class _Part:
    """A _Part is a set of elements, described by what no front has taken from it yet."""

    elements: Array
    """These elements have not been added into a front."""
    children: list[int]
    """The Schur complements of these fronts have not been added into a parent."""
    unknowns: Array
    """These unknowns have not been eliminated."""
    use_counts: Array
    """Each of those unknowns is used by this many elements of the whole part."""


class NestedDissection:
    """A NestedDissection is the list of fronts for one sparsity pattern, with children before their parents.

    The matrix has `size` unknowns. For each batch, `indices` has an array of shape (elements, n) with each
    element's unknowns, padded with the value `size`, and `centers` has one of shape (elements, dimensions)
    with each element's position.
    """

    def __init__(self, indices: Sequence[Array], centers: Sequence[Array], size: int) -> None:
        self.indices = indices
        self.size = size
        self.fronts: list[Front] = []

        # Within this class, the elements are numbered consecutively through all batches.
        self._batch_of = np.repeat(np.arange(len(indices)), [len(batch) for batch in indices])
        self._index_in_batch = np.concatenate([np.arange(len(batch)) for batch in indices])
        self._centers = np.vstack(centers)
        self._unknowns_of = [row[row < size] for batch in indices for row in batch]
        self._unknown_counts = np.array([len(unknowns) for unknowns in self._unknowns_of])
        self._total_use_counts = np.bincount(np.concatenate(self._unknowns_of), minlength=size)
        self._position_workspace = np.zeros(size + 1, dtype=int)
        if size:
            edges, weights = self._element_graph()
            whole = self._dissect(np.arange(len(self._unknowns_of)), edges, weights)
            self._add_front(whole, min_eliminated=1)

    @property
    def flops(self) -> float:
        """Return the cost of factorising: 2p³/3 + 2pq(p + q) for a front that eliminates p and passes on q."""
        sizes = [(len(front.eliminated), len(front.remaining)) for front in self.fronts]
        return sum(2 / 3 * p**3 + 2 * p * q * (p + q) for p, q in sizes)

    def _element_graph(self) -> tuple[Array, Array]:
        """Return the pairs of elements that share unknowns, shape (edges, 2), and how many each pair shares.

        An unknown that more than two elements use links them in a chain.
        """
        element_count = len(self._unknowns_of)
        unknowns = np.concatenate(self._unknowns_of)
        order = np.argsort(unknowns, kind="stable")
        elements = np.repeat(np.arange(element_count), self._unknown_counts)[order]
        repeats = np.flatnonzero(np.diff(unknowns[order]) == 0)
        pair_codes = elements[repeats] * element_count + elements[repeats + 1]
        distinct_codes, weights = np.unique(pair_codes, return_counts=True)
        return np.column_stack(np.divmod(distinct_codes, element_count)), weights

    def _dissect(self, elements: Array, edges: Array, weights: Array) -> _Part:
        """Add the fronts of both halves of `elements`, recursively, and return what is left of the union.

        The `edges` hold indices into `elements`.
        """
        if len(elements) == 1 or self._unknown_counts[elements].sum() <= _MAX_LEAF_UNKNOWNS:
            uses = np.concatenate([self._unknowns_of[element] for element in elements])
            unknowns, use_counts = np.unique(uses, return_counts=True)
            return _Part(elements=elements, children=[], unknowns=unknowns, use_counts=use_counts)

        in_first_half = _bisect(self._centers[elements], edges, weights)
        halves = []
        for in_half in (in_first_half, ~in_first_half):
            is_internal = in_half[edges].all(axis=1)
            index_in_half = np.cumsum(in_half) - 1
            half = self._dissect(elements[in_half], index_in_half[edges[is_internal]], weights[is_internal])
            halves.append(self._add_front(half, _MIN_ELIMINATED))
        return _union(*halves)

    def _add_front(self, part: _Part, min_eliminated: int) -> _Part:
        """Add a front for the unknowns that no element outside `part` uses, and return what is left of it.

        If there are fewer than `min_eliminated` such unknowns, the part is returned as it is.
        """
        is_fully_summed = part.use_counts == self._total_use_counts[part.unknowns]
        if is_fully_summed.sum() < min_eliminated:
            return part
        eliminated = part.unknowns[is_fully_summed]
        remaining = part.unknowns[~is_fully_summed]
        position_of = self._position_workspace
        position_of[np.concatenate([eliminated, remaining, [self.size]])] = np.arange(len(part.unknowns) + 1)

        batches = self._batch_of[part.elements]
        elements = []
        for batch in set(batches.tolist()):
            members = self._index_in_batch[part.elements[batches == batch]]
            elements.append(ElementContribution(batch, members, position_of[self.indices[batch][members]]))
        children = [
            ChildContribution(child, position_of[self.fronts[child].remaining]) for child in part.children
        ]
        self.fronts.append(Front(eliminated, remaining, elements, children))
        return _Part(
            elements=part.elements[:0],
            children=[len(self.fronts) - 1],
            unknowns=remaining,
            use_counts=part.use_counts[~is_fully_summed],
        )


def _union(first: _Part, second: _Part) -> _Part:
    unknowns, index_in_union = np.unique(
        np.concatenate([first.unknowns, second.unknowns]), return_inverse=True
    )
    return _Part(
        elements=np.concatenate([first.elements, second.elements]),
        children=first.children + second.children,
        unknowns=unknowns,
        use_counts=np.bincount(index_in_union, np.concatenate([first.use_counts, second.use_counts])),
    )


def _bisect(centers: Array, edges: Array, weights: Array) -> Array:
    """Return a mask of the elements on the lower side of the best plane normal to an axis.

    The best plane minimises the ratio cut (c + 1) / (n₁ n₂), where c is the weight of the edges that it cuts,
    and n₁ and n₂ count the elements on its two sides.
    """
    count = len(centers)
    lower_counts = np.arange(1, count)
    ranks_by_axis = np.argsort(np.argsort(centers, axis=0, kind="stable"), axis=0).T
    ratios = []
    for ranks in ranks_by_axis:
        # As the plane sweeps along the axis, an edge is cut from its lower end until its upper end.
        ends = ranks[edges]
        opened = np.bincount(ends.min(axis=1), weights, count)
        closed = np.bincount(ends.max(axis=1), weights, count)
        cut_weights = np.cumsum(opened - closed)[:-1]
        ratios.append((cut_weights + 1) / (lower_counts * (count - lower_counts)))
    axis, last_lower_rank = np.unravel_index(np.argmin(ratios), (len(ranks_by_axis), count - 1))
    return ranks_by_axis[axis] <= last_lower_rank
