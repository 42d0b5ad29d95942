"""This module names the NumPy types that all packages share, and builds two kinds of index array."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
"""An Array is a NumPy array of any shape and dtype. Docstrings give the shapes."""

Rng: TypeAlias = np.random.Generator
"""Every random draw comes from a seeded generator that the caller passes in, and never from global state."""


def group_equal_rows(rows: Array) -> list[tuple[tuple[int, ...], Array]]:
    """Group the equal rows of a two-dimensional integer array.

    Return each distinct row, as a tuple, with the indices at which it occurs. The groups are in the order
    of their first occurrence.
    """
    groups: dict[tuple[int, ...], list[int]] = {}
    for index, row in enumerate(rows.tolist()):
        groups.setdefault(tuple(row), []).append(index)
    return [(row, np.array(indices)) for row, indices in groups.items()]


def concatenated_ranges(starts: Array, lengths: Array) -> Array:
    """Concatenate `arange(start, start + length)` for each start and length, without a Python loop.

    For example, the starts [5, 0] and the lengths [2, 3] give [5, 6, 0, 1, 2].
    """
    ends_in_result = np.cumsum(lengths)
    shifts = starts + lengths - ends_in_result
    return np.arange(lengths.sum()) + np.repeat(shifts, lengths)
