"""An operator at points: its residual, its slopes, and how large it typically is."""

from __future__ import annotations

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.expression import LAPLACIAN, Derivative, Expr, Key
from rfpinn.numerics.quadrature import Nodes
from rfpinn.physics.operator import Operator

EQUATION, CONDITION, OBSERVED = "equation", "condition", "observed"


@dataclass(frozen=True)
class Rows:
    """The operator at `nodes` should equal `targets`, or itself at `partner`, or else zero."""

    kind: str
    operator: Operator
    nodes: Nodes
    partner: Nodes | None = None
    targets: Array | None = None
    """Of shape (formulas, points)."""

    @property
    def sides(self) -> list[Nodes]:
        return [self.nodes] if self.partner is None else [self.nodes, self.partner]

    def __getitem__(self, part: Array | slice) -> Rows:
        partner = None if self.partner is None else self.partner[part]
        return replace(
            self,
            nodes=self.nodes[part],
            partner=partner,
            targets=None if self.targets is None else self.targets[:, part],
        )

    def chunks(self, size: int) -> Iterator[Rows]:
        count = len(self.nodes)
        edges = np.linspace(0, count, -(-count // size) + 1).astype(int)
        return (self[start:stop] for start, stop in zip(edges, edges[1:], strict=False))


def difference(rows: Rows, sides: Sequence[Array]) -> Array:
    """The residual, from the operator's values on each side."""
    value = sides[0] - sides[1] if len(sides) == 2 else sides[0]
    return value if rows.targets is None else value - rows.targets


@dataclass(frozen=True)
class Slopes:
    """An operator's value at some points, and its partial derivatives there."""

    values: Array
    fields: dict[tuple[int, int], dict[Derivative, Array]]
    """By formula and field, then by derivative."""
    unknowns: dict[tuple[int, int], Array]
    """By formula and unknown."""

    def gains(self, frequencies: Array, fields: int, space_dim: int) -> Array:
        """How much each formula moves per unit of each field, for a change at the given (points, axes) frequencies."""
        gains = np.zeros((len(self.values), fields, self.values.shape[1]))
        for index, slopes in self.fields.items():
            for derivative, slope in slopes.items():
                if derivative == LAPLACIAN:
                    symbol = (frequencies[:, :space_dim] ** 2).sum(axis=1)
                else:
                    symbol = frequencies[:, list(derivative)].prod(axis=1)
                gains[index] += (slope * symbol) ** 2
        return np.sqrt(gains)


def stacked(outputs: list[Any], count: int) -> Array:
    result = np.empty((len(outputs), count))
    for row, output in zip(result, outputs, strict=True):
        row[:] = output
    return result


def slopes_of(
    operator: Operator, bound: Mapping[Expr, Any], fields: Mapping[Key, Array], unknowns: Array, count: int
) -> Slopes:
    outputs = operator.with_slopes.run(bound, fields, unknowns)
    found = Slopes(stacked(outputs[: len(operator.names)], count), {}, {})
    for (row, symbol), slope in zip(operator.symbols, outputs[len(operator.names) :], strict=True):
        if symbol.op == "field":
            found.fields.setdefault((row, symbol.value[0]), {})[symbol.value[1]] = slope
        else:
            found.unknowns[row, symbol.value] = slope
    return found
