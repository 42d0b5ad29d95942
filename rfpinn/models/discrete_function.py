"""This module defines the interface through which all of rfpinn reads an approximate solution.

A derivative is a sorted tuple of axes: () is the value, (0,) is u_x, and (0, 1) is u_xy. The constant
`LAPLACIAN` stands for the sum of the second derivatives along the first `space_dim` axes, which are all axes
but time. A key is a pair (field, derivative), in which the field is an index. Time is always the last axis.

Most discrete functions also have `offsets`, of shape (fields,). A field is its offset plus an expansion, so
that a temperature near 300 K, say, is expanded about 300 K and not about zero.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.derivative_keys import DerivativeKey


class DiscreteFunction(Protocol):
    """A DiscreteFunction approximates all of a problem's fields, and can be differentiated at any point."""

    @property
    def unknowns(self) -> Array:
        """Return the values of the problem's unknown constants, as a flat array that is empty if it has none."""

    def derivatives(self, points: Array, keys: Sequence[DerivativeKey]) -> dict[DerivativeKey, Array]:
        """Evaluate each key at points of shape (points, dim), as an array of shape (points,).

        The points and the results are in the user's units.
        """


@dataclass(frozen=True)
class Constant:
    """A Constant is the discrete function in which every field equals its offset everywhere."""

    offsets: Array
    unknowns: Array

    def derivatives(self, points: Array, keys: Sequence[DerivativeKey]) -> dict[DerivativeKey, Array]:
        return offset_derivatives(self.offsets, keys, len(points))


def field_values(function: DiscreteFunction, points: Array, field_count: int) -> Array:
    """Return the values of the first `field_count` fields at the points, with shape (fields, points)."""
    keys: list[DerivativeKey] = [(field, ()) for field in range(field_count)]
    values = function.derivatives(points, keys)
    return np.array([values[key] for key in keys])


def offset_derivatives(
    offsets: Array, keys: Sequence[DerivativeKey], point_count: int
) -> dict[DerivativeKey, Array]:
    """Evaluate the keys for fields that equal their offsets, in new arrays of shape (points,)."""
    return {
        (field, derivative): np.full(point_count, 0.0 if derivative else offsets[field])
        for field, derivative in keys
    }


def add_offsets(results: Mapping[DerivativeKey, Array], offsets: Array) -> dict[DerivativeKey, Array]:
    """Add each field's offset to its values, and leave its derivatives as they are."""
    return {
        (field, derivative): values if derivative else values + offsets[field]
        for (field, derivative), values in results.items()
    }


def evaluate_in_chunks(
    evaluate: Callable[[Array], Mapping[DerivativeKey, Array]],
    points: Array,
    keys: Sequence[DerivativeKey],
    chunk_size: int,
) -> dict[DerivativeKey, Array]:
    """Call `evaluate` on `chunk_size` points at a time and join the results, to bound its temporary arrays."""
    results = {key: np.empty(len(points)) for key in keys}
    for start in range(0, len(points), chunk_size):
        chunk = slice(start, start + chunk_size)
        for key, values in evaluate(points[chunk]).items():
            results[key][chunk] = values
    return results
