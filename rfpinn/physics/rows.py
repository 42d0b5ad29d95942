"""An operator at points: its residual, its slopes, and how large it typically is."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from rfpinn.arrays import Array
from rfpinn.geometry.quadrature import Nodes
from rfpinn.physics.operator import Operator
from rfpinn.problem.expression import LAPLACIAN, Derivative, Expr, Key

EQUATION, CONDITION, CONTINUITY, CARRIED, OBSERVED = "equation", "condition", "continuity", "carried", "observed"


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
        return replace(self, nodes=self.nodes[part], partner=partner, targets=None if self.targets is None else self.targets[:, part])

    def chunks(self, size: int) -> Iterator[Rows]:
        count = len(self.nodes)
        pieces = -(-count // size)
        return (self[count * index // pieces : count * (index + 1) // pieces] for index in range(pieces))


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


def slopes_of(operator: Operator, bound: Mapping[Expr, Any], fields: Mapping[Key, Array], unknowns: Array, count: int) -> Slopes:
    outputs = operator.with_slopes.run(bound, fields, unknowns)
    found = Slopes(stacked(outputs[: len(operator.names)], count), {}, {})
    for (row, symbol), slope in zip(operator.symbols, outputs[len(operator.names) :], strict=True):
        if symbol.op == "field":
            found.fields.setdefault((row, symbol.value[0]), {})[symbol.value[1]] = slope
        else:
            found.unknowns[row, symbol.value] = slope
    return found


def row_sizes(gains: Array, owners: Array) -> Array:
    """The size to divide each row by: its own gain, kept from vanishing by the mean over its box."""
    squares = np.nan_to_num(gains**2, nan=0, posinf=0)
    counts = np.maximum(np.bincount(owners), 1)
    means = np.array([np.bincount(owners, row) / counts for row in squares])
    sizes = np.sqrt(squares + 0.04 * means[:, owners]) / np.sqrt(1.04)
    return np.where(sizes > 0, sizes, 1.0)
