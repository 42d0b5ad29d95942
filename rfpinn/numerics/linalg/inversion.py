"""This module computes the explicit inverses of a batch of small matrices.

One matrix product applies a whole batch of inverses, which cannot be done with LU factors. Larger matrices
are inverted blockwise and recursively. With the Schur complement S = D - C A⁻¹ B,

    [A  B]⁻¹   [A⁻¹ + A⁻¹ B S⁻¹ C A⁻¹    -A⁻¹ B S⁻¹]
    [C  D]   = [-S⁻¹ C A⁻¹                S⁻¹      ].

That formula does not pivot between blocks. So its result is tested, and LAPACK takes over if the test fails.
"""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from rfpinn.arrays import Array
from rfpinn.numerics.linalg.pivoting import SingularMatrix, row_scales

_BLOCKWISE_ABOVE_SIZE = 64
"""LAPACK inverts at a third of the speed of a matrix product. Above this size, blockwise inversion recovers
most of that loss."""

_MAX_LEAF_SIZE = _BLOCKWISE_ABOVE_SIZE // 2
"""The recursion ends at blocks of at most this size, which LAPACK inverts with pivoting."""

_MAX_ROUND_TRIP_ERROR = 1e-6
"""A blockwise inverse X of M is accepted if X M v differs from a test vector v, whose entries are of order
one, by less than this. It has then not suffered from the lack of pivoting."""


def inverses(matrices: Array) -> Array:
    """Return the inverse of each matrix in a batch of shape (batch, n, n), or raise `SingularMatrix`."""
    size = matrices.shape[1]
    if size > _BLOCKWISE_ABOVE_SIZE:
        with suppress(np.linalg.LinAlgError):
            inverse = _invert_blockwise(matrices)
            test_vector = np.cos(np.arange(size))[:, None]
            if np.abs(inverse @ (matrices @ test_vector) - test_vector).max() < _MAX_ROUND_TRIP_ERROR:
                return inverse
    scales = row_scales(matrices)
    try:
        return np.linalg.inv(matrices * scales[:, :, None]) * scales[:, None]
    except np.linalg.LinAlgError:
        raise SingularMatrix from None


def _invert_blockwise(matrices: Array) -> Array:
    size = matrices.shape[1]
    if size <= _MAX_LEAF_SIZE:
        return np.linalg.inv(matrices)
    top = slice(size // 2)
    bottom = slice(size // 2, None)
    a_inverse = _invert_blockwise(matrices[:, top, top])
    a_inverse_b = a_inverse @ matrices[:, top, bottom]
    c_a_inverse = matrices[:, bottom, top] @ a_inverse
    schur_inverse = _invert_blockwise(matrices[:, bottom, bottom] - matrices[:, bottom, top] @ a_inverse_b)

    inverse = np.empty(matrices.shape, dtype=matrices.dtype)
    inverse[:, bottom, bottom] = schur_inverse
    minus_schur_inverse = np.negative(schur_inverse, out=schur_inverse)
    np.matmul(minus_schur_inverse, c_a_inverse, out=inverse[:, bottom, top])
    np.matmul(a_inverse_b, minus_schur_inverse, out=inverse[:, top, bottom])
    np.subtract(a_inverse, a_inverse_b @ inverse[:, bottom, top], out=inverse[:, top, top])
    return inverse
