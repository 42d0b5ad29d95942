"""This module scales small matrices whose rows and columns all have units of their own.

Normalising the rows and then the columns is not enough, because an entry that is large only by its units hides the
others in its row. The scaling of Curtis and Reid has no such dependence on the units. It finds the divisors r_i of the
rows and c_j of the columns that minimise Σ log²(|a_ij| / (r_i c_j)), summed over the entries that are not zero.
"""

from __future__ import annotations

import numpy as np

from rfpinn.arrays import Array

_NULL_SINGULAR_VALUE = 1e-9
"""The normal equations leave a common factor open in each group of coupled columns. Their entries are simple fractions,
so a relative singular value below this belongs to such a factor."""


def nonzero_norms(matrices: Array, axis: int) -> Array:
    """Return the norms along one axis of a stack of matrices, with one in place of zero. The axis is kept."""
    norms = np.linalg.norm(matrices, axis=axis, keepdims=True)
    return np.where(norms > 0, norms, 1)


def column_divisors(matrices: Array) -> Array:
    """Return divisors that equilibrate the columns of each matrix in a stack; shape (matrices, 1, columns).

    The matrices must all have the same units. They share one scaling of Curtis and Reid, which comes from the largest
    magnitude of each entry. Normalising the rows and then the columns of each matrix completes it.
    """
    magnitudes = np.abs(matrices).max(axis=0, initial=0, where=np.isfinite(matrices))
    pattern = (magnitudes > 0).astype(float)
    entries_per_row = pattern.sum(axis=1, keepdims=True)
    if (entries_per_row <= 1).all():
        return np.ones((len(matrices), 1, matrices.shape[2]))

    # The best log r_i is a mean over row i. Eliminating it leaves normal equations for log c.
    logs = np.log(np.where(pattern, magnitudes, 1))
    row_means = pattern / np.maximum(entries_per_row, 1)
    normal_matrix = np.diag(pattern.sum(axis=0)) - row_means.T @ pattern
    right_side = logs.sum(axis=0) - row_means.T @ logs.sum(axis=1)
    shared = np.exp(np.linalg.lstsq(normal_matrix, right_side, rcond=_NULL_SINGULAR_VALUE)[0])

    scaled = matrices / shared
    return shared * nonzero_norms(scaled / nonzero_norms(scaled, axis=2), axis=1)
