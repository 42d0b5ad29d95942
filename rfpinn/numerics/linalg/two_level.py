"""Solving a sum of element matrices with the factors of its lowest modes, and a small block for each face."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from rfpinn.arrays import Array

_ACCURACY = 1e-3
"""Of the right-hand side. That is the residual of a solution under check, whose error is wanted to a few percent."""
_MOST_ITERATIONS = 25
"""Beyond this many, a factorisation is the cheaper way."""


class TwoLevel:
    """`groups` labels the unknowns that form a block, and `coarse` solves for the unknowns `low` alone."""

    def __init__(
        self,
        matrices: Sequence[Array],
        indices: Sequence[Array],
        groups: Array,
        low: Array,
        coarse: Callable[[Array], Array],
        factorise: Callable[[], Callable[[Array], Array]],
    ) -> None:
        self._matrices, self._indices, self._low, self._coarse = matrices, indices, low, coarse
        self._factorise = factorise
        self._direct: Callable[[Array], Array] | None = None
        groups = np.unique(groups, return_inverse=True)[1]
        counts, order = np.bincount(groups), np.argsort(groups, kind="stable")
        self._groups, self._places = groups, np.empty_like(groups)
        self._places[order] = np.arange(len(groups)) - (np.cumsum(counts) - counts)[groups[order]]
        blocks = np.zeros((len(counts), counts.max(), counts.max()))
        np.einsum("gii->gi", blocks)[np.arange(counts.max()) >= counts[:, None]] = 1
        for matrix, own in (
            pair for batch in zip(matrices, indices, strict=True) for pair in zip(*batch, strict=True)
        ):
            real = np.flatnonzero(own < len(groups))
            labels = groups[own[real]]
            for group in np.unique(labels):
                rows = real[labels == group]
                blocks[group, : len(rows), : len(rows)] += matrix[rows][:, rows]
        self._inverses = np.linalg.inv(blocks)

    def _apply(self, vector: Array) -> Array:
        padded, result = np.append(vector, 0), np.zeros(len(vector) + 1)
        for matrices, indices in zip(self._matrices, self._indices, strict=True):
            np.add.at(result, indices.ravel(), (matrices @ padded[indices][:, :, None]).ravel())
        return result[:-1]

    def _precondition(self, residual: Array) -> Array:
        result = np.zeros_like(residual)
        result[self._low] = self._coarse(residual[self._low])
        padded = np.zeros((*self._inverses.shape[:2], 1))
        padded[self._groups, self._places, 0] = residual - self._apply(result)
        result += (self._inverses @ padded)[self._groups, self._places, 0]
        result[self._low] += self._coarse((residual - self._apply(result))[self._low])
        return result

    def solve(self, rhs: Array) -> Array:
        if self._direct is None:
            operator = LinearOperator(
                (len(rhs),) * 2, lambda x: self._precondition(self._apply(x)), dtype=float
            )
            result, failed = gmres(
                operator, self._precondition(rhs), rtol=_ACCURACY, restart=_MOST_ITERATIONS, maxiter=1
            )
            if not failed:
                return result
            self._direct = self._factorise()
        return self._direct(rhs)
