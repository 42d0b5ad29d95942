"""A solution inside torch's autograd. Its derivatives are formulas of the solution too, and so have their own."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from rfpinn.formula.calculus import smooth_derivative, without_fluxes
from rfpinn.formula.expression import Expr
from rfpinn.results.evaluation import Evaluator

Evaluators = Callable[[Sequence[Expr]], Evaluator]


class _Formulas(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, points: Tensor, evaluator: Evaluator, evaluators: Evaluators, axes: list[int]
    ) -> Tensor:
        ctx.save_for_backward(points)
        ctx.formulas, ctx.evaluators, ctx.axes = evaluator.formulas, evaluators, axes
        return torch.from_numpy(evaluator(points.detach().cpu().numpy())).to(points.device)

    @staticmethod
    def backward(ctx: Any, *weights: Tensor) -> tuple[Tensor, None, None, None]:
        (points,), (weight,), axes = ctx.saved_tensors, weights, ctx.axes
        # Taking one column of a gradient leaves zeros in the others, whose derivatives nobody wants.
        rows = [row for row, each in enumerate(weight) if weight.requires_grad or each.any()] or [0]
        slopes = [smooth_derivative(without_fluxes(ctx.formulas[row]), axis) for row in rows for axis in axes]
        found = differentiable(points, ctx.evaluators(slopes), ctx.evaluators, axes).reshape(
            len(rows), len(axes), -1
        )
        change = (weight[rows, None] * found).sum(dim=0).T
        return (
            torch.zeros_like(points).index_copy(1, torch.tensor(axes, device=points.device), change),
            None,
            None,
            None,
        )


def differentiable(points: Tensor, evaluator: Evaluator, evaluators: Evaluators, axes: list[int]) -> Tensor:
    """Of shape (formulas, points), with derivatives along the given axes."""
    values: Tensor = _Formulas.apply(points, evaluator, evaluators, axes)
    return values
