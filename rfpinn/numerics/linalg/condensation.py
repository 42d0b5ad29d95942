"""This module applies static condensation to a matrix in elemental form.

Each element has local unknowns x, which belong to it alone, and unknowns z, which it shares with others:

    [A  B] [x]   [f]
    [C  D] [z] = [g].

Eliminating x = A⁻¹ (f - B z) element by element leaves a smaller system in the shared unknowns,

    Σ (D - C A⁻¹ B) z = g - Σ C A⁻¹ f,

where the sums assemble over the elements, and D - C A⁻¹ B is an element's Schur complement.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np

from rfpinn.arrays import Array
from rfpinn.numerics.linalg.inversion import inverses

_RELATIVE_DIAGONAL_SHIFT = 4e-15
"""The diagonal of condensed normal equations is raised by this fraction. The shift is at the level of
rounding, and keeps a solve from moving the unknowns in directions that no row determines."""


@dataclass(frozen=True)
class CondensedBatch:
    """A CondensedBatch holds what is needed to eliminate its elements' local unknowns, and to recover them.

    For normal equations A = RᵀR, and A⁻¹ is applied in two halves: R⁻ᵀ before the shared solve, R⁻¹ after it.
    """

    inverse: Array
    """The inverse is A⁻¹, or R⁻ᵀ for normal equations; shape (elements, local, local)."""
    response: Array
    """The response is A⁻¹ B, or R⁻ᵀ B for normal equations; shape (elements, local, shared)."""
    coupling: Array
    """The coupling is C, or C R⁻¹ for normal equations; shape (elements, shared, local)."""
    back_substitution: Array | None = None
    """The last factor is R⁻¹ for normal equations, and None otherwise; shape (elements, local, local)."""


def condense(matrices: Array, local_count: int) -> tuple[CondensedBatch, Array]:
    """Eliminate the first `local_count` unknowns from element matrices of shape (elements, n, n).

    Return the condensed batch, and the Schur complements of shape (elements, shared, shared).
    """
    local = slice(local_count)
    shared = slice(local_count, None)
    inverse = inverses(matrices[:, local, local])
    response = inverse @ matrices[:, local, shared]
    coupling = matrices[:, shared, local].copy()  # A view would keep all of `matrices` in memory.
    schur = coupling @ response
    np.subtract(matrices[:, shared, shared], schur, out=schur)
    return CondensedBatch(inverse, response, coupling), schur


def condense_least_squares(rows: Array, local_count: int) -> tuple[CondensedBatch, Array]:
    """Do as `condense` does for the normal matrices JᵀJ, given the `rows` J of shape (elements, rows, n).

    The QR factorisation of J has the triangle [[R, U], [0, V]], so that A = RᵀR, B = RᵀU, and the Schur
    complement is VᵀV. JᵀJ is never formed, so the condition number of an element is not squared.
    """
    local = slice(local_count)
    shared = slice(local_count, None)
    triangles = np.asarray(np.linalg.qr(rows, mode="r"))
    r_inverse = np.linalg.inv(triangles[:, local, local])
    response = triangles[:, local, shared].copy()
    shared_triangle = triangles[:, shared, shared]
    schur = shared_triangle.swapaxes(1, 2) @ shared_triangle
    diagonals = np.einsum("bii->bi", schur)  # This is a writable view.
    diagonals *= 1 + _RELATIVE_DIAGONAL_SHIFT
    condensed = CondensedBatch(
        inverse=r_inverse.swapaxes(1, 2),
        response=response,
        coupling=response.swapaxes(1, 2),
        back_substitution=r_inverse,
    )
    return condensed, schur


@dataclass(frozen=True)
class CondensedSolver:
    """A CondensedSolver solves the whole system, given a solver for the assembled Schur complement.

    Its vectors hold the local unknowns, batch by batch and element by element, and then the shared unknowns.
    """

    batches: Sequence[CondensedBatch]
    indices: Sequence[Array]
    """For each batch, an array of shape (elements, shared) numbers each element's shared unknowns from zero.
    Unused places hold the total number of shared unknowns."""
    solve_shared: Callable[[Array], Array]
    """This function solves with the assembled Schur complement."""

    def solve(self, rhs: Array) -> Array:
        """Return the solution for a right-hand side of shape (unknowns,)."""
        solution = np.zeros(len(rhs) + 1, dtype=rhs.dtype)  # Unused places point at the extra entry.
        local_parts = []  # Each batch gets a view into `solution`, of shape (elements, local, 1).
        start = 0
        for batch in self.batches:
            elements, local_count, _ = batch.inverse.shape
            stop = start + elements * local_count
            local = solution[start:stop].reshape(elements, -1, 1)
            np.matmul(batch.inverse, rhs[start:stop].reshape(local.shape), out=local)
            local_parts.append(local)
            start = stop

        if start < len(rhs):
            shared = solution[start:]
            shared[:-1] = rhs[start:]
            for batch, indices, local in zip(self.batches, self.indices, local_parts, strict=True):
                np.subtract.at(shared, indices.ravel(), (batch.coupling @ local).ravel())
            shared[:-1] = self.solve_shared(shared[:-1])
            shared[-1] = 0
            for batch, indices, local in zip(self.batches, self.indices, local_parts, strict=True):
                local -= batch.response @ shared[indices][:, :, None]

        for batch, local in zip(self.batches, local_parts, strict=True):
            if batch.back_substitution is not None:
                local[:] = batch.back_substitution @ local
        return solution[:-1]
