"""This module evaluates the orthonormal polynomials p_k of a single coordinate.

Each coordinate x is scaled to ξ in [-1, 1]. The p_k are Gegenbauer polynomials, orthonormal for the probability
density proportional to (1 - ξ²)^a. That is the marginal density of one coordinate in a box if a = 0, which gives
Legendre's polynomials, and in a ball of n dimensions if a = (n - 1) / 2. They satisfy p_0 = 1 and

    ξ p_k = b_(k+1) p_(k+1) + b_k p_(k-1),    b_k² = k (k + 2a) / ((2k + 2a)² - 1).

Differentiating this m times with respect to x gives the recurrence for the derivatives:

    b_(k+1) p_(k+1)⁽ᵐ⁾ = ξ p_k⁽ᵐ⁾ - b_k p_(k-1)⁽ᵐ⁾ + m (dξ/dx) p_k⁽ᵐ⁻¹⁾.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass

import numpy as np

from rfpinn.arrays import Array
from rfpinn.formula.derivative_keys import Derivative, pure_derivatives
from rfpinn.geometry.region import Region

MAX_DEGREE = 40
"""No polynomial exceeds this degree, beyond which least squares at scattered points is no longer stable."""


@dataclass(frozen=True)
class AxisPolynomials:
    """AxisPolynomials holds one family of orthonormal polynomials for each axis of the box [lo, hi]."""

    lo: Array
    hi: Array
    exponents: Array
    """The exponents have shape (dim,), and give the a of each axis's density (1 - ξ²)^a."""
    space_dim: int
    """The Laplacian covers this many leading axes. Any further axis is time."""

    @staticmethod
    def for_region(region: Region) -> AxisPolynomials:
        """Choose the polynomials for a ball if one encloses the region closely, and otherwise for its box."""
        exponents = np.zeros(region.dim)
        if region.bounding_ball is not None:
            exponents[: region.shape_dim] = (region.shape_dim - 1) / 2
        return AxisPolynomials(region.lo, region.hi, exponents, region.space_dim)

    def recurrence(self, degree: int) -> Array:
        """Return the recurrence coefficients b_0, ..., b_degree, with shape (degree + 1, dim)."""
        k = np.arange(degree + 1)[:, None]
        numerators = k * (k + 2 * self.exponents)
        # The guards matter only for k = 0, where the numerator is zero and the denominator may not be positive.
        denominators = np.abs((2 * k + 2 * self.exponents) ** 2 - 1).clip(1)
        return np.sqrt(numerators / denominators)

    def table(self, points: Array) -> AxisTable:
        """Prepare to evaluate the polynomials at points of shape (points, dim), in the user's units."""
        return AxisTable(self, points)


class AxisTable:
    """An AxisTable evaluates the polynomials of every axis at fixed points, and caches the results."""

    def __init__(self, basis: AxisPolynomials, points: Array) -> None:
        self.basis = basis
        self.point_count = len(points)
        self.axis_scales = (2 / (basis.hi - basis.lo))[:, None]
        """The scales dξ/dx have shape (dim, 1)."""
        self.scaled_points = np.ascontiguousarray((points - (basis.lo + basis.hi) / 2).T) * self.axis_scales
        """The coordinates ξ have shape (dim, points), and lie in [-1, 1]."""
        self._cache: dict[int, Array] = {}

    def polynomials(self, order: int, degree: int) -> Array:
        """Return a derivative of p_0, ..., p_degree along every axis, with shape (dim, degree + 1, points).

        Order zero gives the values. Derivatives are in the user's units.
        """
        if order not in self._cache or self._cache[order].shape[1] <= degree:
            self._cache[order] = self._run_recurrence(order, degree)
        return self._cache[order][:, : degree + 1]

    def _run_recurrence(self, order: int, degree: int) -> Array:
        b = self.basis.recurrence(degree)[:, :, None]
        lower_order = self.polynomials(order - 1, degree) if order else None
        values = np.zeros((len(self.scaled_points), degree + 1, self.point_count))
        values[:, 0] = 1 if order == 0 else 0
        for k in range(degree):
            # At k = 0 the index k - 1 wraps around, which is harmless because b_0 = 0.
            right_side = self.scaled_points * values[:, k] - b[k] * values[:, k - 1]
            if lower_order is not None:
                right_side += order * self.axis_scales * lower_order[:, k]
            values[:, k + 1] = right_side / b[k + 1]
        return values


class SplitOperator:
    """A SplitOperator is a linear differential operator Σ_α w_α(x) ∂^α at the points of a table.

    Its terms are split by how they act on a product of functions of one coordinate each. The term without a
    derivative multiplies the product. A *pure* derivative, along a single axis, changes one factor. A *mixed*
    derivative changes several. `weights` maps each derivative α to w_α, of shape (points,).
    """

    def __init__(self, table: AxisTable, weights: Mapping[Derivative, Array]) -> None:
        self.table = table
        self.value_weight = np.zeros(table.point_count) + weights.get((), 0.0)
        """The weight of the undifferentiated function has shape (points,)."""
        self.pure_weights: dict[int, Array] = {}
        """This maps an order to the weights of the pure derivatives of that order, with shape (dim, points)."""
        self.mixed_weights: dict[Derivative, Array] = {}
        """This maps each mixed derivative to its weight, with shape (points,)."""
        for derivative, weight in weights.items():
            for term in pure_derivatives(derivative, table.basis.space_dim):
                if len(set(term)) > 1:
                    self.mixed_weights[term] = weight
                elif term:
                    self._add_pure_weight(axis=term[0], order=len(term), weight=weight)
        self._applied = np.zeros((0, 0, 0))

    def _add_pure_weight(self, axis: int, order: int, weight: Array) -> None:
        if order not in self.pure_weights:
            self.pure_weights[order] = np.zeros(self.table.scaled_points.shape)
        self.pure_weights[order][axis] += weight

    def apply_pure_derivatives(self, degree: int) -> Array:
        """Apply the weighted pure derivatives along each axis to that axis's polynomials.

        The result has shape (dim, degrees, points), and covers at least the given degree. It is cached.
        """
        if self._applied.shape[1] <= degree:
            self._applied = np.zeros_like(self.table.polynomials(0, degree))
            for order, weights in self.pure_weights.items():
                self._applied += weights[:, None] * self.table.polynomials(order, degree)
        return self._applied


def leave_one_out_products(factors: Array) -> Array:
    """Return the product of all factors but the i-th, for each i along the first axis.

    Running products from both ends make the cost linear in the number of factors. They also avoid dividing by
    a factor, which may be zero.
    """
    products = np.empty_like(factors)
    products[0] = 1
    for index in range(1, len(factors)):
        np.multiply(products[index - 1], factors[index - 1], out=products[index])
    suffix = factors[-1].copy()
    for index in range(len(factors) - 2, -1, -1):
        products[index] *= suffix
        suffix *= factors[index]
    return products
