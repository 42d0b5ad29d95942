"""Choosing the columns of a least-squares problem that are worth having, from its normal equations."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular

from rfpinn.arrays import Array

_RIDGE = 1e-11
"""On columns of unit length. One that differs less than the root of this from the others adds nothing."""


@dataclass(frozen=True)
class Normal:
    """For the residual r + J x: J^T J and J^T r with J's columns scaled to unit length, those lengths, and r^T r."""

    gram: Array
    slope: Array
    lengths: Array
    square: float

    @staticmethod
    def of(gram: Array, slope: Array, square: float) -> Normal:
        lengths = np.sqrt(np.diag(gram))
        lengths = np.where(lengths > 0, lengths, 1.0)
        gram /= lengths
        gram /= lengths[:, None]
        return Normal(gram, slope / lengths, lengths, square)

    def factor(self, columns: Array, ridge: float) -> Array:
        block = self.gram[np.ix_(columns, columns)]
        block[np.diag_indices_from(block)] += ridge
        return cholesky(block.T, lower=True, overwrite_a=True, check_finite=False)

    def step(self, damping: float) -> Array:
        factor = self.factor(np.arange(len(self.slope)), damping)
        return -cho_solve((factor, True), self.slope, check_finite=False) / self.lengths


class _Elimination:
    """Gaussian elimination on a symmetric matrix and a vector, with pivots in any order."""

    def __init__(self, matrix: Array, vector: Array) -> None:
        self.matrix, self.vector, self.diagonal = matrix, vector.copy(), np.diag(matrix).copy()
        self._rows, self.pivots = np.empty_like(matrix), list[int]()

    def gains(self, taken: float) -> Array:
        gains = self.vector**2 / np.maximum(self.diagonal, _RIDGE)
        gains[self.pivots] = taken
        return gains

    def eliminate(self, pivot: int) -> None:
        earlier, root = self._rows[: len(self.pivots)], np.sqrt(max(self.diagonal[pivot], _RIDGE))
        row = self._rows[len(self.pivots)] = (self.matrix[pivot] - earlier[:, pivot] @ earlier) / root
        self.vector -= row * self.vector[pivot] / root
        self.diagonal -= row**2
        self.pivots.append(pivot)


def add_columns(normal: Normal, is_held: Array, most: int, goal: float) -> tuple[Array, float]:
    """Beside those held, the best one at a time, until the residual's square is at the goal. And that square."""
    held, offered = np.flatnonzero(is_held), np.flatnonzero(~is_held)
    both = np.column_stack([normal.slope[held], normal.gram[np.ix_(held, offered)]])
    both = solve_triangular(normal.factor(held, _RIDGE), both, lower=True, check_finite=False)
    along, shared = both[:, 0], both[:, 1:]
    rest = _Elimination(
        normal.gram[np.ix_(offered, offered)] - shared.T @ shared, normal.slope[offered] - along @ shared
    )
    square, chosen = normal.square - along @ along, is_held.copy()
    while square > goal and len(rest.pivots) < min(most, len(offered)):
        gains = rest.gains(taken=-1.0) * (rest.diagonal > _RIDGE)
        if not gains.max() > 0:
            break
        square -= gains.max()
        rest.eliminate(int(gains.argmax()))
    chosen[offered[rest.pivots]] = True
    return chosen, max(float(square), 0.0)


def drop_columns(normal: Normal, chosen: Array, values: Array, may_go: Array, least: float) -> Array:
    """Without those whose loss, once the others have adapted, raises the residual's square by less than `least`.

    `values` are the present coefficients of all columns.
    """
    columns, kept = np.flatnonzero(chosen), chosen.copy()
    inverse = cho_solve((normal.factor(columns, _RIDGE), True), np.eye(len(columns)), check_finite=False)
    fitted, free = (values * normal.lengths)[columns] - inverse @ normal.slope[columns], may_go[columns]
    rest = _Elimination(inverse[np.ix_(free, free)], fitted[free])
    while (losses := rest.gains(taken=np.inf)).min(initial=np.inf) < least:
        rest.eliminate(int(losses.argmin()))
    kept[columns[free][rest.pivots]] = False
    return kept
