"""The physics-informed neural network: a multilayer perceptron, all of whose weights are trained."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

import numpy as np

from rfpinn.arrays import Array, Rng
from rfpinn.errors import InputError, require_choice, require_count, require_flag, require_positive
from rfpinn.models.activations import ACTIVATIONS
from rfpinn.models.model import NetworkModel

if TYPE_CHECKING:
    from torch import nn

_LAYER_OVERHEAD = 1000
"""What a layer's objects weigh, in numbers."""


@dataclass(frozen=True)
class PINN(NetworkModel):
    """`depth` hidden layers of `width` neurons. The defaults are the paper's.

    With `fourier_features`, the inputs are the sines and cosines of so many Gaussian frequencies. Their standard
    deviation on coordinates scaled to [-1, 1] is `fourier_scale`, or else follows the data.
    """

    name: ClassVar[str] = "pinn"
    width: int = 64
    depth: int = 2
    activation: str = "tanh"
    fourier_features: int = 0
    fourier_scale: float | None = None
    gated: bool = False
    precision: str = "float64"

    def __post_init__(self) -> None:
        require_count("model.width", self.width, optional=False)
        require_count("model.depth", self.depth, optional=False)
        require_choice("model.activation", self.activation, ACTIVATIONS)
        require_count("model.fourier_features", self.fourier_features, least=0, optional=False)
        require_positive("model.fourier_scale", self.fourier_scale)
        require_flag("model.gated", self.gated)
        require_choice("model.precision", self.precision, ("float64", "float32"))
        if self.fourier_scale is not None and not self.fourier_features:
            raise InputError("model.fourier_scale needs model.fourier_features too")

    def parameter_count(self, inputs: int) -> int:
        first = (2 * self.fourier_features or inputs) * (3 if self.gated else 1)
        return self.width * (first + self.width * (self.depth - 1)) + _LAYER_OVERHEAD * self.depth

    def build(self, frequencies: Array, outputs: int, rng: Rng) -> nn.Module:
        import torch

        from rfpinn.models.perceptron import Perceptron, drawn_arrays, least_spread

        waves, dim = None, len(frequencies)
        if self.fourier_features:
            scale = self.fourier_scale or np.maximum(frequencies, least_spread(dim))
            waves = rng.standard_normal((self.fourier_features, dim)) * scale
        arrays = drawn_arrays([*[self.width] * self.depth, outputs], frequencies, waves, self.gated, rng)
        return Perceptron(arrays, self.activation, getattr(torch, self.precision))
