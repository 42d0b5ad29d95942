"""Sparse LU of a sum of dense element matrices: multifrontal, in the order of nested dissection.

In a plane its cost grows as the number of elements to the power 1.5, and nearly all of it is in matrix products.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from rfpinn.arrays import Array
from rfpinn.numerics.threads import threads_for

_LEAF_UNKNOWNS = 256
"""Elements with no more unknowns than this in all are not divided: a front costs more to visit than to factorise."""
_FEWEST_ELIMINATED = 32
"""A front that would eliminate fewer is merged into its parent, for the same reason."""
_CACHED_ENTRIES = 1 << 14
"""Are scattered at once, so that their indices stay in the cache."""


class Singular(ArithmeticError):
    """A matrix has a zero pivot, or is not finite."""


@dataclass(frozen=True)
class Front:
    eliminated: Array
    remaining: Array
    elements: list[tuple[int, Array, Array]]
    """A batch, some of its members, and where their unknowns stand in this front."""
    children: list[tuple[int, Array]]
    """An earlier front, and where its remaining unknowns stand in this one."""


@dataclass(frozen=True)
class _Open:
    """A part of the mesh, with what still awaits a front."""

    elements: Array
    children: list[int]
    unknowns: Array
    seen: Array
    """For each unknown, how many of its elements the part holds."""


class Dissection:
    """The order of elimination. By batch, `indices` holds each element's unknowns, padded with `size`."""

    def __init__(self, indices: Sequence[Array], centers: Sequence[Array], size: int) -> None:
        self.indices, self.size = indices, size
        self._batch = np.repeat(np.arange(len(indices)), [len(each) for each in indices])
        self._member = np.concatenate([np.arange(len(each)) for each in indices])
        self._centers = np.vstack(centers)
        self._own = [row[row < size] for each in indices for row in each]
        self._sizes = np.array([len(each) for each in self._own])
        self._holders = np.bincount(np.concatenate(self._own), minlength=size)
        self._place = np.zeros(size + 1, dtype=int)
        self.fronts: list[Front] = []
        if size:
            self._close(self._part(np.arange(len(self._own)), *self._links()), is_root=True)

    @property
    def flops(self) -> float:
        sizes = [(len(each.eliminated), len(each.remaining)) for each in self.fronts]
        return sum(2 / 3 * inner**3 + 2 * inner * outer * (inner + outer) for inner, outer in sizes)

    def _links(self) -> tuple[Array, Array]:
        """Pairs of elements that share unknowns, and how many."""
        unknowns, count = np.concatenate(self._own), len(self._own)
        order = np.argsort(unknowns, kind="stable")
        owners = np.repeat(np.arange(count), self._sizes)[order]
        shared = np.flatnonzero(np.diff(unknowns[order]) == 0)
        codes, weights = np.unique(owners[shared] * count + owners[shared + 1], return_counts=True)
        return np.column_stack(np.divmod(codes, count)), weights

    def _part(self, elements: Array, links: Array, weights: Array) -> _Open:
        """`links` count from the start of `elements`."""
        if len(elements) == 1 or self._sizes[elements].sum() <= _LEAF_UNKNOWNS:
            found = np.concatenate([self._own[each] for each in elements])
            return _Open(elements, [], *np.unique(found, return_counts=True))
        first, halves = _bisection(self._centers[elements], links, weights), []
        for side in (first, ~first):
            inside = side[links].all(axis=1)
            part = self._part(elements[side], (np.cumsum(side) - 1)[links[inside]], weights[inside])
            halves.append(self._close(part))
        unknowns, where = np.unique(np.concatenate([each.unknowns for each in halves]), return_inverse=True)
        return _Open(
            np.concatenate([each.elements for each in halves]),
            halves[0].children + halves[1].children,
            unknowns,
            np.bincount(where, np.concatenate([each.seen for each in halves])),
        )

    def _close(self, part: _Open, is_root: bool = False) -> _Open:
        """Make a front that eliminates the unknowns which no element outside the part holds."""
        inner = part.seen == self._holders[part.unknowns]
        if inner.sum() < (1 if is_root else _FEWEST_ELIMINATED):
            return part
        eliminated, remaining, place = part.unknowns[inner], part.unknowns[~inner], self._place
        place[np.concatenate([eliminated, remaining, [self.size]])] = np.arange(len(inner) + 1)
        elements = []
        for batch in set(self._batch[part.elements].tolist()):
            members = self._member[part.elements[self._batch[part.elements] == batch]]
            elements.append((batch, members, place[self.indices[batch][members]]))
        children = [(child, place[self.fronts[child].remaining]) for child in part.children]
        self.fronts.append(Front(eliminated, remaining, elements, children))
        return _Open(part.elements[:0], [len(self.fronts) - 1], remaining, part.seen[~inner])


