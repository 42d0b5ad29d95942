"""Trial functions, and the ones that are linear in their coefficients."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.expression import Derivative, Key

_CHUNK_ENTRIES = 2**18


class Trial(Protocol):
    """Anything that gives the fields' derivatives at points, in the user's units."""

    @property
    def unknowns(self) -> Array: ...
    def derivatives(self, points: Array, keys: Sequence[Key]) -> dict[Key, Array]: ...


class Table(Protocol):
    """A space's functions at fixed points."""

    def values(self, coefficients: Array, derivatives: Sequence[Derivative]) -> list[Array]:
        """Derivatives of the function with these coefficients, of shape (boxes, width)."""

    def combine(self, factors: Mapping[Derivative, Array], out: Array) -> None:
        """Write into `out`, of shape (width, points), the sum of factor times derivative of each function."""


class Space(Protocol):
    """`width` functions in each of some boxes. Global features are the case of one box."""

    lo: Array
    hi: Array
    width: int

    def table(self, points: Array, owners: Array) -> Table: ...
    def locate(self, points: Array) -> Array: ...
    def frequencies(self) -> Array:
        """Per box and axis, how much a derivative typically enlarges a function."""


@dataclass(frozen=True)
class Expansion:
    space: Space
    coefficients: Array
    """Of shape (boxes, fields, width)."""
    offsets: Array
    unknowns: Array

    def on(self, table: Table, keys: Sequence[Key]) -> dict[Key, Array]:
        found = {}
        for index in {key[0] for key in keys}:
            wanted = [derivative for owner, derivative in keys if owner == index]
            for derivative, values in zip(
                wanted, table.values(self.coefficients[:, index], wanted), strict=True
            ):
                found[index, derivative] = values if derivative else values + self.offsets[index]
        return found

    def derivatives(self, points: Array, keys: Sequence[Key]) -> dict[Key, Array]:
        found = {key: np.empty(len(points)) for key in keys}
        owners, step = self.space.locate(points), max(_CHUNK_ENTRIES // self.space.width, 256)
        order = np.argsort(owners, kind="stable")
        for start in range(0, len(points), step):
            part = order[start : start + step]
            for key, values in self.on(self.space.table(points[part], owners[part]), keys).items():
                found[key][part] = values
        return found


@dataclass(frozen=True)
class Constant:
    offsets: Array
    unknowns: Array

    def derivatives(self, points: Array, keys: Sequence[Key]) -> dict[Key, Array]:
        return {key: np.full(len(points), 0.0 if key[1] else self.offsets[key[0]]) for key in keys}


@dataclass(frozen=True)
class Held:
    """Another trial function, kept for all time as it is at `time`."""

    trial: Trial
    time: float

    @property
    def unknowns(self) -> Array:
        return self.trial.unknowns

    def derivatives(self, points: Array, keys: Sequence[Key]) -> dict[Key, Array]:
        points = points.copy()
        points[:, -1] = self.time
        found = self.trial.derivatives(points, [key for key in keys if points.shape[1] - 1 not in key[1]])
        return {key: found.get(key, np.zeros(len(points))) for key in keys}


def field_values(trial: Trial, points: Array, fields: int) -> Array:
    """Every field at every point, of shape (fields, points)."""
    found = trial.derivatives(points, [(index, ()) for index in range(fields)])
    return np.array([found[index, ()] for index in range(fields)])
