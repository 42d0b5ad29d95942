"""Trainable fields: modules from points to values, both in the user's units."""

from __future__ import annotations

import copy
from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import torch
from torch import Tensor, nn

from rfpinn.arrays import Array
from rfpinn.errors import InputError
from rfpinn.formula.expression import Key
from rfpinn.geometry.region import Region
from rfpinn.models import autograd
from rfpinn.models.expansion import DiscreteFunction, Expansion
from rfpinn.models.jets import FUNCTIONS
from rfpinn.models.perceptron import Perceptron
from rfpinn.models.ridge import RidgeBasis

_CHUNK = 8192


def as_tensor(values: Any) -> Tensor:
    return torch.tensor(np.asarray(values), dtype=torch.float64)


class FieldNetwork(nn.Module, ABC):
    """Each field is its offset plus its size times a trainable function of order one."""

    offsets: Tensor
    sizes: Tensor

    def __init__(self, offsets: Array, sizes: Array) -> None:
        super().__init__()
        self.register_buffer("offsets", as_tensor(offsets))
        self.register_buffer("sizes", as_tensor(sizes))

    @abstractmethod
    def prepare(self, points: Array, keys: Sequence[Key]) -> Any:
        """What `derivatives` needs of these points, on the module's device. It may be kept and reused."""

    @abstractmethod
    def derivatives(self, prepared: Any, keys: Sequence[Key]) -> dict[Key, Tensor]: ...

    @abstractmethod
    def frozen(self, unknowns: Array) -> DiscreteFunction:
        """A copy that later training does not change."""

    def _unscaled(self, scaled: dict[Key, Tensor]) -> dict[Key, Tensor]:
        sizes, offsets = self.sizes.unbind(), self.offsets.unbind()
        return {
            key: each * sizes[key[0]] if key[1] else torch.addcmul(offsets[key[0]], each, sizes[key[0]])
            for key, each in scaled.items()
        }


class RidgeFields(FieldNetwork):
    """Derivatives are in closed form, from feature matrices that are computed once for each set of points."""

    weights: Tensor
    phases: Tensor

    def __init__(self, basis: RidgeBasis, offsets: Array, sizes: Array) -> None:
        super().__init__(offsets, sizes)
        self._template = basis
        self.register_buffer("weights", as_tensor(basis.weights))
        self.register_buffer("phases", as_tensor(basis.phases))
        self.coefficients = nn.Parameter(torch.zeros(len(sizes), basis.width, dtype=torch.float64))

    @property
    def basis(self) -> RidgeBasis:
        """From the buffers, which a checkpoint may have replaced."""
        old = self._template
        return RidgeBasis(
            old.lo,
            old.hi,
            self.weights.cpu().numpy().copy(),
            self.phases.cpu().numpy().copy(),
            old.activation,
            old.space_dim,
        )

    def forward(self, points: Tensor) -> Tensor:
        basis = self._template
        angles = (points - points.new_tensor((basis.lo + basis.hi) / 2)) @ self.weights.T + self.phases
        features = FUNCTIONS[basis.activation](angles)
        return self.offsets + self.sizes * basis.amplitude * (features @ self.coefficients.T)

    def prepare(self, points: Array, keys: Sequence[Key]) -> list[tuple[list[Key], Tensor, Tensor, Tensor]]:
        basis, device = self.basis, self.coefficients.device
        table = basis.table(points)
        return [
            (
                [keys[position] for position in positions],
                torch.tensor([keys[position][0] for position in positions], device=device),
                as_tensor(monomials.T).to(device),
                torch.from_numpy(table.profile(profile)).to(device),
            )
            for profile, positions, monomials in basis.groups([derivative for _, derivative in keys])
        ]

    def derivatives(self, prepared: Any, keys: Sequence[Key]) -> dict[Key, Tensor]:
        found: dict[Key, Tensor] = {}
        for members, owners, monomials, profile in prepared:
            scaled = monomials * self.coefficients[owners]
            # For a few rows, matrix-vector products are twice as fast.
            rows = (scaled @ profile).unbind() if len(members) > 3 else [profile.T.mv(row) for row in scaled]
            found.update(zip(members, rows, strict=True))
        return self._unscaled(found)

    def frozen(self, unknowns: Array) -> Expansion:
        coefficients = (self.coefficients * self.sizes[:, None]).detach().cpu().numpy()
        return Expansion(self.basis, coefficients, self.offsets.cpu().numpy().copy(), unknowns)


class NetworkFields(FieldNetwork):
    """Any module, which is given coordinates scaled to [-1, 1] and returns a column for each field."""

    center: Tensor
    stretch: Tensor

    def __init__(self, network: nn.Module, region: Region, offsets: Array, sizes: Array) -> None:
        super().__init__(offsets, sizes)
        # Only our own network may ask for float32. The residual is in float64 either way.
        self.network, self.space_dim = (
            network if type(network) is Perceptron else network.double(),
            region.space_dim,
        )
        self.register_buffer("center", as_tensor((region.lo + region.hi) / 2))
        self.register_buffer("stretch", as_tensor(2 / (region.hi - region.lo)))

    def _inputs(self, points: Tensor) -> Tensor:
        return ((points - self.center) * self.stretch).to(next(self.network.parameters(), self.center).dtype)

    def forward(self, points: Tensor) -> Tensor:
        outputs = self.network(self._inputs(points)).double().reshape(len(points), -1)
        if outputs.shape[1] != len(self.sizes):
            raise InputError(
                f"the module returns {outputs.shape[1]} columns, and the problem has {len(self.sizes)} field(s)"
            )
        return self.offsets + self.sizes * outputs

    def prepare(self, points: Array, keys: Sequence[Key]) -> Tensor:
        return as_tensor(points).to(self.center.device)

    def derivatives(self, prepared: Any, keys: Sequence[Key]) -> dict[Key, Tensor]:
        if (
            type(self.network) is Perceptron
            and 0 < max((len(derivative) for _, derivative in keys), default=0) <= 2
        ):
            inputs = self._inputs(prepared)
            found = self.network.carry(inputs, self.stretch.to(inputs.dtype), keys, self.space_dim)
            return self._unscaled({key: each.double() for key, each in found.items()})
        return autograd.derivatives(self, prepared, keys, self.space_dim)

    def frozen(self, unknowns: Array) -> DiscreteFunction:
        with autograd.recording():
            return NetworkTrial(copy.deepcopy(self).cpu().double().eval().requires_grad_(False), unknowns)


@dataclass(frozen=True)
class NetworkTrial:
    fields: NetworkFields
    unknowns: Array

    def derivatives(self, points: Array, keys: Sequence[Key]) -> dict[Key, Array]:
        found = {key: np.empty(len(points)) for key in keys}
        step = max(_CHUNK // points.shape[1], 64)
        with autograd.recording():
            for start in range(0, len(points), step):
                for key, values in self.fields.derivatives(
                    as_tensor(points[start : start + step]), keys
                ).items():
                    found[key][start : start + step] = values.detach().numpy()
        return found
