"""Legendre polynomials over the whole region: a basis that, unlike random features, is well conditioned."""

from __future__ import annotations

from collections.abc import Mapping, Sequence

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.expression import Derivative, pure_derivatives
from rfpinn.models.legendre import TOTAL, Factors, modes


class Polynomials:
    def __init__(self, lo: Array, hi: Array, degree: int, space_dim: int) -> None:
        self.lo, self.hi, self.degree, self.space_dim = lo, hi, degree, space_dim
        self.indices = modes((degree,) * len(lo), TOTAL).indices
        self.width = len(self.indices)

    def table(self, points: Array) -> PolynomialTable:
        return PolynomialTable(self, Factors(points, self.lo[None], self.hi[None], self.degree))

    def frequencies(self) -> Array:
        return self.degree / 3 / (self.hi - self.lo)


class PolynomialTable:
    def __init__(self, basis: Polynomials, factors: Factors) -> None:
        self._basis, self._factors = basis, factors

    def _of(self, derivative: Derivative) -> Array:
        parts = pure_derivatives(derivative, self._basis.space_dim)
        return np.sum([self._factors.products(self._basis.indices, each) for each in parts], axis=0)

    def values(self, coefficients: Array, derivatives: Sequence[Derivative]) -> list[Array]:
        return [coefficients @ self._of(each) for each in derivatives]

    def combine(self, factors: Mapping[Derivative, Array], out: Array) -> None:
        out[:] = sum(factor * self._of(each) for each, factor in factors.items())
