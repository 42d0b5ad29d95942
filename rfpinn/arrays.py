"""The array types that pass between packages, and indexing of ragged arrays."""

from typing import Any, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array: TypeAlias = NDArray[Any]
Rng: TypeAlias = np.random.Generator


def alike(rows: Array) -> list[tuple[tuple[int, ...], Array]]:
    """Each distinct row of whole numbers, with the indices of the rows that equal it."""
    groups: dict[tuple[int, ...], list[int]] = {}
    for index, row in enumerate(rows.tolist()):
        groups.setdefault(tuple(row), []).append(index)
    return [(row, np.array(indices)) for row, indices in groups.items()]


def runs(starts: Array, lengths: Array) -> Array:
    """The indices start, start + 1, ... of each run, one run after another."""
    ends = np.cumsum(lengths)
    return np.arange(lengths.sum()) + np.repeat(starts + lengths - ends, lengths)
