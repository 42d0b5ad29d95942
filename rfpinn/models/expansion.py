"""Trial functions, and the ones that are linear in their coefficients."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.expression import Derivative, Key

_CHUNK_ENTRIES = 2**18


class DiscreteFunction(Protocol):
    """Anything that gives the fields' derivatives at points, in the user's units."""

    @property
    def unknowns(self) -> Array: ...
    def derivatives(self, points: Array, keys: Sequence[Key]) -> dict[Key, Array]: ...


class Table(Protocol):
    """A basis at fixed points."""

    def values(self, coefficients: Array, derivatives: Sequence[Derivative]) -> list[Array]:
        """Derivatives of the function with these coefficients."""

    def combine(self, factors: Mapping[Derivative, Array], out: Array) -> None:
        """Write into `out`, of shape (width, points), the sum of factor times derivative of each function."""


class Basis(Protocol):
    """`width` functions over the whole box from `lo` to `hi`."""

    lo: Array
    hi: Array
    width: int

    def table(self, points: Array) -> Table: ...
    def frequencies(self) -> Array:
        """By axis, how much a derivative typically enlarges a function."""


@dataclass(frozen=True)
class Expansion:
    basis: Basis
    coefficients: Array
    """Of shape (fields, width)."""
    offsets: Array
    unknowns: Array

    def on(self, table: Table, keys: Sequence[Key]) -> dict[Key, Array]:
        found = {}
        for index in {key[0] for key in keys}:
            wanted = [derivative for owner, derivative in keys if owner == index]
            for derivative, values in zip(
                wanted, table.values(self.coefficients[index], wanted), strict=True
            ):
                found[index, derivative] = values if derivative else values + self.offsets[index]
        return found

    def derivatives(self, points: Array, keys: Sequence[Key]) -> dict[Key, Array]:
        found = {key: np.empty(len(points)) for key in keys}
        step = max(_CHUNK_ENTRIES // self.basis.width, 256)
        for start in range(0, len(points), step):
            for key, values in self.on(self.basis.table(points[start : start + step]), keys).items():
                found[key][start : start + step] = values
        return found


@dataclass(frozen=True)
class Constant:
    offsets: Array
    unknowns: Array

    def derivatives(self, points: Array, keys: Sequence[Key]) -> dict[Key, Array]:
        return {key: np.full(len(points), 0.0 if key[1] else self.offsets[key[0]]) for key in keys}


def field_values(trial: DiscreteFunction, points: Array, fields: int) -> Array:
    """Every field at every point, of shape (fields, points)."""
    found = trial.derivatives(points, [(index, ()) for index in range(fields)])
    return np.array([found[index, ()] for index in range(fields)])
