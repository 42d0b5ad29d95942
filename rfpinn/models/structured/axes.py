"""Polynomials of each coordinate alone, orthonormal over the region."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.expression import Derivative, pure_derivatives
from rfpinn.geometry.region import Region

HIGHEST_DEGREE = 40
"""Least squares at scattered points is no longer stable beyond this."""


@dataclass(frozen=True)
class AxisPolynomials:
    """Gegenbauer's, for the weight (1 - x^2)^exponent on [-1, 1]. That is the shadow of a ball, or with zero of a box."""

    lo: Array
    hi: Array
    exponents: Array
    space_dim: int

    @staticmethod
    def of(region: Region) -> AxisPolynomials:
        exponents = np.zeros(region.dim)
        if region.hull is not None:
            exponents[: region.shape_dim] = (region.shape_dim - 1) / 2
        return AxisPolynomials(region.lo, region.hi, exponents, region.space_dim)

    def recurrence(self, degree: int) -> Array:
        """By degree and axis, the b in x p[k] = b[k + 1] p[k + 1] + b[k] p[k - 1]."""
        k = np.arange(degree + 1)[:, None]
        return np.sqrt(k * (k + 2 * self.exponents) / np.abs((2 * k + 2 * self.exponents) ** 2 - 1).clip(1))

    def table(self, points: Array) -> AxisTable:
        return AxisTable(self, points)


class AxisTable:
    """The polynomials at some points."""

    def __init__(self, basis: AxisPolynomials, points: Array) -> None:
        self.basis, self.count = basis, len(points)
        self.stretch = (2 / (basis.hi - basis.lo))[:, None]
        self.local = np.ascontiguousarray((points - (basis.lo + basis.hi) / 2).T) * self.stretch
        self._known: dict[int, Array] = {}

    def of(self, order: int, degree: int) -> Array:
        """One derivative of each, of shape (axes, degrees, points)."""
        if order not in self._known or self._known[order].shape[1] <= degree:
            steps, values = (
                self.basis.recurrence(degree)[:, :, None],
                np.zeros((len(self.local), degree + 1, self.count)),
            )
            lower = self.of(order - 1, degree) if order else None
            values[:, 0] = order == 0
            for k in range(degree):
                following = self.local * values[:, k] - steps[k] * values[:, k - 1]
                if lower is not None:
                    following += order * self.stretch * lower[:, k]
                values[:, k + 1] = following / steps[k + 1]
            self._known[order] = values
        return self._known[order][:, : degree + 1]


class AxisForm:
    """A combination of derivatives with a weight at each point, split by how it acts on a product."""

    def __init__(self, table: AxisTable, weights: Mapping[Derivative, Array]) -> None:
        self.table, self.value = table, np.zeros(table.count) + weights.get((), 0.0)
        self.pure: dict[int, Array] = {}
        """By order, the weights on derivatives along one axis, of shape (axes, points)."""
        self.mixed: dict[Derivative, Array] = {}
        for written, weight in weights.items():
            for derivative in pure_derivatives(written, table.basis.space_dim):
                if len(set(derivative)) > 1:
                    self.mixed[derivative] = weight
                elif derivative:
                    if len(derivative) not in self.pure:
                        self.pure[len(derivative)] = np.zeros((len(table.basis.lo), table.count))
                    self.pure[len(derivative)][derivative[0]] += weight

        self._applied = np.zeros((0, 0, 0))

    def on_polynomials(self, degree: int) -> Array:
        """What the pure derivatives make of each polynomial, in the shape of the table."""
        if self._applied.shape[1] <= degree:
            self._applied = np.zeros_like(self.table.of(0, degree))
            for order, weights in self.pure.items():
                self._applied += weights[:, None] * self.table.of(order, degree)
        return self._applied


def all_but_one(factors: Array) -> Array:
    """For each factor along the first axis, the product of the others. Running products need no division."""
    others = np.empty_like(factors)
    others[0] = 1
    for index in range(1, len(factors)):
        np.multiply(others[index - 1], factors[index - 1], out=others[index])
    after = factors[-1].copy()
    for index in range(len(factors) - 2, -1, -1):
        others[index] *= after
        after *= factors[index]
    return others
