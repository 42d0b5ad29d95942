"""Sobol points. Importing `scipy.stats` for them would take longer than most solves."""

from __future__ import annotations

from functools import cache, lru_cache
from pathlib import Path

import numpy as np
import scipy

from rfpinn.arrays import Array

_BITS = 30
_DIRECTION_FILE = Path(scipy.__file__).parent / "stats" / "_sobol_direction_numbers.npz"
"""Joe and Kuo's primitive polynomials and initial numbers, as SciPy ships them."""


def sobol_points(doublings: int, dim: int) -> Array:
    """The first 2^doublings points of the unscrambled sequence."""
    if not _DIRECTION_FILE.is_file():  # SciPy does not promise to keep it there
        from scipy.stats import qmc

        return qmc.Sobol(dim, scramble=False).random_base2(doublings)
    directions = _directions(dim)
    points = np.zeros((2**doublings, dim), dtype=np.int64)
    for bit in range(doublings):  # in Gray code order, each half mirrors the one before
        half = 2**bit
        points[half : 2 * half] = points[:half][::-1] ^ directions[bit]
    return points / 2**_BITS


@cache
def _table() -> tuple[Array, Array]:
    with np.load(_DIRECTION_FILE) as file:
        return file["poly"], file["vinit"]


@lru_cache(maxsize=16)
def _directions(dim: int) -> Array:
    """Of shape (bits, dim), by the recurrence of Bratley and Fox."""
    polynomials, initial = _table()
    columns = [[1] * _BITS]
    for polynomial, first in zip(polynomials[1:dim].tolist(), initial[1:dim].tolist(), strict=True):
        degree = polynomial.bit_length() - 1
        numbers = first[:degree]
        while len(numbers) < _BITS:
            number = numbers[-degree]
            for lag in range(1, degree + 1):
                if polynomial >> (degree - lag) & 1:
                    number ^= numbers[-lag] << lag
            numbers.append(number)
        columns.append(numbers)
    return np.array(columns).T << np.arange(_BITS - 1, -1, -1)[:, None]
