"""This module runs GMRES with a two-level preconditioner, for a real matrix A in elemental form.

The coarse level is a subset of the unknowns for which the caller already has a solver, such as the low-order
modes of a hierarchical basis. The smoother is block Jacobi. With C for the coarse solve, extended by zero,
and D for the block diagonal of A, the preconditioner maps a residual r to x in three steps:

    x = C r,    x += D⁻¹ (r - A x),    x += C (r - A x).

The solve is deliberately rough. It serves to estimate the error of a solution from its residual.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from rfpinn.arrays import Array

_RELATIVE_TOLERANCE = 1e-3
"""GMRES reduces the preconditioned residual by this factor. That suffices for an error estimate, which is
wanted to a few percent."""

_MAX_ITERATIONS = 25
"""If GMRES needs more iterations than this, a direct factorisation is cheaper."""


class TwoLevelSolver:
    """A TwoLevelSolver iterates, and changes to a direct factorisation for good if GMRES ever fails.

    Args:
        matrices: Each batch has element matrices of shape (elements, n, n).
        indices: Each batch has an array of shape (elements, n) with its elements' unknowns, padded with the
            number of unknowns.
        block_labels: Unknowns with equal labels form a block of D; shape (unknowns,). An element that uses a
            block must list all of that block's unknowns, in increasing order.
        coarse_unknowns: The unknowns with these indices form the coarse level.
        solve_coarse: This function solves the coarse system, in vectors ordered as `coarse_unknowns` is.
        factorise: This function factorises A and returns the direct solver. It is called at most once.
    """

    def __init__(
        self,
        matrices: Sequence[Array],
        indices: Sequence[Array],
        block_labels: Array,
        coarse_unknowns: Array,
        solve_coarse: Callable[[Array], Array],
        factorise: Callable[[], Callable[[Array], Array]],
    ) -> None:
        self._matrices = matrices
        self._indices = indices
        self._smoother = _BlockJacobi(matrices, indices, block_labels)
        self._coarse_unknowns = coarse_unknowns
        self._solve_coarse = solve_coarse
        self._factorise = factorise
        self._solve_directly: Callable[[Array], Array] | None = None

    def solve(self, rhs: Array) -> Array:
        """Return an approximate solution for a right-hand side of shape (unknowns,)."""
        if self._solve_directly is None:
            size = len(rhs)
            operator = LinearOperator(
                (size, size), lambda x: self._precondition(self._multiply(x)), dtype=float
            )
            solution, has_failed = gmres(
                operator,
                self._precondition(rhs),
                rtol=_RELATIVE_TOLERANCE,
                restart=_MAX_ITERATIONS,
                maxiter=1,
            )
            if not has_failed:
                return solution
            self._solve_directly = self._factorise()
        return self._solve_directly(rhs)

    def _multiply(self, vector: Array) -> Array:
        """Return A times `vector`."""
        padded = np.append(vector, 0)
        product = np.zeros(len(padded))
        for matrices, indices in zip(self._matrices, self._indices, strict=True):
            np.add.at(product, indices.ravel(), (matrices @ padded[indices][:, :, None]).ravel())
        return product[:-1]

    def _precondition(self, residual: Array) -> Array:
        coarse = self._coarse_unknowns
        x = np.zeros_like(residual)
        x[coarse] = self._solve_coarse(residual[coarse])
        x += self._smoother.solve(residual - self._multiply(x))
        x[coarse] += self._solve_coarse((residual - self._multiply(x))[coarse])
        return x


class _BlockJacobi:
    """A _BlockJacobi smoother holds the inverses of the diagonal blocks of A, all padded to the size of the largest."""

    def __init__(self, matrices: Sequence[Array], indices: Sequence[Array], block_labels: Array) -> None:
        unknown_count = len(block_labels)
        self._block_of = np.unique(block_labels, return_inverse=True)[1]
        sizes = np.bincount(self._block_of)
        starts = np.cumsum(sizes) - sizes
        order = np.argsort(self._block_of, kind="stable")
        self._position_in_block = np.empty_like(self._block_of)
        self._position_in_block[order] = np.arange(unknown_count) - starts[self._block_of[order]]

        blocks = np.zeros((len(sizes), sizes.max(), sizes.max()))
        is_padding = np.arange(sizes.max()) >= sizes[:, None]
        np.einsum("bii->bi", blocks)[is_padding] = 1  # Ones on the diagonal keep a padded block invertible.
        for batch_matrices, batch_indices in zip(matrices, indices, strict=True):
            for matrix, unknowns in zip(batch_matrices, batch_indices, strict=True):
                used_rows = np.flatnonzero(unknowns < unknown_count)
                row_blocks = self._block_of[unknowns[used_rows]]
                for block in np.unique(row_blocks):
                    rows = used_rows[row_blocks == block]
                    blocks[block, : len(rows), : len(rows)] += matrix[rows][:, rows]
        self._inverses = np.linalg.inv(blocks)

    def solve(self, residual: Array) -> Array:
        """Return D⁻¹ times `residual`."""
        padded = np.zeros((*self._inverses.shape[:2], 1))
        padded[self._block_of, self._position_in_block, 0] = residual
        return (self._inverses @ padded)[self._block_of, self._position_in_block, 0]
