"""This module computes the multifrontal LU factorisation of a matrix in elemental form.

The fronts come from `nested_dissection`. Each is assembled from element matrices and from the Schur
complements of its children, and is partitioned into eliminated (1) and remaining (2) unknowns:

    [F11  F12]   [F11  0] [I  F11⁻¹ F12]
    [F21  F22] = [F21  I] [0  S        ],    S = F22 - F21 F11⁻¹ F12.

S goes to the parent front. Pivoting takes place only within F11, after its rows have been equilibrated.
For elements that tile a plane, the cost grows as their number to the power 1.5, and nearly all of it is in
matrix products.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.linalg import get_blas_funcs, get_lapack_funcs

from rfpinn.arrays import Array
from rfpinn.numerics.linalg.nested_dissection import Front, NestedDissection
from rfpinn.numerics.linalg.pivoting import SingularMatrix, row_scales
from rfpinn.numerics.threads import blas_threads_for

_SCATTER_ENTRIES = 2**14
"""About this many entries are added into a front at once, so that their indices stay in the cache."""


class _FrontFactors(NamedTuple):
    """The factors of one front are kept for the forward and back substitutions."""

    eliminated: Array
    remaining: Array
    row_scales: Array
    """The rows of F11 and F12 were multiplied by these numbers."""
    lu: Array
    """LAPACK's getrf gave this factorisation of the scaled F11, with the `pivots`."""
    pivots: Array
    lower: Array
    """This block is F21."""
    upper: Array
    """This block is F11⁻¹ F12."""


class MultifrontalLU:
    """A MultifrontalLU is the LU factorisation of a real or complex matrix in elemental form.

    `matrices` holds an array of shape (elements, n, n) for each batch of the `dissection`. `check_time` is
    called before each front, and may raise to abandon the work. A zero pivot raises `SingularMatrix`.
    """

    def __init__(
        self, dissection: NestedDissection, matrices: Sequence[Array], check_time: Callable[[], None]
    ) -> None:
        self._getrf, self._getrs = get_lapack_funcs(("getrf", "getrs"), (matrices[0],))
        self._gemm = get_blas_funcs("gemm", (matrices[0],))
        self._factors: list[_FrontFactors] = []

        widest = max((len(front.eliminated) + len(front.remaining) for front in dissection.fronts), default=0)
        workspace = np.empty((widest + 1) ** 2, dtype=matrices[0].dtype)
        schur_complements: dict[int, Array] = {}
        for index, front in enumerate(dissection.fronts):
            check_time()
            matrix = _assemble_front(front, matrices, schur_complements, workspace)
            factors, schur_complements[index] = self._factorise_front(front, matrix)
            self._factors.append(factors)

    def _factorise_front(self, front: Front, matrix: Array) -> tuple[_FrontFactors, Array]:
        """Return the factors and the Schur complement of an assembled front, and overwrite `matrix`."""
        count = len(front.eliminated)
        scales = row_scales(matrix[:count, :count])
        matrix[:count] *= scales[:, None]
        with blas_threads_for(len(matrix) + 1):
            lu, pivots, has_zero_pivot = self._getrf(matrix[:count, :count])
            if has_zero_pivot:
                raise SingularMatrix
            lower = matrix[count:, :count].copy()
            upper = matrix[:count, count:].copy(order="F")
            schur = matrix[count:, count:].copy()
            if schur.size:
                upper = self._getrs(lu, pivots, upper, overwrite_b=True)[0]
                # This is schur -= lower @ upper. BLAS works in place on the transpose, which has Fortran order.
                self._gemm(-1, upper, lower.T, 1, schur.T, trans_a=True, overwrite_c=True)
        factors = _FrontFactors(
            eliminated=front.eliminated,
            remaining=front.remaining,
            row_scales=scales,
            lu=lu,
            pivots=pivots,
            lower=lower,
            upper=upper,
        )
        return factors, schur

    def solve(self, rhs: Array) -> Array:
        """Return the solution for a right-hand side of shape (unknowns,), by forward and back substitution."""
        solution = rhs.copy()
        for front in self._factors:
            part = self._getrs(front.lu, front.pivots, front.row_scales * solution[front.eliminated])[0]
            solution[front.eliminated] = part
            solution[front.remaining] -= front.lower @ part
        for front in reversed(self._factors):
            solution[front.eliminated] -= front.upper @ solution[front.remaining]
        return solution


def _assemble_front(
    front: Front, matrices: Sequence[Array], schur_complements: dict[int, Array], workspace: Array
) -> Array:
    """Return the front's matrix as a view into `workspace`, and remove its children's Schur complements."""
    width = len(front.eliminated) + len(front.remaining) + 1  # An extra row and column absorb the padding.
    flat = workspace[: width * width]
    flat.fill(0)
    for batch, members, member_positions in front.elements:
        for member, positions in zip(members, member_positions, strict=True):
            _scatter_add(flat, width, positions, matrices[batch][member])
    for child, positions in front.children:
        _scatter_add(flat, width, positions, schur_complements.pop(child))
    return flat.reshape(width, width)[:-1, :-1]


def _scatter_add(flat: Array, width: int, positions: Array, block: Array) -> None:
    """Add `block` to the rows and columns `positions` of a flattened square matrix of the given width."""
    rows_at_once = max(_SCATTER_ENTRIES // max(len(positions), 1), 1)
    for start in range(0, len(positions), rows_at_once):
        rows = slice(start, start + rows_at_once)
        np.add.at(flat, (positions[rows, None] * width + positions).ravel(), block[rows].ravel())
