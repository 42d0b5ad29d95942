"""The extreme learning machine: an activation of fixed uniform weights."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any, ClassVar

import numpy as np

from rfpinn.arrays import Rng
from rfpinn.errors import require_choice, require_count, require_flag, require_positive
from rfpinn.geometry.region import Region
from rfpinn.models.activations import ACTIVATIONS
from rfpinn.models.model import FeatureModel, Spectrum
from rfpinn.models.ridge import RidgeBasis

_ROUGHNESS = {"tanh": 6.0, "sin": 1.0, "gelu": 3.0, "silu": 3.0}
"""How much rougher each is than a cosine of the same weight. The poles of silu lie twice as far out as those of tanh."""


@dataclass(frozen=True)
class ELM(FeatureModel):
    """With `range` given, weights and biases are uniform in [-range, range] on the user's coordinates.

    Without a bias every feature of tanh or sin is odd about the origin. What is left `None` is chosen by the solver.
    """

    name: ClassVar[str] = "elm"
    features: int | None = None
    range: float | None = None
    bias: bool = True
    activation: str = "tanh"

    def __post_init__(self) -> None:
        require_count("model.features", self.features)
        require_positive("model.range", self.range)
        require_flag("model.bias", self.bias)
        require_choice("model.activation", self.activation, ACTIVATIONS)

    @property
    def scale_is_given(self) -> bool:
        return self.range is not None

    def draw(self, region: Region, count: int, spectrum: Spectrum, rng: Rng) -> RidgeBasis:
        unit, shifts = rng.uniform(-1, 1, (count, region.dim)), rng.uniform(-1, 1, count)
        half, center = (region.hi - region.lo) / 2, (region.lo + region.hi) / 2
        weights = (
            unit * self.range if self.range else spectrum.shaped(unit) / (_ROUGHNESS[self.activation] * half)
        )
        if not self.bias:
            phases = weights @ center
        elif self.range:
            phases = weights @ center + shifts * self.range
        else:
            phases = shifts * np.maximum(np.linalg.norm(weights * half, axis=1), 1)
        if self.activation == "sin":
            return RidgeBasis(region.lo, region.hi, weights, phases - np.pi / 2, "cos", region.space_dim)
        return RidgeBasis(region.lo, region.hi, weights, phases, self.activation, region.space_dim)

    def describe(self, basis: RidgeBasis) -> dict[str, Any]:
        return {
            "range": self.range or float(np.abs(basis.weights).max()),
            "bias": self.bias,
            "activation": self.activation,
        }
