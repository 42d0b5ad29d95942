"""What a solver asks of a model."""

from __future__ import annotations

from abc import ABC, abstractmethod
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, ClassVar

import numpy as np

from rfpinn.arrays import Array, Rng
from rfpinn.errors import InputError
from rfpinn.geometry.region import Region
from rfpinn.models.ridge import RidgeBasis

if TYPE_CHECKING:
    from torch import nn

LOW_DIMENSION = 3
"""Up to this many coordinates, features can fill a band of frequencies."""
MAX_MESH_DIMENSION = 4
"""Up to this many coordinates, boxes can tile the domain."""


@dataclass(frozen=True)
class Spectrum:
    """The frequencies that a solver wants, on coordinates scaled to [-1, 1]."""

    radii: Array
    """The bandwidth along each axis."""
    covariance: Array | None = None
    """In high dimension, the mean outer product of the solution's gradient, with unit trace."""
    isotropy: float = 1.0
    """The share of frequencies that ignore the covariance."""

    def shaped(self, unit: Array) -> Array:
        """Turn draws of unit scale along every axis into frequencies."""
        dim = len(self.radii)
        if dim <= LOW_DIMENSION:
            return unit * self.radii
        frequencies = unit / np.sqrt(dim)
        if self.covariance is not None:
            variances, axes = np.linalg.eigh(self.covariance)
            plain = int(self.isotropy * len(unit) / 2)
            # Between the two, a share tempered toward weak directions, whose frequency the gradient understates.
            for rows, power in ((slice(plain, 2 * plain), 0.5), (slice(2 * plain, None), 1.0)):
                spread = np.maximum(variances, 0) ** power
                frequencies[rows] = (unit[rows] * np.sqrt(spread / spread.sum())) @ axes.T
        return frequencies * self.radii


class Model(ABC):
    """The settings of a kind of trial function."""

    name: ClassVar[str]


class FeatureModel(Model):
    """Fixed random features, of which only the coefficients are fitted."""

    features: int | None

    @property
    @abstractmethod
    def scale_is_given(self) -> bool:
        """Whether the user fixed the spread of the weights, so that `draw` ignores the spectrum."""

    @property
    def fills_band(self) -> bool:
        """Whether the frequencies fill a ball, whose radius then follows from their number."""
        return False

    @property
    def allows_patches(self) -> bool:
        return False

    @abstractmethod
    def draw(self, region: Region, count: int, spectrum: Spectrum, rng: Rng) -> RidgeBasis: ...

    @abstractmethod
    def describe(self, basis: RidgeBasis) -> dict[str, Any]:
        """The settings in effect, for the result."""


class NetworkModel(Model):
    """A network, all of whose weights are trained."""

    @abstractmethod
    def parameter_count(self, inputs: int) -> int:
        """Roughly, so that a network too large for memory is refused before it is built."""

    @abstractmethod
    def build(self, frequencies: Array, outputs: int, rng: Rng) -> nn.Module:
        """A module from coordinates scaled to [-1, 1] to fields scaled to order one.

        `frequencies` has an entry for each coordinate: the typical frequency of the data along it, or zero.
        """


def require_gauss_newton(model: object) -> None:
    if not isinstance(model, Model) or isinstance(model, NetworkModel):
        name = getattr(model, "name", type(model).__name__)
        raise InputError(
            f"solver=gauss_newton fits rf, elm, products and sparse, not {name}; use adam, sgd or lbfgs"
        )
