"""This module selects the columns of a least-squares problem, min |r + J x|², from its normal equations.

Let G = JᵀJ and g = Jᵀr, with the columns of J scaled to unit length.

- Forward selection (orthogonal least squares) adds the column j that lowers the squared residual most. Once
  the columns already chosen have been eliminated from G and g, that gain is g_j² / G_jj.
- Backward elimination drops the column j whose loss raises the squared residual least. With β for the fitted
  coefficients of the columns still chosen, that loss is β_j² / (G⁻¹)_jj.

Both are a Cholesky factorisation with greedily chosen pivots, of G in one case and of G⁻¹ in the other.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.linalg import cho_solve, cholesky, solve_triangular

from rfpinn.arrays import Array

_RIDGE = 1e-11
"""This ridge is added to the unit diagonal of G, and is the smallest pivot. So a column that lies within its
square root of the span of the others adds nothing."""


@dataclass(frozen=True)
class NormalEquations:
    """The normal equations of min |r + J x|² are stored with the columns of J scaled to unit length."""

    gram: Array
    """The Gram matrix G = JᵀJ of the scaled columns has shape (columns, columns)."""
    gradient: Array
    """The vector g = Jᵀr of the scaled columns is half the gradient at x = 0; shape (columns,)."""
    column_norms: Array
    """The columns had these norms before scaling, with 1 for a zero column; shape (columns,)."""
    squared_residual: float
    """The squared norm of the residual at x = 0 is rᵀr."""

    @staticmethod
    def from_unscaled(gram: Array, gradient: Array, squared_residual: float) -> NormalEquations:
        """Build the equations from the unscaled JᵀJ, Jᵀr and rᵀr. `gram` is scaled in place."""
        norms = np.sqrt(np.diag(gram))
        norms = np.where(norms > 0, norms, 1.0)
        gram /= norms
        gram /= norms[:, None]
        return NormalEquations(gram, gradient / norms, norms, squared_residual)

    def cholesky_factor(self, columns: Array, ridge: float) -> Array:
        """Return the lower Cholesky factor of G + ridge I, restricted to the given column indices."""
        block = self.gram[np.ix_(columns, columns)]
        block[np.diag_indices_from(block)] += ridge
        return cholesky(block.T, lower=True, overwrite_a=True, check_finite=False)

    def damped_step(self, damping: float) -> Array:
        """Return the Levenberg-Marquardt step -(G + damping I)⁻¹ g, converted to the unscaled columns."""
        factor = self.cholesky_factor(np.arange(len(self.gradient)), damping)
        return -cho_solve((factor, True), self.gradient, check_finite=False) / self.column_norms


class _PivotedCholesky:
    """A _PivotedCholesky eliminates pivots, in any order, from a symmetric matrix M and a vector v.

    Only the diagonal of the Schur complement is kept up to date. A row is computed when it becomes the pivot.
    """

    def __init__(self, matrix: Array, vector: Array) -> None:
        self._matrix = matrix
        self._vector = vector.copy()
        self._factor_rows = np.empty_like(matrix)
        self.diagonal = np.diag(matrix).copy()
        self.pivots: list[int] = []

    def scores(self, at_pivots: float) -> Array:
        """Return v_j² / M_jj for the reduced M and v, with the value `at_pivots` where j is eliminated."""
        scores = self._vector**2 / np.maximum(self.diagonal, _RIDGE)
        scores[self.pivots] = at_pivots
        return scores

    def eliminate(self, pivot: int) -> None:
        earlier_rows = self._factor_rows[: len(self.pivots)]
        pivot_root = np.sqrt(max(self.diagonal[pivot], _RIDGE))
        row = (self._matrix[pivot] - earlier_rows[:, pivot] @ earlier_rows) / pivot_root
        self._factor_rows[len(self.pivots)] = row
        self._vector -= row * self._vector[pivot] / pivot_root
        self.diagonal -= row**2
        self.pivots.append(pivot)


def forward_selection(
    normal: NormalEquations, is_included: Array, max_added: int, goal: float
) -> tuple[Array, float]:
    """Add the best column, one at a time, to those that the mask `is_included` marks.

    The selection ends when the squared residual is at most `goal`, when `max_added` columns have been added,
    or when no column helps. Return the mask of all chosen columns, and the squared residual of their fit.
    """
    included = np.flatnonzero(is_included)
    candidates = np.flatnonzero(~is_included)

    # Express r and the candidates in an orthonormal basis of the included columns, and project that out.
    products = np.column_stack([normal.gradient[included], normal.gram[np.ix_(included, candidates)]])
    factor = normal.cholesky_factor(included, _RIDGE)
    coordinates = solve_triangular(factor, products, lower=True, check_finite=False)
    of_residual = coordinates[:, 0]
    of_candidates = coordinates[:, 1:]
    elimination = _PivotedCholesky(
        normal.gram[np.ix_(candidates, candidates)] - of_candidates.T @ of_candidates,
        normal.gradient[candidates] - of_residual @ of_candidates,
    )
    squared_residual = normal.squared_residual - of_residual @ of_residual

    while squared_residual > goal and len(elimination.pivots) < min(max_added, len(candidates)):
        is_independent = elimination.diagonal > _RIDGE
        gains = elimination.scores(at_pivots=-1.0) * is_independent
        if not gains.max() > 0:
            break
        squared_residual -= gains.max()
        elimination.eliminate(int(gains.argmax()))

    is_chosen = is_included.copy()
    is_chosen[candidates[elimination.pivots]] = True
    return is_chosen, max(float(squared_residual), 0.0)


def backward_elimination(
    normal: NormalEquations, is_chosen: Array, coefficients: Array, may_drop: Array, min_loss: float
) -> Array:
    """Drop the least useful of the chosen columns, one at a time, and return the mask of those that stay.

    A column is dropped if `may_drop` marks it, and if refitting without it raises the squared residual by
    less than `min_loss`. The `coefficients` are those of the unscaled columns at which r was evaluated, so
    that x is a change to them. The masks and the coefficients have shape (columns,).
    """
    chosen = np.flatnonzero(is_chosen)
    factor = normal.cholesky_factor(chosen, _RIDGE)
    gram_inverse = cho_solve((factor, True), np.eye(len(chosen)), check_finite=False)
    fitted = (coefficients * normal.column_norms)[chosen] - gram_inverse @ normal.gradient[chosen]

    is_candidate = may_drop[chosen]
    elimination = _PivotedCholesky(gram_inverse[np.ix_(is_candidate, is_candidate)], fitted[is_candidate])
    while (losses := elimination.scores(at_pivots=np.inf)).min(initial=np.inf) < min_loss:
        elimination.eliminate(int(losses.argmin()))

    is_kept = is_chosen.copy()
    is_kept[chosen[is_candidate][elimination.pivots]] = False
    return is_kept
