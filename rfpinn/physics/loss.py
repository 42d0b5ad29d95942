"""The paper's penalised objective, on scaled residuals, for any trainable fields."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from rfpinn.arrays import Array
from rfpinn.models.fields import Fields
from rfpinn.physics.rows import Rows


class LossTerm:
    """Some rows, with all that does not change during training computed once and put on the device."""

    def __init__(self, rows: Rows, sizes: Array, fields: Fields) -> None:
        def on_device(values: object) -> Tensor:
            return torch.tensor(np.asarray(values), device=fields.sizes.device)

        self.kind, self.operator = rows.kind, rows.operator
        self.weights = [on_device(rows.nodes.weights / size**2) for size in sizes]
        self.targets = None if rows.targets is None else on_device(rows.targets)
        program = rows.operator.values
        self.sides = [
            (
                fields.prepare(nodes.points, program.keys),
                {key: on_device(value) for key, value in program.bind(nodes.points, nodes.normals).items()},
            )
            for nodes in rows.sides
        ]

    def mean_squares(self, fields: Fields, unknowns: Tensor) -> list[Tensor]:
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
            (residual.square() * weights).sum()
            for residual, weights in zip(residuals, self.weights, strict=True)
        ]


def penalised_loss(
    terms: Sequence[LossTerm], fields: Fields, unknowns: Tensor, weights: Mapping[str, float], ridge: float
) -> tuple[Tensor, dict[str, Tensor]]:
    """The sum of weight times mean square over the terms, plus ridge times |parameters|^2; and each mean square by name."""
    parts, named = [], dict[str, Tensor]()
    for term in terms:
        for name, square in zip(term.operator.names, term.mean_squares(fields, unknowns), strict=True):
            parts.append(weights[term.kind] * square)
            named[name] = named[name] + square.detach() if name in named else square.detach()
    if ridge:
        parts += [ridge * parameter.square().sum() for parameter in fields.parameters()]
    return torch.stack(parts).sum(), named
