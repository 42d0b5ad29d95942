"""This module equilibrates rows before an LU factorisation, and defines the exception for one that fails."""

from __future__ import annotations

import numpy as np

from rfpinn.arrays import Array


class SingularMatrix(ArithmeticError):
    """A matrix has a zero pivot, or entries that are not finite."""


def row_scales(matrices: Array) -> Array:
    """Return the factors that scale each row's largest entry to one; shape (..., n) for matrices (..., n, n).

    Partial pivoting compares entries of different rows, and those may stand for equations in any units.
    A row that is zero or not finite raises `SingularMatrix`.
    """
    largest = np.abs(matrices).max(axis=-1, initial=0)
    if not (np.isfinite(largest) & (largest > 0)).all():
        raise SingularMatrix
    return 1 / largest
