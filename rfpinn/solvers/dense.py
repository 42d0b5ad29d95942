"""Least squares on one box, by QR. The features are nearly dependent, so normal equations will not do."""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack, solve_triangular

from rfpinn.arrays import Array
from rfpinn.physics.system import Linearisation
from rfpinn.solvers.resources import Clock
from rfpinn.solvers.team import Team

WHOLE_ENTRIES = 2**26
"""A Jacobian up to this size is factorised whole; a larger one streams through in blocks."""
_STREAMED_ENTRIES = 2**23
RIDGE_FLOOR = 2e-16


def _panel(columns: int) -> int:
    return min(columns, 32 if columns < 800 else 96)


def _qr(matrix: Array) -> tuple[Array, Array]:
    factored, reflectors, _ = lapack.dgeqrt(_panel(matrix.shape[1]), matrix, overwrite_a=True)
    return factored, reflectors


def _triangle(matrix: Array) -> Array:
    return np.tril(matrix[: matrix.shape[1]].T).T


class DenseFactor:
    """Minimises |J x - b|^2 + ridge^2 |x - centre|^2.

    J is reduced to a triangle first and the ridge is folded in after, so that it can change cheaply.
    """

    def __init__(self, linear: Linearisation, team: Team, clock: Clock) -> None:
        self.linear, self.team, self.clock = linear, team, clock
        system = linear.system
        self.columns = system.fields * system.space.width
        self.is_reusable = team.size == 1 and system.size * self.columns <= max(
            WHOLE_ENTRIES, 5 * self.columns**2
        )
        """Whether another right-hand side costs far less than the factorisation."""
        self._ridge = -1.0
        if self.is_reusable:
            matrix = np.empty((max(system.size, self.columns), self.columns), order="F")
            matrix[system.size :] = 0
            for index, rows in enumerate(system.slices):
                self._write(index, matrix[rows])
            self._factored, self._reflectors = _qr(matrix)
            self._set_triangle(_triangle(self._factored))

    def _set_triangle(self, triangle: Array) -> None:
        self._plain, self._ridge = triangle, -1.0
        self.norm = float(np.sqrt(np.einsum("ij,ij->", triangle, triangle)))

    def _write(self, index: int, out: Array) -> None:
        start = self.linear.system.slices[index].start
        for strip in self.linear.strips(index):
            part = out[strip.rows.start - start : strip.rows.stop - start].T
            if strip.is_second:
                other = np.empty(part.shape)
                strip.write(other)
                part += other
            else:
                strip.write(part)

    def _stream(self, rhs: Array) -> Array:
        """Reduce [J b] to a triangle a few blocks at a time, then merge the triangles of all ranks."""
        width, slices = self.columns + rhs.shape[1], self.linear.system.slices
        triangle, index = np.zeros((width, width)), 0
        while index < len(slices):
            first, start = index, slices[index].start
            while index < len(slices) and (
                index == first or slices[index].stop - start <= max(_STREAMED_ENTRIES // width, 2 * width)
            ):
                index += 1
            matrix = np.empty((width + slices[index - 1].stop - start, width), order="F")
            matrix[:width], matrix[width:, self.columns :] = triangle, rhs[start : slices[index - 1].stop]
            for block in range(first, index):
                self._write(
                    block,
                    matrix[
                        width + slices[block].start - start : width + slices[block].stop - start,
                        : self.columns,
                    ],
                )
            triangle = _triangle(_qr(matrix)[0])
            if self.team.size == 1:
                self.clock.check()
        if self.team.size > 1:
            triangle = _triangle(_qr(np.asfortranarray(np.vstack(self.team.gather(triangle))))[0])
        self._set_triangle(np.asfortranarray(triangle[: self.columns, : self.columns]))
        return triangle[: self.columns, self.columns :]

    def _reduce(self, rhs: Array) -> Array:
        if not self.is_reusable:
            return self._stream(rhs)
        padded = np.zeros((len(self._factored), rhs.shape[1]), order="F")
        padded[: len(rhs)] = rhs
        return lapack.dgemqrt(
            self._factored, self._reflectors, padded, side="L", trans="T", overwrite_c=True
        )[0][: self.columns]

    def _finish(self, reduced: Array, centre: Array, ridge: float) -> Array:
        ridge = max(ridge, RIDGE_FLOOR * self.norm, 1e-150)
        if not ridge <= self._ridge <= 100 * ridge:  # a damping ridge need not be exact
            diagonal = np.zeros((self.columns, self.columns), order="F")
            np.fill_diagonal(diagonal, ridge)
            self._folded = lapack.dtpqrt(
                self.columns, min(_panel(self.columns), 64), self._plain, diagonal, overwrite_b=True
            )[:3]
            self._ridge = ridge
        triangle, vectors, reflectors = self._folded
        top = lapack.dtpmqrt(
            self.columns, vectors, reflectors, reduced, self._ridge * centre, side="L", trans="T"
        )[0]
        return solve_triangular(triangle, top, check_finite=False)

    def solve(self, rhs: Array, centre: Array, ridge: float) -> Array:
        """One solution for each column of `rhs` and of `centre`."""
        return self._finish(self._reduce(rhs), centre, ridge)

    def invert(self, vector: Array) -> Array:
        """Apply the inverse of the normal matrix, with the ridge of the last solve."""
        triangle = self._folded[0]
        return solve_triangular(
            triangle, solve_triangular(triangle, vector, trans="T", check_finite=False), check_finite=False
        )
