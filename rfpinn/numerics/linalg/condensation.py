"""Static condensation: each element's own unknowns are eliminated, and only the shared ones remain coupled."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from rfpinn.arrays import Array
from rfpinn.numerics.linalg.inversion import inverses

_SHIFT = 4e-15
"""On the diagonal of normal equations. At the level of rounding, it leaves what nothing determines in place."""


@dataclass(frozen=True)
class Condensed:
    """A batch of element matrices [[A, B], [C, D]], as A^-1, A^-1 B and C."""

    inverse: Array
    response: Array
    coupling: Array
    finish: Array | None = None
    """If A is R^T R, the three above have R^-T in place of A^-1, and this is the R^-1 that they leave to do."""


def condense(matrices: Array, own: int) -> tuple[Condensed, Array]:
    """Eliminate the first `own` unknowns of each matrix. Also returns the Schur complements."""
    inverse = inverses(matrices[:, :own, :own])
    response, coupling = inverse @ matrices[:, :own, own:], matrices[:, own:, :own].copy()
    schur = coupling @ response
    return Condensed(inverse, response, coupling), np.subtract(matrices[:, own:, own:], schur, out=schur)


def condense_rows(rows: Array, own: int) -> tuple[Condensed, Array]:
    """The same for the normal equations of these rows, by QR, so that an element's condition number is not squared."""
    triangles = np.asarray(np.linalg.qr(rows, mode="r"))
    finish = np.linalg.inv(triangles[:, :own, :own])
    response, rest = triangles[:, :own, own:].copy(), triangles[:, own:, own:]
    schur = rest.swapaxes(1, 2) @ rest
    np.einsum("bii->bi", schur)[:] *= 1 + _SHIFT
    return Condensed(finish.swapaxes(1, 2), response, response.swapaxes(1, 2), finish), schur


@dataclass(frozen=True)
class CondensedSolver:
    """Vectors hold every element's own unknowns in order, and then the shared ones."""

    batches: Sequence[Condensed]
    indices: Sequence[Array]
    """By batch, each element's shared unknowns, counted from the first and padded with their number."""
    solve_shared: Callable[[Array], Array]

    def solve(self, rhs: Array) -> Array:
        result, start, owns = np.zeros(len(rhs) + 1, dtype=rhs.dtype), 0, []
        for batch in self.batches:
            rows = slice(start, start := start + batch.inverse[..., 0].size)
            owns.append(result[rows].reshape(len(batch.inverse), -1, 1))
            np.matmul(batch.inverse, rhs[rows].reshape(owns[-1].shape), out=owns[-1])
        shared = result[start:]
        if len(shared) > 1:
            shared[:-1] = rhs[start:]
            for batch, indices, own in zip(self.batches, self.indices, owns, strict=True):
                np.subtract.at(shared, indices.ravel(), (batch.coupling @ own).ravel())
            shared[:-1], shared[-1] = self.solve_shared(shared[:-1]), 0
            for batch, indices, own in zip(self.batches, self.indices, owns, strict=True):
                own -= batch.response @ shared[indices][:, :, None]
        for batch, own in zip(self.batches, owns, strict=True):
            if batch.finish is not None:
                own[:] = batch.finish @ own
        return result[:-1]