def _bisection(centers: Array, links: Array, weights: Array) -> Array:
    """The side of the plane that cuts the fewest unknowns for the balance that it gives."""
    count = len(centers)
    before = np.arange(1, count)
    ranks = np.argsort(np.argsort(centers, axis=0, kind="stable"), axis=0).T
    scores = []
    for rank in ranks:
        ends = rank[links]
        change = np.bincount(ends.min(axis=1), weights, count) - np.bincount(ends.max(axis=1), weights, count)
        scores.append((np.cumsum(change)[:-1] + 1) / (before * (count - before)))
    axis, position = np.unravel_index(np.argmin(scores), (len(ranks), count - 1))
    return ranks[axis] <= position


def row_scales(matrices: Array) -> Array:
    """Pivoting compares rows, which stand for equations in any units."""
    sizes = np.abs(matrices).max(axis=-1, initial=0)
    if not (np.isfinite(sizes) & (sizes > 0)).all():
        raise Singular
    return 1 / sizes


def _add_at(flat: Array, width: int, places: Array, values: Array) -> None:
    step = max(_CACHED_ENTRIES // max(len(places), 1), 1)
    for start in range(0, len(places), step):
        rows = slice(start, start + step)
        np.add.at(flat, (places[rows, None] * width + places).ravel(), values[rows].ravel())


class FrontalLU:
    """`checkpoint` is called between fronts, and may raise to abandon the work."""

    def __init__(
        self, dissection: Dissection, matrices: Sequence[Array], checkpoint: Callable[[], None]
    ) -> None:
        self._steps = []
        getrf, self._getrs = get_lapack_funcs(("getrf", "getrs"), (matrices[0],))
        gemm = get_blas_funcs("gemm", (matrices[0],))
        updates: dict[int, Array] = {}
        widest = max((len(each.eliminated) + len(each.remaining) for each in dissection.fronts), default=0)
        workspace = np.empty((widest + 1) ** 2, dtype=matrices[0].dtype)
        for index, front in enumerate(dissection.fronts):
            checkpoint()
            inner, width = len(front.eliminated), len(front.eliminated) + len(front.remaining) + 1
            flat = workspace[: width * width]  # the last row and column take the padding
            flat.fill(0)
            for batch, members, places in front.elements:
                for member, own in zip(members, places, strict=True):
                    _add_at(flat, width, own, matrices[batch][member])
            for child, places in front.children:
                _add_at(flat, width, places, updates.pop(child))
            matrix = flat.reshape(width, width)[:-1, :-1]
            scales = row_scales(matrix[:inner, :inner])
            matrix[:inner] *= scales[:, None]
            with threads_for(width):
                factors, pivots, zero_pivot = getrf(matrix[:inner, :inner])
                if zero_pivot:
                    raise Singular
                lower, upper = matrix[inner:, :inner].copy(), matrix[:inner, inner:].copy(order="F")
                updates[index] = update = matrix[inner:, inner:].copy()
                if update.size:
                    upper = self._getrs(factors, pivots, upper, overwrite_b=True)[0]
                    # In place, as the transpose, which has Fortran's order.
                    gemm(-1, upper, lower.T, 1, update.T, trans_a=True, overwrite_c=True)
            self._steps.append((front.eliminated, front.remaining, scales, factors, pivots, lower, upper))

    def solve(self, rhs: Array) -> Array:
        result = rhs.copy()
        for eliminated, remaining, scales, factors, pivots, lower, _ in self._steps:
            result[eliminated] = part = self._getrs(factors, pivots, scales * result[eliminated])[0]
            result[remaining] -= lower @ part
        for eliminated, remaining, _, _, _, _, upper in reversed(self._steps):
            result[eliminated] -= upper @ result[remaining]
        return result
