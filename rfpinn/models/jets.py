"""Values that carry their first and second derivatives forward through a network.

The Laplacian travels as one channel beside the gradient, so a pass costs dim + 2 products a layer.
"""

from __future__ import annotations

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import torch
from torch import Tensor
from torch.nn import functional

from rfpinn.formula.expression import LAPLACIAN, Derivative

FUNCTIONS: dict[str, Callable[[Tensor], Tensor]] = {
    "tanh": torch.tanh,
    "sin": torch.sin,
    "cos": torch.cos,
    "gelu": functional.gelu,
    "silu": functional.silu,
}


def _slope_and_bend(name: str, inputs: Tensor, outputs: Tensor) -> tuple[Tensor, Tensor]:
    if name == "tanh":
        slope = 1 - outputs.square()
        return slope, -2 * outputs * slope
    if name == "sin":
        return inputs.cos(), -outputs
    if name == "gelu":
        density = torch.exp(-inputs.square() / 2) / math.sqrt(2 * math.pi)
        return torch.special.ndtr(inputs) + inputs * density, (2 - inputs.square()) * density
    step = inputs.sigmoid()
    return step + outputs * (1 - step), step * (1 - step) * (2 + inputs * (1 - 2 * step))


@dataclass(frozen=True)
class Jet:
    """A slope may be one row for all points, and a curvature that is zero is left out."""

    values: Tensor
    slopes: dict[int, Tensor]
    """One small matrix for each axis stays in cache, where a stacked one would not."""
    curvatures: dict[Derivative, Tensor]
    seconds: dict[Derivative, list[tuple[int, int]]]
    """The second derivatives that are wanted, each as a sum over pairs of axes."""

    @staticmethod
    def of_inputs(inputs: Tensor, stretch: Tensor, derivatives: Sequence[Derivative], space_dim: int) -> Jet:
        """Along coordinates of which the inputs are `stretch` times as long."""
        seconds: dict[Derivative, list[tuple[int, int]]] = {
            each: [(axis, axis) for axis in range(space_dim)] if each == LAPLACIAN else [(each[0], each[1])]
            for each in derivatives
            if len(each) == 2
        }
        axes = {axis for each in derivatives for axis in (range(space_dim) if each == LAPLACIAN else each)}
        rows = torch.diag(stretch)
        return Jet(inputs, {axis: rows[axis : axis + 1] for axis in sorted(axes)}, {}, seconds)

    def __getitem__(self, derivative: Derivative) -> Tensor:
        if len(derivative) == 2:
            return self.curvatures[derivative]
        return self.slopes[derivative[0]].expand_as(self.values) if derivative else self.values

    def linear(self, weight: Tensor, bias: Tensor) -> Jet:
        slopes = {axis: each @ weight.T for axis, each in self.slopes.items()}
        curvatures = {key: each @ weight.T for key, each in self.curvatures.items()}
        return Jet(torch.addmm(bias, self.values, weight.T), slopes, curvatures, self.seconds)

    def activated(self, name: str, keeps_slopes: bool = True) -> Jet:
        values = FUNCTIONS[name](self.values)
        if not self.slopes:
            return replace(self, values=values)
        slope, bend = _slope_and_bend(name, self.values, values)
        curvatures = {key: bend * self._products(self, pairs) for key, pairs in self.seconds.items()}
        for key, each in self.curvatures.items():
            curvatures[key] = torch.addcmul(curvatures[key], slope, each)
        slopes = {axis: slope * each for axis, each in self.slopes.items() if keeps_slopes}
        return Jet(values, slopes, curvatures, self.seconds)

    def blend(self, first: Jet, second: Jet) -> Jet:
        """first + self * (second - first)"""
        gap = Jet(
            second.values - first.values,
            {axis: each - first.slopes[axis] for axis, each in second.slopes.items()},
            {key: each - first.curvatures[key] for key, each in second.curvatures.items()},
            self.seconds,
        )

        def by_product_rule(derivative: Derivative) -> Tensor:
            return torch.addcmul(
                torch.addcmul(first[derivative], self[derivative], gap.values), self.values, gap[derivative]
            )

        curvatures = {
            key: by_product_rule(key) + self._products(gap, [*pairs, *(pair[::-1] for pair in pairs)])
            for key, pairs in self.seconds.items()
        }
        slopes = {axis: by_product_rule((axis,)) for axis in self.slopes}
        return Jet(torch.addcmul(first.values, self.values, gap.values), slopes, curvatures, self.seconds)

    def _products(self, other: Jet, pairs: Sequence[tuple[int, int]]) -> Tensor:
        total = self.slopes[pairs[0][0]] * other.slopes[pairs[0][1]]
        for ours, theirs in pairs[1:]:
            total = torch.addcmul(total, self.slopes[ours], other.slopes[theirs])
        return total
