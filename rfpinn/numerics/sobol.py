"""This module generates the Sobol sequence, because importing `scipy.stats` takes longer than most solves.

Each coordinate has direction numbers vₖ = mₖ / 2ᵏ, for k = 1, 2, ... Point i of the sequence is the bitwise
exclusive or (⊕) of those vₖ for which bit k is set in the Gray code of i.

The odd integers mₖ follow the recurrence of Bratley and Fox (1988). If the coordinate's primitive polynomial
over GF(2) is xˢ + a₁ xˢ⁻¹ + ... + aₛ, where aₛ = 1, then

    mₖ = mₖ₋ₛ ⊕ 2 a₁ mₖ₋₁ ⊕ 2² a₂ mₖ₋₂ ⊕ ... ⊕ 2ˢ aₛ mₖ₋ₛ.

The polynomials and the initial numbers m₁, ..., mₛ are those of Joe and Kuo (2008), which SciPy ships.
"""

from __future__ import annotations

from functools import cache, lru_cache
from pathlib import Path

import numpy as np
import scipy

from rfpinn.arrays import Array

_BITS = 30
"""Coordinates are computed as integers of this many bits, as they are by default in SciPy."""

_DIRECTION_FILE = Path(scipy.__file__).parent / "stats" / "_sobol_direction_numbers.npz"
"""SciPy keeps the polynomials and initial numbers in this file, but does not promise to keep it there."""


def sobol_points(doublings: int, dim: int) -> Array:
    """Return the first 2^doublings points of the unscrambled sequence, in [0, 1); shape (points, dim)."""
    if not _DIRECTION_FILE.is_file():
        from scipy.stats import qmc

        return qmc.Sobol(dim, scramble=False).random_base2(doublings)
    directions = _direction_numbers(dim)
    points = np.zeros((2**doublings, dim), dtype=np.int64)
    for bit in range(doublings):
        # The next 2^bit Gray codes are the previous ones in reverse order, with one more bit set.
        known = 2**bit
        points[known : 2 * known] = points[:known][::-1] ^ directions[bit]
    return points / 2**_BITS


@lru_cache(maxsize=16)
def _direction_numbers(dim: int) -> Array:
    """Return the direction numbers as the integers 2^_BITS vₖ; shape (_BITS, dim)."""
    polynomials, initial_numbers = _joe_kuo_table()
    columns = [[1] * _BITS]  # The first coordinate is the van der Corput sequence, for which every mₖ is 1.
    for polynomial, initial in zip(polynomials[1:dim].tolist(), initial_numbers[1:dim].tolist(), strict=True):
        columns.append(_run_recurrence(polynomial, initial))
    shifts = np.arange(_BITS - 1, -1, -1)
    return np.array(columns).T << shifts[:, None]


def _run_recurrence(polynomial: int, initial: list[int]) -> list[int]:
    """Return the integers mₖ of one coordinate. The bits of `polynomial` are its coefficients."""
    degree = polynomial.bit_length() - 1
    numbers = initial[:degree]
    while len(numbers) < _BITS:
        number = numbers[-degree]
        for lag in range(1, degree + 1):
            if (polynomial >> (degree - lag)) & 1:
                number ^= numbers[-lag] << lag
        numbers.append(number)
    return numbers


@cache
def _joe_kuo_table() -> tuple[Array, Array]:
    """Return the primitive polynomial and the initial numbers of each coordinate."""
    with np.load(_DIRECTION_FILE) as file:
        return file["poly"], file["vinit"]
