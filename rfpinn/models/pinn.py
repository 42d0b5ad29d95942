"""The physics-informed neural network: a multilayer perceptron with tanh."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING, ClassVar

from rfpinn.arrays import Array, Rng
from rfpinn.errors import require_count
from rfpinn.models.model import NetworkModel

if TYPE_CHECKING:
    from torch import nn


@dataclass(frozen=True)
class PINN(NetworkModel):
    """`depth` hidden layers of `width` neurons."""

    name: ClassVar[str] = "pinn"
    width: int = 64
    depth: int = 2

    def __post_init__(self) -> None:
        require_count("model.width", self.width, optional=False)
        require_count("model.depth", self.depth, optional=False)

    def parameter_count(self, inputs: int) -> int:
        return self.width * (inputs + self.width * (self.depth - 1)) + 1000 * self.depth

    def build(self, frequencies: Array, outputs: int, rng: Rng) -> nn.Module:
        from rfpinn.models.perceptron import Perceptron

        return Perceptron.drawn([len(frequencies), *[self.width] * self.depth, outputs], frequencies, rng)
