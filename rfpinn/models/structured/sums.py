"""Fields that are sums of structured parts."""

from __future__ import annotations

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from typing import TypeAlias

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.expression import Key
from rfpinn.models.structured.axes import AxisPolynomials, AxisTable
from rfpinn.models.structured.products import ProductSum
from rfpinn.models.structured.radial import RadialSum
from rfpinn.models.structured.terms import TermSum

Part: TypeAlias = ProductSum | TermSum | RadialSum
_CHUNK_ENTRIES, _CHUNK_RANGE = 2**18, (64, 2048)
"""Parameters times points that are handled at once, so that temporaries stay in cache; and bounds on the points."""


def chunk_size(columns: int) -> int:
    return int(np.clip(_CHUNK_ENTRIES // max(columns, 1), *_CHUNK_RANGE))


@dataclass(frozen=True)
class Structured:
    basis: AxisPolynomials
    parts: tuple[tuple[int, Part], ...]
    """Each with the field that it belongs to."""
    offsets: Array
    unknowns: Array

    @property
    def parameters(self) -> Array:
        return np.concatenate([part.parameters for _, part in self.parts])

    @property
    def size(self) -> int:
        return len(self.parameters)

    @property
    def rank(self) -> int:
        """The most products in any field."""
        return max((part.rank for _, part in self.parts if isinstance(part, ProductSum)), default=0)

    @property
    def degree(self) -> int:
        return max(part.degree for _, part in self.parts)

    def split(self, vector: Array) -> list[Array]:
        """Something of each parameter, by part."""
        return np.split(vector, np.cumsum([len(part.parameters) for _, part in self.parts])[:-1])

    def with_parts(self, parts: Iterable[Part | None]) -> Structured:
        pairs = zip(self.parts, parts, strict=True)
        return replace(self, parts=tuple((field, part) for (field, _), part in pairs if part is not None))

    def with_parameters(self, parameters: Array) -> Structured:
        return self.with_parts(
            part.with_parameters(own)
            for (_, part), own in zip(self.parts, self.split(parameters), strict=True)
        )

    def keeping(self, kept: Array) -> Structured:
        return self.with_parts(
            part.keeping(own) for (_, part), own in zip(self.parts, self.split(kept), strict=True)
        )

    def with_products(self, field: int, products: ProductSum) -> Structured:
        for index, (owner, part) in enumerate(self.parts):
            if owner == field and isinstance(part, ProductSum):
                return replace(
                    self, parts=(*self.parts[:index], (field, part + products), *self.parts[index + 1 :])
                )
        return replace(self, parts=(*self.parts, (field, products)))

    def on(self, table: AxisTable, keys: Sequence[Key]) -> dict[Key, Array]:
        found = {key: np.full(table.count, 0.0 if key[1] else self.offsets[key[0]]) for key in keys}
        for field, part in self.parts:
            own = [key for key in found if key[0] == field]
            if own and len(part.parameters):
                for key, values in zip(own, part.values(table, [key[1] for key in own]), strict=True):
                    found[key] += values
        return found

    def derivatives(self, points: Array, keys: Sequence[Key]) -> dict[Key, Array]:
        found, step = {key: np.empty(len(points)) for key in keys}, chunk_size(self.size + points.shape[1])
        for start in range(0, len(points), step):
            for key, values in self.on(self.basis.table(points[start : start + step]), keys).items():
                found[key][start : start + step] = values
        return found
