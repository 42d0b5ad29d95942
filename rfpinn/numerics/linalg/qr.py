"""Dense least squares by QR. Random features are nearly dependent, so normal equations will not do."""

from __future__ import annotations

from collections.abc import Callable, Sequence

import numpy as np
from scipy.linalg import lapack, solve_triangular

from rfpinn.arrays import Array
from rfpinn.numerics.communicator import Communicator

WHOLE_ENTRIES = 2**26
"""A Jacobian up to this size is factorised whole; a larger one streams through in blocks."""
_STREAMED_ENTRIES = 2**23
_SQUARES_KEPT = 5
"""A Jacobian no larger than this many triangles is kept whole too, since streaming would save little."""
RIDGE_FLOOR = 2e-16
"""Of the matrix's norm. Below rounding, a ridge does nothing."""
_RIDGE_SLACK = 100
"""A ridge that only damps need not be exact, and is kept while within this factor above the one asked for."""
_FLOPS_AT_ONCE = 2e10
"""About a second's work. A larger factorisation goes in strips, so that a time limit can end it."""


def _panel(columns: int) -> int:
    """LAPACK's block size, as measured: wider panels pay on wider matrices."""
    return min(columns, 32 if columns < 800 else 96)


class _Householder:
    """The QR factors of a tall matrix, in its own storage."""

    def __init__(self, matrix: Array, checkpoint: Callable[[], None]) -> None:
        rows, columns = matrix.shape
        width = max(int(_FLOPS_AT_ONCE / (4 * rows * columns)), _panel(columns))
        self._strips: list[tuple[int, Array, Array]] = []
        if 2 * width >= columns:
            reflectors, blocks, _ = lapack.dgeqrt(_panel(columns), matrix, overwrite_a=True)
            self._strips.append((0, reflectors, blocks))
            self.triangle = np.tril(self._strips[0][1][:columns].T).T
            return
        self.triangle = np.zeros((columns, columns), order="F")
        for start in range(0, columns, width):  # left-looking, so that only one strip is ever copied
            checkpoint()
            strip = self.reflect(matrix[:, start : start + width])
            count = strip.shape[1]
            factored, reflectors, _ = lapack.dgeqrt(min(_panel(columns), count), strip[start:])
            self.triangle[:start, start : start + count] = strip[:start]
            self.triangle[start : start + count, start : start + count] = np.triu(factored[:count])
            storage = matrix.T[start : start + count].reshape(-1)[: factored.size].reshape(count, -1).T
            storage[:] = factored
            self._strips.append((start, storage, reflectors))

    def reflect(self, columns: Array) -> Array:
        """Q^T times some columns."""
        result = np.array(columns, order="F")
        for start, factored, reflectors in self._strips:
            result[start:] = lapack.dgemqrt(
                factored, reflectors, result[start:], side="L", trans="T", overwrite_c=True
            )[0]
        return result


