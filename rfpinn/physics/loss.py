"""The paper's penalised objective, on scaled residuals, for any trainable fields."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np
import torch
from torch import Tensor

from rfpinn.arrays import Array
from rfpinn.models.fields import FieldNetwork
from rfpinn.physics.rows import EQUATION, Rows

_CAUSAL_SLICES = 16
"""Of the time span."""


class LossTerm:
    """Some rows, with all that does not change during training computed once and put on the device."""

    def __init__(
        self, rows: Rows, sizes: Array, fields: FieldNetwork, span: tuple[float, float] | None = None
    ) -> None:
        def on_device(values: object) -> Tensor:
            return torch.tensor(np.asarray(values), device=fields.sizes.device)

        self.kind, self.operator = rows.kind, rows.operator
        self.weights = [on_device(rows.nodes.weights / size**2) for size in sizes]
        self.targets = None if rows.targets is None else on_device(rows.targets)
        start, end = span or (0.0, 1.0)
        edges = np.linspace(start, end, _CAUSAL_SLICES + 1)[1:-1]
        self.slices = on_device(np.searchsorted(edges, rows.nodes.points[:, -1]))
        program = rows.operator.values
        self.sides = [
            (
                fields.prepare(nodes.points, program.keys),
                {key: on_device(value) for key, value in program.bind(nodes.points, nodes.normals).items()},
            )
            for nodes in rows.sides
        ]

    def squares(self, fields: FieldNetwork, unknowns: Tensor) -> list[Tensor]:
        """By formula, each point's share of the mean square."""
        program = self.operator.values
        sides = [
            program.run(bound, fields.derivatives(prepared, program.keys), unknowns, tensors=True)
            for prepared, bound in self.sides
        ]
        others = sides[1] if len(sides) == 2 else self.targets
        residuals = (
            sides[0]
            if others is None
            else [first - second for first, second in zip(sides[0], others, strict=True)]
        )
        return [
            residual.square() * weights for residual, weights in zip(residuals, self.weights, strict=True)
        ]

    def causal_weights(self, squares: Sequence[Tensor], causality: float) -> Tensor:
        """By point. A slice of time counts only once those before it are met (Wang, Sankaran and Perdikaris, 2024)."""
        total = torch.stack(list(squares)).detach().sum(dim=0)
        means = total.new_zeros(_CAUSAL_SLICES).index_add(0, self.slices, total) * _CAUSAL_SLICES
        return torch.exp(-causality * (means.cumsum(dim=0) - means))[self.slices]


@dataclass(frozen=True)
class PhysicsLoss:
    """By name, each weighted mean square: as it is reported, and as it is minimised."""

    plain: dict[str, Tensor]
    steering: dict[str, Tensor]
    kinds: dict[str, str]

    @staticmethod
    def of(
        terms: Sequence[LossTerm], fields: FieldNetwork, unknowns: Tensor, causality: float
    ) -> PhysicsLoss:
        found = PhysicsLoss({}, {}, {})
        for term in terms:
            squares = term.squares(fields, unknowns)
            weights = term.causal_weights(squares, causality) if causality and term.kind == EQUATION else None
            for name, square in zip(term.operator.names, squares, strict=True):
                mean = square.sum()
                for sums, part in (
                    (found.plain, mean.detach()),
                    (found.steering, mean if weights is None else square @ weights),
                ):
                    sums[name] = sums[name] + part if name in sums else part
                found.kinds[name] = term.kind
        return found

    def total(
        self, sums: Mapping[str, Tensor], by_kind: Mapping[str, float], by_name: Mapping[str, float]
    ) -> Tensor:
        """A weight by name stands in for that of its kind."""
        return torch.stack(
            [by_name.get(name, by_kind[self.kinds[name]]) * each for name, each in sums.items()]
        ).sum()
