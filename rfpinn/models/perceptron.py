"""A tanh network that carries its first and second derivatives forward through its layers."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import pairwise

import numpy as np
import torch
from torch import Tensor, nn

from rfpinn.arrays import Array, Rng
from rfpinn.formula.expression import LAPLACIAN, Derivative, Key


class Perceptron(nn.Module):
    def __init__(self, weights: Sequence[Array], biases: Sequence[Array]) -> None:
        super().__init__()
        self.weights = nn.ParameterList(torch.tensor(each, dtype=torch.float64) for each in weights)
        self.biases = nn.ParameterList(torch.tensor(each, dtype=torch.float64) for each in biases)

    @classmethod
    def drawn(cls, sizes: Sequence[int], frequencies: Array, rng: Rng) -> Perceptron:
        """From `rng`, and not from torch's global generator.

        Glorot's scale would leave the first layer nearly linear on [-1, 1], and slow to learn any wave.
        """
        first = np.maximum(min(2 / sizes[0], 1), np.minimum(frequencies / 2, 15))
        spreads = [first, *(np.sqrt(2 / sum(pair)) for pair in pairwise(sizes[1:]))]
        weights = [
            rng.normal(0, spread, (after, before))
            for spread, (before, after) in zip(spreads, pairwise(sizes), strict=True)
        ]
        return cls(
            weights,
            [
                rng.uniform(-1, 1, size) * max(first.max(), 1) * (index == 0)
                for index, size in enumerate(sizes[1:])
            ],
        )

    def forward(self, inputs: Tensor) -> Tensor:
        for index, (weight, bias) in enumerate(zip(self.weights, self.biases, strict=True)):
            inputs = torch.addmm(bias, inputs.tanh() if index else inputs, weight.T)
        return inputs

    def carry(
        self, inputs: Tensor, stretch: Tensor, keys: Sequence[Key], space_dim: int
    ) -> dict[Key, Tensor]:
        """Derivatives up to the second, along coordinates of which the inputs are `stretch` times as long.

        The Laplacian travels as one channel beside the gradient, so a pass costs dim + 2 products a layer.
        """
        seconds = list(dict.fromkeys(derivative for _, derivative in keys if len(derivative) == 2))
        axes = sorted(
            {
                axis
                for _, derivative in keys
                for axis in (range(space_dim) if derivative == LAPLACIAN else derivative)
            }
        )
        wants_slopes = any(len(derivative) == 1 for _, derivative in keys)

        def square(slopes: Sequence[Tensor], derivative: Derivative) -> Tensor:
            if derivative != LAPLACIAN:
                return slopes[axes.index(derivative[0])] * slopes[axes.index(derivative[1])]
            total = slopes[0].square()
            for slope in slopes[1:space_dim]:
                total = torch.addcmul(total, slope, slope)
            return total

        values = torch.addmm(self.biases[0], inputs, self.weights[0].T)
        # One small matrix for each axis stays in cache, where a stacked one would not.
        slopes: Sequence[Tensor] = (self.weights[0] * stretch).T[axes].unbind()
        curvatures: list[Tensor] = []
        for layer in range(1, len(self.weights)):
            weight, hidden = self.weights[layer].T, values.tanh()
            first = 1 - hidden.square()
            bent = [hidden * (-2 * square(slopes, derivative)) for derivative in seconds]
            curvatures = [
                (first * (each + curvatures[index] if layer > 1 else each)) @ weight
                for index, each in enumerate(bent)
            ]
            if layer == 1:
                slopes = [first @ (slope[:, None] * weight) for slope in slopes]
            elif wants_slopes or layer < len(self.weights) - 1:
                slopes = [(first * slope) @ weight for slope in slopes]
            values = torch.addmm(self.biases[layer], hidden, weight)
        found: dict[Derivative, Tensor] = {(): values, **dict(zip(seconds, curvatures, strict=True))}
        found.update({(axis,): slope for axis, slope in zip(axes, slopes, strict=True)})
        return {(index, derivative): found[derivative][:, index] for index, derivative in keys}
