"""Inverses of many small matrices. As products they are applied to a whole batch at once, which factors cannot be."""

from __future__ import annotations

from contextlib import suppress

import numpy as np

from rfpinn.arrays import Array
from rfpinn.numerics.linalg.multifrontal import Singular, row_scales

_SMALLEST_HALVED = 64
"""LAPACK inverts at a third of the speed of a matrix product. Above this size, halving recovers most of that."""
_SOUND = 1e-6
"""An inverse that gives a vector back to this share has not suffered for want of pivoting."""


def inverses(matrices: Array) -> Array:
    size = matrices.shape[1]
    if size > _SMALLEST_HALVED:
        with suppress(np.linalg.LinAlgError):
            found, probe = _by_halves(matrices), np.cos(np.arange(size))[:, None]
            if np.abs(found @ (matrices @ probe) - probe).max() < _SOUND:
                return found
    scales = row_scales(matrices)
    try:
        return np.linalg.inv(matrices * scales[:, :, None]) * scales[:, None]
    except np.linalg.LinAlgError:
        raise Singular from None


def _by_halves(matrices: Array) -> Array:
    """By Schur complements, with pivoting only inside the smallest blocks."""
    if matrices.shape[1] <= _SMALLEST_HALVED // 2:
        return np.linalg.inv(matrices)
    top, bottom = slice(matrices.shape[1] // 2), slice(matrices.shape[1] // 2, None)
    first, result = _by_halves(matrices[:, top, top]), np.empty(matrices.shape, dtype=matrices.dtype)
    right, left = first @ matrices[:, top, bottom], matrices[:, bottom, top] @ first
    result[:, bottom, bottom] = second = _by_halves(
        matrices[:, bottom, bottom] - matrices[:, bottom, top] @ right
    )
    np.negative(second, out=second)
    np.matmul(second, left, out=result[:, bottom, top])
    np.matmul(right, second, out=result[:, top, bottom])
    np.subtract(first, right @ result[:, bottom, top], out=result[:, top, top])
    return result