class RidgedQR:
    """Minimises |J x - b|^2 + ridge^2 |x - centre|^2, where `write(k, out)` fills in the rows `blocks[k]` of J.

    J is reduced to a triangle first and the ridge is folded in after, so that it can change cheaply.
    Each rank of the team has blocks of its own.
    """

    def __init__(
        self,
        write: Callable[[int, Array], None],
        blocks: Sequence[slice],
        columns: int,
        communicator: Communicator,
        checkpoint: Callable[[], None],
    ) -> None:
        self._write, self._blocks, self.columns, self._team = write, blocks, columns, communicator
        self._checkpoint = (
            checkpoint if communicator.size == 1 else lambda: None
        )  # ranks could not check in step
        rows = blocks[-1].stop if blocks else 0
        self.is_reusable = communicator.size == 1 and rows * columns <= max(
            WHOLE_ENTRIES, _SQUARES_KEPT * columns**2
        )
        """Whether another right-hand side costs far less than the factorisation."""
        if self.is_reusable:
            self._rows = max(rows, columns)
            matrix = np.empty((self._rows, columns), order="F")
            matrix[rows:] = 0
            for index, block in enumerate(blocks):
                self._checkpoint()
                write(index, matrix[block])
            self._whole = _Householder(matrix, self._checkpoint)
            self._set_triangle(self._whole.triangle)

    def _set_triangle(self, triangle: Array) -> None:
        self._plain, self._ridge = triangle, -1.0
        self._norm = float(np.sqrt(np.einsum("ij,ij->", triangle, triangle)))

    def _stream(self, rhs: Array) -> Array:
        """Reduce [J b] to a triangle a few blocks at a time, then merge the triangles of all ranks."""
        width, blocks = self.columns + rhs.shape[1], self._blocks
        triangle, first, most = np.zeros((width, width)), 0, max(_STREAMED_ENTRIES // width, 2 * width)
        while first < len(blocks):
            start, last = blocks[first].start, first + 1
            while last < len(blocks) and blocks[last].stop - start <= most:
                last += 1
            matrix = np.empty((width + blocks[last - 1].stop - start, width), order="F")
            matrix[:width], matrix[width:, self.columns :] = triangle, rhs[start : blocks[last - 1].stop]
            for index in range(first, last):
                rows = slice(width + blocks[index].start - start, width + blocks[index].stop - start)
                self._write(index, matrix[rows, : self.columns])
            triangle, first = _Householder(matrix, self._checkpoint).triangle, last
            self._checkpoint()
        if self._team.size > 1:
            stacked = np.asfortranarray(np.vstack(self._team.gather(triangle)))
            triangle = _Householder(stacked, self._checkpoint).triangle
        self._set_triangle(np.asfortranarray(triangle[: self.columns, : self.columns]))
        return triangle[: self.columns, self.columns :]

    def _reduce(self, rhs: Array) -> Array:
        if not self.is_reusable:
            return self._stream(rhs)
        return self._whole.reflect(np.pad(rhs, ((0, self._rows - len(rhs)), (0, 0))))[: self.columns]

    def _fold(self, ridge: float) -> None:
        """Reduce the triangle stacked on the ridge's diagonal, a band of that diagonal at a time."""
        columns, triangle, self._folds = self.columns, self._plain, []
        height = max(int(_FLOPS_AT_ONCE / (2 * columns**2)), 1)
        height = columns if 3 * height >= columns else height  # the whole diagonal costs a third of the sum
        for start in range(0, columns, height):
            count = min(height, columns - start)
            if start:
                self._checkpoint()
            band = np.zeros((count, columns - start), order="F")
            np.fill_diagonal(band, ridge)
            corner, vectors, reflectors, _ = lapack.dtpqrt(
                count, min(_panel(columns - start), 64), triangle[start:, start:], band, overwrite_b=True
            )
            if start:
                triangle[start:, start:] = corner
            else:
                triangle = corner
            self._folds.append((start, vectors, reflectors))
        self._triangle, self._ridge = triangle, ridge

    def solve(self, rhs: Array, centre: Array, ridge: float) -> Array:
        """One solution for each column of `rhs` and of `centre`."""
        reduced = self._reduce(rhs)
        ridge = max(ridge, RIDGE_FLOOR * self._norm, np.sqrt(np.finfo(float).tiny))
        if not ridge <= self._ridge <= _RIDGE_SLACK * ridge:
            self._ridge = -1.0
            self._fold(ridge)
        for start, vectors, reflectors in self._folds:
            pulled = self._ridge * centre[start : start + len(vectors)]
            reduced[start:] = lapack.dtpmqrt(
                len(vectors), vectors, reflectors, reduced[start:], pulled, side="L", trans="T"
            )[0]
        return solve_triangular(self._triangle, reduced, check_finite=False)

    def invert(self, vector: Array) -> Array:
        """Apply the inverse of the normal matrix, with the ridge of the last solve."""
        half = solve_triangular(self._triangle, vector, trans="T", check_finite=False)
        return solve_triangular(self._triangle, half, check_finite=False)
